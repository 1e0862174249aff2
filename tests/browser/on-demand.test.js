import { test } from "node:test";

import { openViewers } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { clip, CONTENT, SHORT_AD, SLATE } from "./support/media.js";
import { onDemandOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

async function expectProgramme(t, { content = CONTENT, cues, pod, slate, at = [], until }, ...pieces) {
  const site = await startSite(t, onDemandOrigin(content, cues));
  const ads = { pod: pod.map((ad) => site.url + ad.path), ...(slate && { slate: site.url + slate.path }) };
  const proxy = await startProxy(t, site, { ads, breaks: { at } });
  const play = await openViewers(t, site);
  assertPlayed(await play({ url: proxy.mpd, until }), programme(...pieces), { until });
}

test("ads are inserted before, in and after the content", (t) => {
  const content = clip({ number: 1, seconds: 4 });
  const ad = clip({ number: 2, seconds: 2.4 });
  // dash.js sometimes stalls in the last second of a sound multi-Period presentation.
  const scenario = { content, pod: [ad], at: ["0s", "2s", "end"], until: 10 };
  return expectProgramme(t, scenario, [ad], [content, 0, 2], [ad], [content, 2, 4], [ad]);
});

test("slate is looped and trimmed to fill what the ads leave", (t) => {
  const ad = clip({ number: 2, seconds: 1.2 });
  const scenario = { cues: [{ time: 2, duration: 6 }], pod: [SHORT_AD, ad], slate: SLATE, until: 9.5 };
  return expectProgramme(t, scenario, [CONTENT, 0, 2], [SHORT_AD], [ad], [SLATE], [SLATE, 0, 0.8], [CONTENT, 8, 12]);
});

test("with no slate, an ad that ends just past a segment start is trimmed", (t) => {
  const ad = clip({ number: 2, seconds: 2.4 });
  const scenario = { cues: [{ time: 2, duration: 6 }], pod: [ad], until: 6 };
  return expectProgramme(t, scenario, [CONTENT, 0, 2], [ad, 0, 2], [CONTENT, 4, 12]);
});

test("with no slate, an ad that ends well short of a segment start begins later", (t) => {
  const ad = clip({ number: 2, seconds: 3.2 });
  const scenario = { cues: [{ time: 2, duration: 6 }], pod: [ad], until: 7.5 };
  return expectProgramme(t, scenario, [CONTENT, 0, 2.8], [ad], [CONTENT, 6, 12]);
});
