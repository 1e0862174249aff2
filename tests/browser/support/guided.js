// Streams whose breaks are left to the player, and a judge of what it showed.
/* global recorder */
import assert from "node:assert/strict";

import { adServer, vastUrl } from "./ad-server.js";
import { openPage } from "./browser.js";
import { CONTENT } from "./media.js";
import { startProxy } from "./proxy.js";
import { startSite } from "./site.js";

/** The player makes each switch by watching its clock, so a busy machine makes it late, and drops frames. */
export const LATE = 1.5;
/** On coming back, the frame at which it left can be shown again. */
const REPEATED = 0.1;

export async function startGuided(t, routes, pod, rules = () => ({})) {
  const site = await startSite(t, { ...routes, ...adServer(...pod) });
  const { ads, ...others } = rules(site);
  // A busy machine needs longer to load the ads.
  const timeout = pod.length > 0 ? "10s" : "2s";
  const all = { ads: { vast: vastUrl(site), timeout, ...ads }, output: { guided: true }, ...others };
  const proxy = await startProxy(t, site, all);
  return { site, url: proxy.mpd, hls: proxy.hls };
}

/** Shaka Player, unless `options.player` is hls.js. It plays until the `measure` of a picture of `shown` is `value`. */
export async function openGuided(t, site, options = {}) {
  const page = await openPage(t, { width: 160, height: 90 });
  await page.goto(`${site.url}/page/guided.html`);
  await page.evaluate((all) => recorder.prepare(all), options);
  return async (url, shown, value, measure = "time") => {
    const until = { clip: shown.number, measure, value };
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
export function assertSaw(seen, ...pieces) {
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

export const whole = (ad) => [ad, 0, ad.seconds];
