// Content from Shaka Packager: SegmentBase, encryption, languages and subtitles.
import assert from "node:assert/strict";
import { test } from "node:test";

import { openViewer, openViewers } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { cached, clip, describe, encode, PACKAGER, SHORT_AD, words } from "./support/media.js";
import { onDemandOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const SOURCE = { number: 1, seconds: 10 };
const KEY = { id: "00112233445566778899aabbccddeeff", key: "ffeeddccbbaa99887766554433221100" };
const SINGLE_FILES = "in=in.mp4,stream=video,output=video.mp4 in=in.mp4,stream=audio,output=audio.mp4";

/** A cue for each second, which names that second. */
function writeSubtitles(language) {
  const stamp = (second) => `00:00:${String(second).padStart(2, "0")}.000`;
  const cues = Array.from({ length: SOURCE.seconds }, (_, s) => `${stamp(s)} --> ${stamp(s + 1)}\n${language} ${s}\n`);
  const text = ["WEBVTT\n", ...cues].join("\n");
  return ["node", "-e", "fs.writeFileSync(process.argv[1], process.argv[2])", `${language}.vtt`, text];
}

function packaged(options) {
  const packager = [PACKAGER, ...words(`${options} --segment_duration 2 --mpd_output index.mpd`)];
  // The packager gives one stream one language, so a second needs its own file.
  const sources = [[...encode(SOURCE), "in.mp4"], words("cp in.mp4 dub.mp4")];
  const folder = cached(...sources, writeSubtitles("en"), writeSubtitles("fr"), packager);
  return describe(SOURCE, folder, "index.mpd");
}

/** Plays `content` with an ad at 2 s, which is inserted unless it is to `replace` 2 s of it. */
async function playWithAd(t, content, { replace = false, ...options } = {}) {
  const site = await startSite(t, onDemandOrigin(content, replace ? [{ time: 2, duration: 2 }] : []));
  const rules = { ads: { pod: [site.url + SHORT_AD.path] }, breaks: { at: replace ? [] : ["2s"] } };
  const proxy = await startProxy(t, site, rules);
  const pieces = programme([content, 0, 2], [SHORT_AD], [content, replace ? 4 : 2]);
  const until = 7;
  const play = await openViewers(t, site);
  const recordings = await play({ url: proxy.mpd, until, ...options });
  assertPlayed(recordings, pieces, { until });
  return { recordings, pieces };
}

test("SegmentBase content takes an ad", (t) => playWithAd(t, packaged(SINGLE_FILES)));

test("encrypted content takes a clear ad", (t) => {
  const content = packaged(`${SINGLE_FILES} --clear_lead 0 --protection_systems CommonSystem
    --enable_raw_key_encryption --keys key_id=${KEY.id}:key=${KEY.key}`);
  return playWithAd(t, content, { clearKey: KEY, screenshots: [0, 2, 4] });
});

const segmented = (name) => `init_segment=${name}-init.mp4,segment_template=${name}-$Number$.m4s`;

/** English and French audio, and English subtitles in the form that `text` asks of the packager. */
function bilingual(text) {
  return packaged(`--generate_static_live_mpd in=in.mp4,stream=video,${segmented("video")}
    in=in.mp4,stream=audio,language=en,${segmented("audio-en")}
    in=dub.mp4,stream=audio,language=fr,${segmented("audio-fr")}
    in=en.vtt,stream=text,language=en,${text}`);
}

function assertInStep(player, { subtitles }, language, { start, from }) {
  const shown = subtitles.filter(({ time, text }) => time >= start && text !== "");
  assert.notDeepEqual(shown, [], `${player} showed no subtitle after the ad`);
  for (const { time, text } of shown) {
    const expected = `${language} ${Math.floor(time - start + from)}`;
    assert.equal(text, expected, `${player} showed "${text}" at ${time} s`);
  }
}

async function expectLanguages(t, content, options) {
  const { recordings, pieces } = await playWithAd(t, content, options);
  for (const [player, recording] of Object.entries(recordings)) {
    const languages = recording.requests.flatMap((url) => /audio-(\w+)-3\.m4s/.exec(url)?.[1] ?? []);
    assert.deepEqual(new Set(languages), new Set([options.language]), `${player} changed language`);
    assertInStep(player, recording, options.subtitles, pieces.at(-1));
  }
}

test("the audio language and subtitles in MP4 carry on after an inserted ad", (t) =>
  expectLanguages(t, bilingual(segmented("text-en")), { language: "fr", subtitles: "en" }));

test("the audio language and WebVTT segments carry on after an inserted ad", (t) =>
  expectLanguages(t, bilingual("segment_template=text-en-$Number$.vtt"), { language: "en", subtitles: "en" }));

for (const replace of [false, true]) {
  test(`sidecar WebVTT stays in step after ${replace ? "a replaced break" : "an inserted ad"}`, async (t) => {
    const content = packaged(`${SINGLE_FILES} in=fr.vtt,stream=text,language=fr,output=text.vtt`);
    const { recordings, pieces } = await playWithAd(t, content, { subtitles: "fr", replace });
    for (const [player, recording] of Object.entries(recordings)) {
      assertInStep(player, recording, "fr", pieces.at(-1));
    }
  });
}

test("video.js plays SegmentBase content with an ad, and goes on loading its subtitles", async (t) => {
  const content = packaged(`${SINGLE_FILES} in=fr.vtt,stream=text,language=fr,output=text.mp4`);
  const site = await startSite(t, onDemandOrigin(content));
  // video.js may skip a Period of fewer segments.
  const ad = clip({ number: 2, seconds: 6 });
  const rules = { ads: { pod: [site.url + ad.path] }, breaks: { at: ["2s"] }, output: { uniform: true } };
  const proxy = await startProxy(t, site, rules);
  const [play, until] = [await openViewer(t, site, "video.js"), 11];
  const recording = await play({ url: proxy.mpd, until, subtitles: "fr" });
  const pieces = programme([content, 0, 2], [ad], [content, 2]);
  assertPlayed({ "video.js": recording }, pieces, { until });
  // It reads no cue from this file, even before the ad. A track that failed in the ad would be switched off.
  const text = recording.requests.flatMap((url) => /\/(text|empty)(-\d+)?\.m\w+$/.exec(url)?.[1] ?? []);
  assert.match(text.join(" "), /empty text/);
});
