// RxPlayer on the usual output, video.js on the uniform one, and GStreamer.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { adServer, beacons, EVENTS, vastUrl } from "./support/ad-server.js";
import { openViewer } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { cached, clip, CONTENT, describe, encode, MEDIA, PACKAGER, SHORT_AD, words } from "./support/media.js";
import { liveOrigin, onDemandOrigin } from "./support/origin.js";
import { eventually, startProxy } from "./support/proxy.js";
import { RX_PLAYER } from "./support/rx-player.js";
import { startSite } from "./support/site.js";

/** Two rungs, neither of the content's size, and the id that the content's audio has is a video's here. */
function otherLadder(options) {
  const folder = cached([
    ...encode({ ...options, size: "320x180" }),
    ...words("-map 0:v -map 0:v -map 1:a -s:v:1 224x126 -f dash -seg_duration 2"),
    ...["-adaptation_sets", "id=0,streams=v id=1,streams=a", "index.mpd"],
  ]);
  return describe(options, folder, "index.mpd");
}

// video.js skips a Period if it reaches the next one's video before this one's audio has come.
// So each Period here has three segments.
const AD = otherLadder({ number: 2, seconds: 6 });

/** video.js counts a live stream's time from the first segment that it was told of. */
function onChannelTime(recording, { fps }) {
  const [first] = recording.frames;
  const offset = first ? Math.round(first.frame / fps - first.time) : 0;
  const moved = (entries) => entries.map((entry) => ({ ...entry, time: entry.time + offset }));
  return { ...recording, frames: moved(recording.frames), waits: moved(recording.waits), reached: recording.reached + offset };
}

/** Plays in both players at once. Each must show `pieces`, and bring the beacons of each showing of the ad once. */
async function expectProgramme(t, { routes, rules, until, windowStart }, pieces) {
  const site = await startSite(t, { ...routes, ...adServer(AD), "/rx-player.js": RX_PLAYER });
  const proxy = await startProxy(t, site, { ads: { vast: vastUrl(site) }, ...rules });
  const showings = pieces.filter((piece) => piece.clip === AD);
  const expected = showings.flatMap(() => EVENTS.map((event) => `${AD.number} ${event}`)).sort();
  const [rxPlayer, videoJs] = await Promise.all(["RxPlayer", "video.js"].map((player) => openViewer(t, site, player)));
  const [usual, uniform] = await Promise.all([
    rxPlayer({ url: `${proxy.mpd}?ads.viewer=usual`, until }),
    videoJs({ url: `${proxy.mpd}?ads.viewer=uniform&splice.uniform=1`, until: until - (windowStart ?? 0) }),
  ]);
  const recordings = { RxPlayer: usual, "video.js": windowStart ? onChannelTime(uniform, pieces[0].clip) : uniform };
  assertPlayed(recordings, pieces, { until });
  for (const viewer of ["usual", "uniform"]) {
    await eventually("the beacons", () => beacons(site, viewer).length >= expected.length);
    assert.deepEqual(beacons(site, viewer).sort(), expected);
  }
}

test("on demand, RxPlayer and video.js play a pre-roll and a mid-roll of another ladder", (t) => {
  const scenario = { routes: onDemandOrigin(CONTENT), rules: { breaks: { at: ["0s", "6s"] } }, until: 20 };
  return expectProgramme(t, scenario, programme([AD], [CONTENT, 0, 6], [AD], [CONTENT, 6]));
});

test("live, RxPlayer and video.js play an ad of another ladder", (t) => {
  const channel = clip({ number: 1, seconds: 120 });
  const { routes } = liveOrigin(channel, { cues: [{ time: 22, duration: 6 }] });
  const scenario = { routes, until: 31, windowStart: 4 };
  return expectProgramme(t, scenario, programme([channel, 0, 22], [AD], [channel, 28]));
});

test("GStreamer decodes every frame of a title through its seams", async (t) => {
  // ffmpeg would start an audio segment just before the cut, and GStreamer would play all of it.
  const source = { number: 1, seconds: 12 };
  const stream = (kind) => `in=in.mp4,stream=${kind},init_segment=${kind}.mp4,segment_template=${kind}-$Number$.m4s`;
  const options = words("--generate_static_live_mpd --segment_duration 2 --mpd_output index.mpd");
  const folder = cached([...encode(source), "in.mp4"], [PACKAGER, stream("video"), stream("audio"), ...options]);
  const content = describe(source, folder, "index.mpd");
  const site = await startSite(t, onDemandOrigin(content));
  const rules = { ads: { pod: [site.url + AD.path, site.url + SHORT_AD.path] }, breaks: { at: ["0s", "4s"] } };
  const proxy = await startProxy(t, site, rules);
  // One pixel for each bar, as fast as it comes, so that no frame is late.
  const picture = "videoconvert ! videoscale method=nearest-neighbour ! video/x-raw,format=GRAY8,width=32,height=1 ! fdsink";
  const { stdout } = await promisify(execFile)(
    "gst-launch-1.0",
    ["--quiet", "playbin3", `uri=${proxy.mpd}`, `video-sink=${picture} sync=false`, "audio-sink=fakesink sync=false"],
    { encoding: "buffer", timeout: 90_000, env: { PATH: process.env.PATH, GST_REGISTRY: join(MEDIA, "gstreamer.bin") } },
  );
  const seen = [];
  for (let row = 0; row < stdout.length; row += 32) {
    let code = 0;
    for (let bar = 0; bar < 16; bar++) code |= (stdout[row + 2 * bar + 1] > 127) << bar;
    seen.push(`${code >> 12}/${code & 0xfff}`);
  }
  const pieces = programme([AD], [SHORT_AD], [content, 0, 4], [AD], [SHORT_AD], [content, 4]);
  const frames = ({ clip, from, start, end }) =>
    Array.from({ length: (end - start) * clip.fps }, (_, i) => `${clip.number}/${from * clip.fps + i}`);
  assert.deepEqual(seen, pieces.flatMap(frames));
});
