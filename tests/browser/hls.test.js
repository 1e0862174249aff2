// Stitched HLS in hls.js, Shaka Player and video.js. Each test joins several cases, since playback takes real time.
import assert from "node:assert/strict";
import { test } from "node:test";

import { adServer, assertBeaconsOnce, beacons, vastUrl } from "./support/ad-server.js";
import { assertPlayedHls, frameAt, HLS_PLAYERS, hlsClip, hlsSource, openHlsViewers } from "./support/hls.js";
import { programme } from "./support/judge.js";
import { cached, describe, PACKAGER, words } from "./support/media.js";
import { liveOrigin, onDemandOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

/** It ends inside its second segment, and is not of the content's size. */
const ODD_AD = hlsClip({ number: 2, seconds: 3, size: "320x180" });
const AD = hlsClip({ number: 3, seconds: 4 });
/** video.js can jump over a discontinuity sequence of one segment, so nothing that it plays here is that short. */
const SLATE = hlsClip({ number: 4, seconds: 4 });
const LONG = hlsClip({ number: 1, seconds: 90, rungs: 2 });
const KEY = { id: "00112233445566778899aabbccddeeff", key: "ffeeddccbbaa99887766554433221100" };
/** A cue may be this many seconds early or late, as the picture may. */
const CUE_SKEW = 0.1;

/** A cue for each second, which names that second. */
function webVtt(from, to) {
  const stamp = (second) => new Date(second * 1000).toISOString().slice(11, 23);
  const cues = Array.from({ length: to - from }, (_, i) => `${stamp(from + i)} --> ${stamp(from + i + 1)}\n${from + i}\n`);
  return ["WEBVTT\n", ...cues].join("\n");
}

function withSubtitles(mpd, addressing) {
  const set = `<AdaptationSet id="9" contentType="text" mimeType="text/vtt" lang="en">
    <Representation id="text" bandwidth="100">${addressing}</Representation></AdaptationSet>`;
  return mpd.replace("</Period>", () => `${set}</Period>`);
}

/** The content shows the cue of its own second, and nothing else shows any. */
function assertSubtitles(recordings, pieces, content) {
  const cueAt = (time) => {
    const piece = pieces.findLast(({ start }) => start <= time);
    return piece?.clip === content ? String(Math.floor(time - piece.start + piece.from)) : "";
  };
  const lastReturn = pieces.at(-1).start;
  for (const [player, { subtitles }] of Object.entries(recordings)) {
    const shown = subtitles.filter(({ text }) => text !== "");
    const isRight = (time, cue) => [-CUE_SKEW, CUE_SKEW].some((skew) => cueAt(time + skew) === cue);
    const wrong = shown.filter(({ time, text }) => !text.split("|").every((cue) => isRight(time, cue)));
    assert.deepEqual(wrong.slice(0, 3), [], `${player} showed wrong subtitles`);
    assert.ok(shown.some(({ time }) => time > lastReturn), `${player} showed no subtitle after the last break`);
  }
}

const usedCutCopy = ({ requests }) => requests.some((url) => /splice-copy_c_.*\.m4s/.test(url));

test("a pre-roll and a mid-roll play in a title with sidecar subtitles and audio on another grid", async (t) => {
  // The cut at 4 s leaves a tenth of a second of an audio segment (hls.js 2776).
  const title = hlsClip({ number: 1, seconds: 12, audioSegment: 1.3 });
  const mpd = withSubtitles(onDemandOrigin(title)["/origin/index.mpd"], "<BaseURL>/en.vtt</BaseURL>");
  const site = await startSite(t, { "/origin/index.mpd": mpd, "/en.vtt": webVtt(0, 12), ...adServer(ODD_AD) });
  const proxy = await startProxy(t, site, { ads: { vast: vastUrl(site), timeout: "10s" }, breaks: { at: ["0s", "4s"] } });
  const [pieces, until] = [programme([ODD_AD], [title, 0, 4], [ODD_AD], [title, 4]), 13];
  const play = await openHlsViewers(t, site);
  const untilFrame = frameAt(pieces, until);
  const played = await play((player) => ({ url: `${proxy.hls}?ads.viewer=${player}`, untilFrame, subtitles: "en", preload: until }));
  assertSubtitles(assertPlayedHls(played, pieces, { until }), pieces, title);
  assert.ok(Object.values(played).every(usedCutCopy));
  for (const player of HLS_PLAYERS) await assertBeaconsOnce(site, player, [ODD_AD, ODD_AD]);
});

// Shaka Player 9358. The ad's sound is a little longer than its picture.
test("sound and picture are in step after a seek past thirty breaks", async (t) => {
  const site = await startSite(t, onDemandOrigin(LONG));
  const starts = Array.from({ length: 31 }, (_, i) => 2 * i);
  const breaks = { at: starts.map((start) => `${start + 2}s`) };
  const proxy = await startProxy(t, site, { ads: { pod: [site.url + ODD_AD.path], timeout: "10s" }, breaks });
  const pieces = programme(...starts.flatMap((start) => [[LONG, start, start + 2], [ODD_AD]]), [LONG, 62]);
  const span = { since: 152, until: 156 };
  const play = await openHlsViewers(t, site, ["hls.js", "Shaka"]);
  const played = await play({ url: proxy.hls, seekTo: 151, preload: span.until, untilFrame: frameAt(pieces, span.until) });
  assertPlayedHls(played, pieces, span);
});

test("ClearKey content in single files plays through cut segments and a clear ad, with subtitles from MP4", async (t) => {
  const source = { number: 1, seconds: 12 };
  // Video can be parted only at its keyframes, so only the audio has segments of this length.
  // The first after the break is cut to a tenth of a second.
  const packager = words(`--segment_duration 1.355 --mpd_output index.mpd
    in=in.mp4,stream=video,output=video-whole.mp4 in=in.mp4,stream=audio,output=audio-whole.mp4
    in=en.vtt,stream=text,language=en,output=text.mp4 --clear_lead 0 --protection_systems CommonSystem
    --enable_raw_key_encryption --keys key_id=${KEY.id}:key=${KEY.key}`);
  const subtitles = ["node", "-e", "fs.writeFileSync('en.vtt', process.argv[1])", webVtt(0, source.seconds)];
  const title = describe(source, cached([...hlsSource(source), "in.mp4"], subtitles, [PACKAGER, ...packager]), "index.mpd");
  const site = await startSite(t, onDemandOrigin(title, [{ time: 4, duration: 4 }]));
  const proxy = await startProxy(t, site, { ads: { pod: [site.url + AD.path] } });
  const [pieces, until] = [programme([title, 0, 4], [AD], [title, 8]), 10];
  // video.js decrypts only with a plug-in.
  const play = await openHlsViewers(t, site, ["hls.js", "Shaka"]);
  const played = await play({ url: proxy.hls, until: until + 0.2, clearKey: KEY, subtitles: "en", preload: until, screenshots: [1, 5, 8.2] });
  assertSubtitles(assertPlayedHls(played, pieces, { until }), pieces, title);
  assert.ok(Object.values(played).every(usedCutCopy));
});

test("live: a break with slate, an early return, subtitles, and a new rung once a break has left the window", async (t) => {
  const cues = [
    { time: 20, duration: 14 },
    { announced: 30, time: 38, duration: 14 },
    { announced: 44, time: 44 },
  ];
  const { routes, mpd } = liveOrigin(LONG, { cues });
  const template = '<SegmentTemplate media="/text/$Number$.vtt" startNumber="0" duration="2"/>';
  const site = await startSite(t, {
    ...routes,
    ...adServer(ODD_AD, AD),
    // A deep window has delta updates.
    "/origin/index.mpd": (url) => withSubtitles(mpd(url, { depth: 3600 }), template),
    // video.js miscounts the discontinuities in those. It also takes the wrong audio segment if the window
    // slides while it waits for the picture after a seam, so its own slides only once the seams are loaded.
    "/origin/late.mpd": (url) => withSubtitles(mpd(url, { depth: 60, slidesFrom: 50 }), template),
    "/text/": ({ pathname }) => webVtt(2 * parseInt(pathname.slice(6)), 2 * parseInt(pathname.slice(6)) + 2),
  });
  const proxy = await startProxy(t, site, { ads: { vast: vastUrl(site), slate: site.url + SLATE.path } });
  const firstBreak = [[ODD_AD], [AD], [SLATE], [SLATE, 0, 3]];
  const pieces = programme([LONG, 0, 20], ...firstBreak, [LONG, 34, 38], [ODD_AD], [AD, 0, 3], [LONG, 44]);
  // The window is 16 s long, and no player is within 4 s of its end.
  const [changeRungAt, until] = [frameAt(pieces, 47), 59];
  const play = await openHlsViewers(t, site);
  const options = { untilFrame: frameAt(pieces, until), changeRungAt, subtitles: "en" };
  const url = (player) => (player === "video.js" ? proxy.hls.replace("index", "late") : proxy.hls);
  const played = await play((player) => ({ url: `${url(player)}?ads.viewer=${player}`, ...options }));
  const recordings = assertPlayedHls(played, pieces, { until });
  assertSubtitles(recordings, pieces, LONG);
  for (const [player, { frames, requests }] of Object.entries(recordings)) {
    assert.equal(requests.some((url) => url.includes("_HLS_skip")), player !== "video.js");
    const widths = [frames.find(({ time }) => time > 44).width, frames.at(-1).width];
    assert.deepEqual(widths, [96, 160], `${player} did not change rung`);
    const completes = beacons(site, player).filter((beacon) => beacon.endsWith("complete"));
    assert.deepEqual(completes.sort(), ["2 complete", "2 complete", "3 complete"], "the cut ad is not complete");
  }
});
