// Shaka Player on the guided output. Channels are 20 s old when it asks, and it starts some 8 s behind that.
/* global recorder */
import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { adServer, assertBeaconsOnce, vastUrl } from "./support/ad-server.js";
import { openPage } from "./support/browser.js";
import { AD, clip, CONTENT, SHORT_AD, SLATE } from "./support/media.js";
import { liveOrigin, onDemandOrigin } from "./support/origin.js";
import { eventually, startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const CHANNEL = clip({ number: 1, seconds: 120 });
/** Shaka Player sends one quartile at each time update, so a pod's last ad must outlast a starved CPU's delay. */
const LAST_AD = clip({ number: 3, seconds: 6 });
/** The player makes each switch by watching its clock, so a busy machine makes it late, and drops frames. */
const LATE = 1.5;
/** On coming back, the frame at which it left can be shown again. */
const REPEATED = 0.1;

async function startGuided(t, routes, pod, rules = () => ({})) {
  const site = await startSite(t, { ...routes, ...adServer(...pod) });
  const { ads, ...others } = rules(site);
  // A busy machine needs longer to load the ads.
  const timeout = pod.length > 0 ? "10s" : "2s";
  const all = { ads: { vast: vastUrl(site), timeout, ...ads }, output: { guided: true }, ...others };
  const proxy = await startProxy(t, site, all);
  return { site, url: proxy.mpd };
}

async function openShaka(t, site, options = {}) {
  const page = await openPage(t, { width: 160, height: 90 });
  await page.goto(`${site.url}/page/guided.html`);
  await page.evaluate((all) => recorder.prepare(all), options);
  return async (url, shown, time) => {
    const until = { clip: shown.number, time };
    const { frames, errors } = await page.evaluate((all) => recorder.play(all), { url, until });
    assert.deepEqual(errors, []);
    return runs(frames);
  };
}

/** Each stretch of one clip, with the first and last second of the clip's own that were seen. */
function runs(frames) {
  const found = [];
  for (const { clip: number, frame } of frames) {
    const second = frame / CONTENT.fps;
    if (found.at(-1)?.number === number) found.at(-1).seconds.push(second);
    else found.push({ number, seconds: [second] });
  }
  return found.map(({ number, seconds }) => ({ number, from: seconds[0], to: seconds.at(-1), seconds }));
}

/** `pieces` are `[clip, from, to]`, in each clip's own seconds. An end that is left out is not judged. */
function assertSaw(seen, ...pieces) {
  const told = seen.map(({ number, seconds }) => `clip ${number} at ${seconds.join(" ")}`).join("\n");
  assert.deepEqual(
    seen.map(({ number }) => number),
    pieces.map(([{ number }]) => number),
    told,
  );
  for (const [i, [, from, to]] of pieces.entries()) {
    if (from !== undefined) assert.ok(seen[i].from >= from - REPEATED && seen[i].from <= from + LATE, told);
    if (to !== undefined) assert.ok(Math.abs(seen[i].to - to) <= LATE, told);
  }
}

/** The content alone, with nothing of it skipped. */
function assertUnbroken(seen, from, to) {
  assertSaw(seen, [CONTENT]);
  const seconds = seen[0].seconds.filter((second) => second >= from - LATE);
  const steps = seconds.slice(1).map((second, i) => second - seconds[i]);
  assert.ok(seconds[0] <= from && seconds.at(-1) >= to, `saw ${seconds[0]} s to ${seconds.at(-1)} s`);
  assert.ok(Math.max(...steps) <= 2 * LATE, `skipped ${Math.max(...steps)} s`);
}

const whole = (ad) => [ad, 0, ad.seconds];

describe("on demand", { concurrency: 3 }, () => {
  for (const [way, query, tracking, secondElement] of [
    ["the server", "", {}, false],
    ["SVTA signalling", "&splice.svta=1", {}, true],
    ["callback events", "", { callbacks: true }, false],
  ]) {
    test(`a pod is inserted, and each beacon goes once by ${way}`, async (t) => {
      const rules = () => ({ breaks: { at: ["2s", "end"] }, tracking });
      const { site, url } = await startGuided(t, onDemandOrigin(CHANNEL), [AD, LAST_AD], rules);
      const play = await openShaka(t, site, { secondElement });
      const seen = await play(`${url}?ads.viewer=ann${query}`, CHANNEL, 4);
      assertSaw(seen, [CHANNEL, 0, 2], whole(AD), whole(LAST_AD), [CHANNEL, 2]);
      await assertBeaconsOnce(site, "ann", [AD, LAST_AD]);
      assert.equal(site.requests.filter(({ pathname }) => pathname === "/vast").length, 1, "the post-roll is far off");
    });
  }

  test("a title with no breaks gets a pre-roll", async (t) => {
    const { site, url } = await startGuided(t, onDemandOrigin(CONTENT), [AD]);
    const play = await openShaka(t, site);
    const seen = await play(url, CONTENT, 2);
    // The player starts a pod when its content starts to play.
    assertSaw(seen[0].to < LATE && seen[0].number === CONTENT.number ? seen.slice(1) : seen, whole(AD), [CONTENT, 0]);
  });

  test("a post-roll plays as the content ends", async (t) => {
    const title = clip({ number: 1, seconds: 4 });
    const { site, url } = await startGuided(t, onDemandOrigin(title), [AD], () => ({ breaks: { at: ["end"] } }));
    const play = await openShaka(t, site);
    assertSaw(await play(url, AD, 2), [title, 0, 4], [AD, 0]);
  });

  test("a short pod gives way to the content of the break that it replaces", async (t) => {
    const { site, url } = await startGuided(t, onDemandOrigin(CONTENT, [{ time: 2, duration: 6 }]), [SHORT_AD]);
    const play = await openShaka(t, site);
    const seen = await play(url, CONTENT, 9);
    assertSaw(seen, [CONTENT, 0, 2], whole(SHORT_AD), [CONTENT, 4]);
    assertUnbroken(seen.slice(2), 4 + LATE, 9);
  });

  test("with no ads, an insertion and a replacement leave the content playing", async (t) => {
    const origin = onDemandOrigin(CONTENT, [{ time: 4, duration: 4 }]);
    const { site, url } = await startGuided(t, origin, [], () => ({ breaks: { at: ["2s"] } }));
    const play = await openShaka(t, site);
    assertUnbroken(await play(url, CONTENT, 9), LATE, 9);
    assert.equal(site.requests.filter(({ pathname }) => pathname === "/vast").length, 2);
  });
});

describe("live", { concurrency: 2 }, () => {
  test("an ad and slate replace a break, also for a viewer who joins in the middle of it", async (t) => {
    const ad = clip({ number: 2, seconds: 12 });
    const origin = liveOrigin(CHANNEL, { cues: [{ time: 20, duration: 14 }] });
    const { site, url } = await startGuided(t, origin.routes, [ad], (site) => ({ ads: { slate: site.url + SLATE.path } }));
    const [play, join] = await Promise.all([openShaka(t, site), openShaka(t, site, { secondElement: true })]);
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
    const play = await openShaka(t, site);
    const [seen, ...others] = await play(url, CHANNEL, 28);
    assert.deepEqual([seen.number, others], [CHANNEL.number, []]);
    // It comes back at the live point, so what a slow machine loses here is time, and never the whole break.
    assert.ok(seen.from < 20 && seen.to < 50, `saw ${seen.from} s to ${seen.to} s`);
    assert.equal(site.requests.filter(({ pathname }) => pathname === "/vast").length, 1);
  });
});
