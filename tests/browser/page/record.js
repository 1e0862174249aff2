// Records what a player shows and does. Judging it is left to support/judge.js.
import { readBarCode } from "./bar-code.js";
import { watchAppends } from "./placed.js";
import { players } from "./players.js";

/** Playback that has not moved for this long is frozen, not slow. */
const PATIENCE_SECONDS = 20;
const SHAKA_BUFFER_SECONDS = 10;

const video = document.querySelector("video");
const recording = { frames: [], seeks: [], waits: [], holes: [], subtitles: [], ads: [], errors: [] };
const started = () => recording.frames.length > 0;
let start;

function hasShown({ clip, frame }) {
  const last = recording.frames.at(-1);
  return last?.clip === clip && last.frame >= frame;
}

function onFrame(_, { mediaTime }) {
  video.requestVideoFrameCallback(onFrame);
  // Frames shown while the player finds its starting point are not playback.
  if (!started() && (video.paused || video.seeking || video.played.length === 0)) return;
  if (video.mediaKeys) {
    recording.frames.push({ time: mediaTime });
    return;
  }
  // A late callback finds a newer picture than `mediaTime` describes. A VideoFrame holds its own time.
  const picture = new VideoFrame(video);
  recording.frames.push({ time: picture.timestamp / 1e6, width: picture.displayWidth, ...readBarCode(picture) });
  picture.close();
}

function buffered() {
  const { buffered } = video;
  return Array.from({ length: buffered.length }, (_, i) => ({ start: buffered.start(i), end: buffered.end(i) }));
}

function sample() {
  const time = video.currentTime;
  const ranges = buffered();
  for (const [i, { start: to }] of ranges.entries()) {
    const from = ranges[i - 1]?.end;
    if (from > recording.frames[0].time && !recording.holes.some((hole) => hole.from === from)) {
      recording.holes.push({ from, to });
    }
  }
  // Not `activeCues`, which lags on a busy machine.
  const cues = [...video.textTracks].flatMap((track) => (track.mode === "showing" ? [...track.cues] : []));
  const shown = cues.filter((cue) => cue.startTime <= time && time < cue.endTime);
  recording.subtitles.push({ time, text: shown.map((cue) => cue.text.trim()).join("|") });
}

/** On a busy machine, the event for a player's first seek can come after its first frames. */
const isFirstSeek = () => video.currentTime === 0 && recording.frames.at(-1).time < 0.5;

video.addEventListener("seeking", () => started() && !isFirstSeek() && recording.seeks.push(video.currentTime));
video.addEventListener("error", () => recording.errors.push(video.error.message));
video.addEventListener("waiting", () => {
  const time = video.currentTime;
  const end = buffered().findLast((range) => range.start <= time)?.end ?? time;
  if (started()) recording.waits.push({ time, ahead: end - time });
});

/** Chromium keeps encrypted pictures from scripts, but not from a screenshot. */
async function pauseAndPhotograph() {
  video.pause();
  let frame, png;
  // The picture may still move on just after a pause.
  do {
    frame = recording.frames.at(-1);
    png = await window.screenshot();
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
  } while (frame !== recording.frames.at(-1));
  const blob = await (await fetch(`data:image/png;base64,${png}`)).blob();
  Object.assign(frame, readBarCode(await createImageBitmap(blob)));
  video.play().catch((error) => recording.errors.push(String(error)));
}

const pause = (millis) => new Promise((resolve) => setTimeout(resolve, millis));

async function bufferTo(time, patience) {
  const deadline = performance.now() + patience * 1000;
  while ((video.seeking || !(buffered().at(-1)?.end >= time)) && performance.now() < deadline) await pause(100);
}

/** Waits for the media up to `time`, so that a slow machine cannot run dry. What came before a seek is forgotten. */
async function preloadTo(time, seekTo, patience) {
  video.pause();
  if (seekTo !== undefined) {
    // Shaka Player can hang on a seek that comes while it is loading.
    await bufferTo(video.currentTime + SHAKA_BUFFER_SECONDS, patience);
    video.currentTime = seekTo;
  }
  await bufferTo(time, patience);
  Object.assign(recording, { waits: [] }, seekTo !== undefined && { frames: [], seeks: [], holes: [] });
  video.play().catch((error) => recording.errors.push(String(error)));
}

window.recorder = {
  started,

  async prepare(player) {
    start = await players[player](video, {
      error: (message) => recording.errors.push(message),
      ad: (ad) => recording.ads.push(ad),
      async shown(wanted) {
        while (!hasShown(wanted)) await pause(100);
      },
    });
  },

  /** Plays to the time `until`, or to a clip's frame if the time cannot be known. */
  async play({ until, untilFrame, patience = PATIENCE_SECONDS, screenshots = [], seekTo, preload, ...options }) {
    video.requestVideoFrameCallback(onFrame);
    if (options.hls) recording.placed = watchAppends();
    Promise.resolve(start(options)).catch((error) => recording.errors.push(`${error} ${JSON.stringify(error)}`));
    let moved = { time: 0, at: performance.now() };
    while (recording.errors.length === 0 && performance.now() - moved.at < patience * 1000) {
      await pause(100);
      if (preload && video.played.length > 0) {
        await preloadTo(preload, seekTo, patience);
        preload = undefined;
        moved.at = performance.now();
      }
      if (video.currentTime !== moved.time) moved = { time: video.currentTime, at: performance.now() };
      if (!started()) continue;
      sample();
      if (untilFrame ? hasShown(untilFrame) : video.currentTime >= until) break;
      if (recording.frames.at(-1).time >= screenshots[0]) {
        screenshots.shift();
        await pauseAndPhotograph();
      }
    }
    video.pause();
    return structuredClone({ ...recording, reached: video.currentTime });
  },
};
