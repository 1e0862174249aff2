// The channel is 20 s old when the players ask for it, and players start some 8 s behind that.
import assert from "node:assert/strict";
import { test } from "node:test";

import { adServer, vastUrl } from "./support/ad-server.js";
import { openViewers } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { AD, clip, SLATE } from "./support/media.js";
import { liveOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

/** A letter for each refresh: `W` for a whole MPD and `p` for a patch. */
const refreshes = ({ requests }) =>
  requests.map((url) => ({ dash: "W", patch: "p" })[/\/v1\/(\w+)\//.exec(url)?.[1]] ?? "").join("");

test("patches lengthen the content on either side of a break, and whole MPDs cover the break", async (t) => {
  const channel = clip({ number: 1, seconds: 120 });
  const origin = liveOrigin(channel, { cues: [{ time: 38, duration: 6 }] });
  const site = await startSite(t, { ...origin.routes, ...adServer(AD) });
  const ads = { vast: vastUrl(site), slate: site.url + SLATE.path };
  const proxy = await startProxy(t, site, { ads, output: { patch: true } });
  const play = await openViewers(t, site);
  // The whole MPDs of the break end at about 48 s, so most of what plays after that came by patch.
  const until = 56;
  const recordings = await play({ url: proxy.mpd, until, cmcd: true });
  assertPlayed(recordings, programme([channel, 0, 38], [AD], [SLATE], [channel, 44]), { until });
  for (const [player, recording] of Object.entries(recordings)) {
    t.diagnostic(`${player}: ${refreshes(recording)}`);
    assert.match(refreshes(recording), /p{2,}W{3,}p{4,}/, player);
  }
});
