// Shaka Player on the guided output. Channels are 20 s old when it asks, and it starts some 8 s behind that.
import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { assertBeaconsOnce } from "./support/ad-server.js";
import { assertSaw, LATE, openGuided, startGuided, whole } from "./support/guided.js";
import { AD, clip, CONTENT, SHORT_AD, SLATE } from "./support/media.js";
import { liveOrigin, onDemandOrigin } from "./support/origin.js";
import { eventually } from "./support/proxy.js";

const CHANNEL = clip({ number: 1, seconds: 120 });
/** Shaka Player sends one quartile at each time update, so a pod's last ad must outlast a starved CPU's delay. */
const LAST_AD = clip({ number: 3, seconds: 6 });

/** The content alone, with nothing of it skipped. */
function assertUnbroken(seen, from, to) {
  assertSaw(seen, [CONTENT]);
  const seconds = seen[0].seconds.filter((second) => second >= from - LATE);
  const steps = seconds.slice(1).map((second, i) => second - seconds[i]);
  assert.ok(seconds[0] <= from && seconds.at(-1) >= to, `saw ${seconds[0]} s to ${seconds.at(-1)} s`);
  assert.ok(Math.max(...steps) <= 2 * LATE, `skipped ${Math.max(...steps)} s`);
}

describe("on demand", { concurrency: 3 }, () => {
  for (const [way, query, tracking, secondElement] of [
    ["the server", "", {}, false],
    ["SVTA signalling", "&splice.svta=1", {}, true],
    ["callback events", "", { callbacks: true }, false],
  ]) {
    test(`a pod is inserted, and each beacon goes once by ${way}`, async (t) => {
      const rules = () => ({ breaks: { at: ["2s", "end"] }, tracking });
      const { site, url } = await startGuided(t, onDemandOrigin(CHANNEL), [AD, LAST_AD], rules);
      const play = await openGuided(t, site, { secondElement });
      const seen = await play(`${url}?ads.viewer=ann${query}`, CHANNEL, 4);
      assertSaw(seen, [CHANNEL, 0, 2], whole(AD), whole(LAST_AD), [CHANNEL, 2]);
      await assertBeaconsOnce(site, "ann", [AD, LAST_AD]);
      assert.equal(site.requests.filter(({ pathname }) => pathname === "/vast").length, 1, "the post-roll is far off");
    });
  }

  test("a title with no breaks gets a pre-roll", async (t) => {
    const { site, url } = await startGuided(t, onDemandOrigin(CONTENT), [AD]);
    const play = await openGuided(t, site);
    const seen = await play(url, CONTENT, 2);
    // The player starts a pod when its content starts to play.
    assertSaw(seen[0].to < LATE && seen[0].number === CONTENT.number ? seen.slice(1) : seen, whole(AD), [CONTENT, 0]);
  });

  test("a post-roll plays as the content ends", async (t) => {
    const title = clip({ number: 1, seconds: 4 });
    const { site, url } = await startGuided(t, onDemandOrigin(title), [AD], () => ({ breaks: { at: ["end"] } }));
    const play = await openGuided(t, site);
    assertSaw(await play(url, AD, 2), [title, 0, 4], [AD, 0]);
  });

  test("a short pod gives way to the content of the break that it replaces", async (t) => {
    const { site, url } = await startGuided(t, onDemandOrigin(CONTENT, [{ time: 2, duration: 6 }]), [SHORT_AD]);
    const play = await openGuided(t, site);
    const seen = await play(url, CONTENT, 9);
    assertSaw(seen, [CONTENT, 0, 2], whole(SHORT_AD), [CONTENT, 4]);
    assertUnbroken(seen.slice(2), 4 + LATE, 9);
  });

  test("with no ads, an insertion and a replacement leave the content playing", async (t) => {
    const origin = onDemandOrigin(CONTENT, [{ time: 4, duration: 4 }]);
    const { site, url } = await startGuided(t, origin, [], () => ({ breaks: { at: ["2s"] } }));
    const play = await openGuided(t, site);
    assertUnbroken(await play(url, CONTENT, 9), LATE, 9);
    assert.equal(site.requests.filter(({ pathname }) => pathname === "/vast").length, 2);
  });
});

describe("live", { concurrency: 2 }, () => {
  test("an ad and slate replace a break, also for a viewer who joins in the middle of it", async (t) => {
    const ad = clip({ number: 2, seconds: 12 });
    const origin = liveOrigin(CHANNEL, { cues: [{ time: 20, duration: 14 }] });
    const { site, url } = await startGuided(t, origin.routes, [ad], (site) => ({ ads: { slate: site.url + SLATE.path } }));
    const [play, join] = await Promise.all([openGuided(t, site), openGuided(t, site, { secondElement: true })]);
    const [early, late] = await Promise.all([
      play(`${url}?ads.viewer=ann&splice.svta=1`, CHANNEL, 36),
      eventually("the middle of the break", () => origin.now() > 32).then(() => join(url, CHANNEL, 36)),
    ]);
    assertSaw(early, [CHANNEL, undefined, 20], whole(ad), whole(SLATE), [CHANNEL, 34]);
    await assertBeaconsOnce(site, "ann", [ad]);

    // Until the pod has loaded, a viewer who joins can see what is under it.
    const joined = late[0].number === CHANNEL.number ? late.slice(1) : late;
    assertSaw(joined, [ad, undefined, 12], whole(SLATE), [CHANNEL]);
    assert.ok(joined[0].from >= 2, `joined the ad at ${joined[0].from} s`);
    assert.ok(joined[2].from >= 34 - LATE, `came back at ${joined[2].from} s`);
  });

  test("with no ads and no slate, the channel plays on", async (t) => {
    const origin = liveOrigin(CHANNEL, { cues: [{ time: 20, duration: 30 }] });
    const { site, url } = await startGuided(t, origin.routes, []);
    const play = await openGuided(t, site);
    const [seen, ...others] = await play(url, CHANNEL, 28);
    assert.deepEqual([seen.number, others], [CHANNEL.number, []]);
    // It comes back at the live point, so what a slow machine loses here is time, and never the whole break.
    assert.ok(seen.from < 20 && seen.to < 50, `saw ${seen.from} s to ${seen.to} s`);
    assert.equal(site.requests.filter(({ pathname }) => pathname === "/vast").length, 1);
  });
});
