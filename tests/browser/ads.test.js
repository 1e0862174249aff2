// Ads as ad servers really give them: MP4 files, with beacons.
import assert from "node:assert/strict";
import { test } from "node:test";

import { adServer, assertBeaconsOnce, beacons, vastUrl } from "./support/ad-server.js";
import { openViewer, openViewers, PLAYERS } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { AD, CONTENT, mp4, SHORT_AD } from "./support/media.js";
import { onDemandOrigin } from "./support/origin.js";
import { eventually, startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

async function startTitle(t, pod) {
  const site = await startSite(t, { ...onDemandOrigin(CONTENT), ...adServer(...pod) });
  return { site, proxy: await startProxy(t, site, { ads: { vast: vastUrl(site) }, breaks: { at: ["2s"] } }) };
}

const countPeriods = async (url) => (await (await fetch(url)).text()).match(/<Period\b/g).length;

test("an MP4 ad of another size and frame rate is skipped until transcoded, then plays", async (t) => {
  const ad = mp4({ number: 5, seconds: 3, fps: 30, size: "320x180" });
  const { site, proxy } = await startTitle(t, [ad]);
  assert.equal(await countPeriods(proxy.mpd), 1);
  await eventually("the transcode", async () => (await countPeriods(proxy.mpd)) === 3);

  const play = await openViewers(t, site);
  const until = 7;
  assertPlayed(await play({ url: proxy.mpd, until }), programme([CONTENT, 0, 2], [ad], [CONTENT, 2]), { until });
});

test("the proxy sends each beacon once for a viewer who plays, and none for an MPD alone", async (t) => {
  const { site, proxy } = await startTitle(t, [AD, SHORT_AD]);
  assert.equal(await countPeriods(`${proxy.mpd}?ads.viewer=idle`), 4);
  const until = 9;

  async function watch(player) {
    const play = await openViewer(t, site, player);
    const recording = await play({ url: `${proxy.mpd}?ads.viewer=${player}`, until });
    assertPlayed({ [player]: recording }, programme([CONTENT, 0, 2], [AD], [SHORT_AD], [CONTENT, 2]), { until });
    await assertBeaconsOnce(site, player, [AD, SHORT_AD]);
  }
  await Promise.all(PLAYERS.map(watch));
  assert.deepEqual(beacons(site, "idle"), []);
});

test("Shaka Player's MediaTailor client starts a session and reports its ad", async (t) => {
  const { site, proxy } = await startTitle(t, [AD]);
  const play = await openViewer(t, site, "Shaka");
  const until = 8;
  const recording = await play({ url: proxy.session, mediaTailor: { viewer: "client" }, until });
  assertPlayed({ Shaka: recording }, programme([CONTENT, 0, 2], [AD], [CONTENT, 2]), { until });
  assert.deepEqual(recording.ads, [{ duration: AD.seconds }]);

  // Every beacon that arrived came from the player, none from the proxy.
  const sent = recording.requests.filter((url) => url.includes("/beacon?"));
  await eventually("the beacons", () => beacons(site, "client").length >= sent.length);
  assert.equal(beacons(site, "client").length, sent.length);
  for (const event of ["impression", "start", "complete"]) {
    assert.ok(beacons(site, "client").includes(`${AD.number} ${event}`), `no ${event} in ${sent}`);
  }
});
