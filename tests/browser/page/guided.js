// Records the pictures of a guided stream, whose pods have timelines and perhaps a video element of their own.
/* global shaka */
import { readBarCode } from "./bar-code.js";

/** A picture that has not changed for this long is frozen, not slow. */
const PATIENCE_MS = 20_000;

const video = document.querySelector("video");
const recording = { frames: [], errors: [] };
const watched = new WeakSet();
let movedAt;

/** A player that loads new media can lose a callback, so each load asks anew. */
function watch(element) {
  if (watched.has(element)) return;
  watched.add(element);
  let request;
  let sinceLoad = [];
  function onFrame() {
    request = element.requestVideoFrameCallback(onFrame);
    // Frames shown while the player finds its place, or behind a pod, are not playback.
    if (element.paused || element.seeking || element.readyState < element.HAVE_CURRENT_DATA) return;
    const picture = new VideoFrame(element);
    const frame = { time: picture.timestamp / 1e6, ...readBarCode(picture) };
    recording.frames.push(frame);
    sinceLoad.push(frame);
    picture.close();
    movedAt = performance.now();
  }
  element.addEventListener("emptied", () => (sinceLoad = []));
  // On a busy machine, media can start from its first frame just before the player seeks to its place.
  element.addEventListener("seeking", () => {
    if (sinceLoad.every(({ time }) => time < 0.5)) {
      recording.frames = recording.frames.filter((frame) => !sinceLoad.includes(frame));
    }
  });
  element.addEventListener("loadeddata", () => {
    element.cancelVideoFrameCallback(request);
    request = element.requestVideoFrameCallback(onFrame);
  });
}

shaka.polyfill.installAll();
const player = new shaka.Player();
const report = (what) => recording.errors.push(what);
player.addEventListener("error", ({ detail }) => report(`${detail.code}: ${JSON.stringify(detail.data)}`));
player.getAdManager().addEventListener("ad-error", ({ originalEvent }) => report(`ad-error ${originalEvent?.code}`));
window.addEventListener("error", ({ message }) => report(`uncaught: ${message}`));
window.addEventListener("unhandledrejection", ({ reason }) => {
  // The player starts and pauses its elements without waiting, at any change of source.
  if (reason?.name !== "AbortError") report(`uncaught: ${reason} ${JSON.stringify(reason)}`);
});
// It would take a starved CPU for a stall, and seek.
player.configure("streaming.stallEnabled", false);

window.recorder = {
  /** With `secondElement`, pods play in a video element of their own. */
  async prepare({ secondElement }) {
    await player.attach(video);
    watch(video);
    if (!secondElement) return;
    const container = () => document.body.appendChild(document.createElement("div"));
    const ads = container();
    new MutationObserver(() => ads.querySelectorAll("video").forEach(watch)).observe(ads, { childList: true });
    player.getAdManager().setContainers(ads, container());
  },

  /** Plays until a picture of clip `until.clip` is `until.time` seconds into its timeline. */
  async play({ url, until }) {
    movedAt = performance.now();
    player
      .load(url)
      .then(() => video.play())
      .catch((error) => error.name !== "AbortError" && report(`${error} ${JSON.stringify(error)}`));
    const isDone = () => recording.frames.some(({ clip, time }) => clip === until.clip && time >= until.time);
    while (recording.errors.length === 0 && !isDone()) {
      if (performance.now() - movedAt > PATIENCE_MS) report("froze");
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
    return structuredClone(recording);
  },
};
