// Records the pictures of a guided stream, whose pods have timelines and perhaps a video element of their own.
/* global shaka */
import { readBarCode } from "./bar-code.js";
import { loadScript, newHlsJs } from "./players.js";

/** A picture that has not changed for this long is frozen, not slow. */
const PATIENCE_MS = 20_000;
const FPS = 25;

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
    frame.second = frame.frame / FPS;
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

const report = (what) => recording.errors.push(what);
window.addEventListener("error", ({ message }) => report(`uncaught: ${message}`));
window.addEventListener("unhandledrejection", ({ reason }) => {
  // The player starts and pauses its elements without waiting, at any change of source.
  if (reason?.name !== "AbortError") report(`uncaught: ${reason} ${JSON.stringify(reason)}`);
});

/** Each gives a function that loads a URL. With `secondElement`, pods play in a video element of their own. */
const players = {
  async Shaka({ secondElement }) {
    await loadScript("/node_modules/shaka-player/dist/shaka-player.compiled.js");
    shaka.polyfill.installAll();
    const player = new shaka.Player();
    player.addEventListener("error", ({ detail }) => report(`${detail.code}: ${detail.stack ?? JSON.stringify(detail.data)}`));
    player.getAdManager().addEventListener("ad-error", ({ originalEvent }) => report(`ad-error ${originalEvent?.code}`));
    // It would take a starved CPU for a stall, and seek.
    player.configure("streaming.stallEnabled", false);
    await player.attach(video);
    if (secondElement) {
      const container = () => document.body.appendChild(document.createElement("div"));
      const ads = container();
      new MutationObserver(() => ads.querySelectorAll("video").forEach(watch)).observe(ads, { childList: true });
      player.getAdManager().setContainers(ads, container());
    }
    return (url) => player.load(url);
  },

  async "hls.js"() {
    await loadScript("/node_modules/hls.js/dist/hls.min.js");
    const player = newHlsJs({}, report);
    player.attachMedia(video);
    return async (url) => player.loadSource(url);
  },
};
let load;

window.recorder = {
  async prepare({ player = "Shaka", ...options }) {
    load = await players[player](options);
    watch(video);
  },

  /** Plays until a picture of `until.clip` has reached `until.value`: by its `time`, or its clip's own `second`. */
  async play({ url, until }) {
    movedAt = performance.now();
    load(url)
      .then(() => video.play())
      .catch((error) => error.name !== "AbortError" && report(`${error} ${JSON.stringify(error)}`));
    const isDone = () => recording.frames.some((frame) => frame.clip === until.clip && frame[until.measure] >= until.value);
    while (recording.errors.length === 0 && !isDone()) {
      if (performance.now() - movedAt > PATIENCE_MS) report("froze");
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
    return structuredClone(recording);
  },
};
