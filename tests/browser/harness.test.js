// The other tests mean something only if the judge passes a right seam and fails a wrong one.
// These MPDs are written by hand; the proxy takes no part.
import assert from "node:assert/strict";
import { test } from "node:test";

import { openViewers } from "./support/browser.js";
import { assertPlayed, faults, programme } from "./support/judge.js";
import { CONTENT, SHORT_AD } from "./support/media.js";
import { startSite } from "./support/site.js";

const SPAN = { until: 6 };

function period({ clip, from, start, end }) {
  const sets = clip.read("index.mpd").toString().match(/<AdaptationSet.*<\/AdaptationSet>/s)[0];
  const offset = (attribute, timescale) => `${attribute} presentationTimeOffset="${Math.round(from * timescale)}"`;
  return `<Period id="p${start}" start="PT${start}S" duration="PT${end - start}S">
    <BaseURL>${clip.base}</BaseURL>${sets.replace(/timescale="(\d+)"/g, offset)}</Period>`;
}

async function play(t, pieces) {
  const mpd = `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
    type="static" minBufferTime="PT2S" mediaPresentationDuration="PT${pieces.at(-1).end}S">
    ${pieces.map(period).join("")}</MPD>`;
  const site = await startSite(t, { "/index.mpd": mpd });
  return (await openViewers(t, site))({ url: `${site.url}/index.mpd`, ...SPAN });
}

function assertFault(recordings, pieces, pattern) {
  for (const recording of Object.values(recordings)) {
    assert.match(faults(recording, pieces, SPAN).join("\n"), pattern);
  }
}

test("right seams pass, and fail against a programme that is one frame different", async (t) => {
  const pieces = programme([CONTENT, 0, 2], [SHORT_AD], [CONTENT, 4, 12]);
  const recordings = await play(t, pieces);
  assertPlayed(recordings, pieces, SPAN);
  assertFault(recordings, programme([CONTENT, 0, 2], [SHORT_AD], [CONTENT, 4.04, 12]), /wrong frame/);
});

test("a Period that is longer than its media fails", async (t) => {
  const pieces = programme([CONTENT, 0, 2], [SHORT_AD, 0, 2.5], [CONTENT, 4, 12]);
  assertFault(await play(t, pieces), pieces, /hole from/);
});

test("a return to content in mid-segment fails", async (t) => {
  const pieces = programme([CONTENT, 0, 2], [SHORT_AD], [CONTENT, 5, 12]);
  assertFault(await play(t, pieces), pieces, /hole from/);
});
