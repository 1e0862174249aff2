// Plays a conditioned creative. It is short and has one Period, so it is buffered whole.
import { titleOf } from "./creatives.js";
import { closeButton, showDialog } from "./dialog.js";
import { element } from "./dom.js";

/** Five minutes at this rate fit in a browser's buffer. */
const MOST_BANDWIDTH = 2_500_000;

/** @typedef {{type: string, bandwidth: number, files: string[]}} Track */

/**
 * The page's policy forbids DOMParser.
 * @param {string} url
 * @returns {Promise<Document>}
 */
function fetchXml(url) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("GET", url);
    request.overrideMimeType("text/xml");
    request.onloadend = () => (request.responseXML ? resolve(request.responseXML) : reject(new Error("its MPD cannot be read")));
    request.send();
  });
}

/** @type {(mpd: Document, kind: string) => Track[]} */
function tracksOf(mpd, kind) {
  return [...mpd.querySelectorAll(`AdaptationSet[contentType="${kind}"]`)].flatMap((set) => {
    const count = [...set.querySelectorAll("S")].reduce((sum, run) => sum + 1 + Number(run.getAttribute("r")), 0);
    return [...set.querySelectorAll("Representation")].map((track) => ({
      type: `${kind}/mp4; codecs="${track.getAttribute("codecs")}"`,
      bandwidth: Number(track.getAttribute("bandwidth")),
      files: [`${track.id}-0.mp4`, ...Array.from({ length: count }, (_, index) => `${track.id}-${index + 1}.m4s`)],
    }));
  });
}

/**
 * The best that the browser can decode and hold.
 * @param {Track[]} tracks
 */
function pick(tracks) {
  const playable = tracks.filter(({ type }) => MediaSource.isTypeSupported(type)).sort((a, b) => b.bandwidth - a.bandwidth);
  if (!playable.length) throw new Error(`this browser cannot decode ${tracks[0].type}`);
  return playable.find(({ bandwidth }) => bandwidth <= MOST_BANDWIDTH) ?? playable[playable.length - 1];
}

/** @type {(target: EventTarget, name: string) => Promise<Event>} */
const next = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

/** @type {(video: HTMLVideoElement, folder: string) => Promise<void>} */
async function load(video, folder) {
  if (!window.MediaSource) throw new Error("this browser has no Media Source Extensions");
  const mpd = await fetchXml(`${folder}index.mpd`);
  const tracks = [tracksOf(mpd, "video"), tracksOf(mpd, "audio")].filter((all) => all.length).map(pick);
  const source = new MediaSource();
  video.src = URL.createObjectURL(source);
  await next(source, "sourceopen");
  URL.revokeObjectURL(video.src);
  const buffers = tracks.map(({ type }) => source.addSourceBuffer(type));
  const filling = buffers.map(async (buffer, index) => {
    for (const file of tracks[index].files) {
      const response = await fetch(folder + file);
      if (!response.ok) throw new Error(`${file} was answered with ${response.status}`);
      buffer.appendBuffer(await response.arrayBuffer());
      await next(buffer, "updateend");
    }
  });
  await Promise.all(filling);
  source.endOfStream();
}

/** @param {import("./api.js").Creative} creative */
export async function watch(creative) {
  const video = Object.assign(document.createElement("video"), { controls: true, autoplay: true, playsInline: true });
  const error = Object.assign(element("p.error"), { role: "alert" });
  /** @param {{message: string} | null} cause */
  const fail = (cause) => error.replaceChildren(`It cannot be played: ${cause?.message || "the browser gives no cause"}.`);
  video.addEventListener("error", () => fail(video.error));
  load(video, `v1/creative/${creative.key}/`).catch(fail);
  await showDialog(titleOf(creative), element("div", video, error, element("div.buttons", closeButton("Close"))));
  // Ends the sound, and the loading.
  video.autoplay = false;
  video.removeAttribute("src");
  video.load();
  return "";
}
