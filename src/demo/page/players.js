// The players that the page can start, each loaded when it is first chosen.

/**
 * @typedef {object} Playing
 * @property {() => void} stop
 * @property {() => number | undefined} time On the MPD's timeline, or in HLS the date in seconds. There is none in a guided pod.
 *
 * @typedef {object} Player
 * @property {string} name
 * @property {string[]} outputs Those in which it shows ads and they are counted, the best first.
 * @property {(video: HTMLVideoElement, url: string, report: (fault: string) => void) => Promise<Playing>} start
 *   Rejects if the player's code cannot be loaded. Each later fault goes to `report`, in words.
 */

const CDN = "https://cdn.jsdelivr.net/npm";
const isHls = (/** @type {string} */ url) => url.includes("/v1/hls/");
const dateSeconds = (/** @type {Date | null} */ date) => Number(date) / 1000;
const globals = /** @type {any} */ (window);

/** @type {Map<string, Promise<unknown>>} */
const scripts = new Map();
/** A browser remembers a module that failed to load, so each new try needs a URL of its own. */
let failedImports = 0;

/**
 * Loads a script once, or again if that failed.
 * @param {string} src
 * @param {string} integrity That of the npm release.
 */
function load(src, integrity) {
  const add = () =>
    new Promise((onload, reject) => {
      function onerror() {
        scripts.delete(src);
        reject(new Error(`${src} did not load`));
      }
      const attributes = { src, integrity, crossOrigin: "anonymous", onload, onerror };
      document.head.append(Object.assign(document.createElement("script"), attributes));
    });
  const loading = scripts.get(src) ?? add();
  scripts.set(src, loading);
  return loading;
}

/** @type {Player["start"]} */
async function dashJs(video, url, report) {
  if (!globals.dashjs) {
    const { src, integrity } = /** @type {HTMLScriptElement} */ (document.querySelector("#dash-js"));
    await load(src, integrity).catch(({ message }) => {
      throw new Error(`${message}. With no internet access, start the demo with --player-js dash.all.min.js`);
    });
  }
  const player = globals.dashjs.MediaPlayer().create();
  player.on("error", (/** @type {{ error: Error }} */ { error }) => report(error.message));
  player.initialize(video, url, true);
  return { stop: () => player.destroy(), time: () => video.currentTime };
}

/**
 * The compiled build's errors have a number and no message.
 * @param {{ code?: number, data?: unknown[], message?: string }} error
 */
function describeShakaError({ code, data = [], message }) {
  const codes = globals.shaka.util.Error.Code;
  const name = Object.keys(codes).find((name) => codes[name] === code);
  if (!name) return String(message);
  const details = data.slice(0, 2).filter((item) => typeof item === "string" || typeof item === "number");
  return `${name.toLowerCase().replaceAll("_", " ")} (error ${code}) ${details.join(" ")}`.trim();
}

/** @type {Player["start"]} */
async function shakaPlayer(video, url, report) {
  await load(
    `${CDN}/shaka-player@5.2.12/dist/shaka-player.compiled.js`,
    "sha384-dC+HTy8lAr0Y9PZngIX8OfKQQ3JnR04Xs2ut3jQ1jxUXT1TZ23BTbPbTjM2cj4H0",
  );
  globals.shaka.polyfill.installAll();
  const player = new globals.shaka.Player();
  player.addEventListener("error", (/** @type {CustomEvent} */ { detail }) => report(describeShakaError(detail)));
  await player.attach(video);
  video.autoplay = true;
  player.load(url).catch((/** @type {Error} */ error) => report(describeShakaError(error)));
  const time = () => (isHls(url) ? dateSeconds(player.getPlayheadTimeAsDate()) : video.currentTime);
  return { stop: () => player.destroy(), time: () => (player.getAssetUri() === url ? time() : undefined) };
}

/** @typedef {{ fatal: boolean, error: Error, response?: { code: number, url: string } }} HlsJsError */

/** @type {Player["start"]} */
async function hlsJs(video, url, report) {
  await load(
    `${CDN}/hls.js@1.7.5/dist/hls.min.js`,
    "sha384-OYXwUsBNRex9vwWB4Qxhv5BJQXmysScivKT6Q/AC3xiCOcczxtUcVMrTZ4DbM7M2",
  );
  const player = new globals.Hls();
  player.on(globals.Hls.Events.ERROR, (/** @type {string} */ _, /** @type {HlsJsError} */ { fatal, error, response }) => {
    // It asks for a missing segment for half a minute before it gives up.
    if (response && response.code >= 400) report(`${response.code} from ${response.url}`);
    else if (fatal) report(error.message);
  });
  video.autoplay = true;
  player.attachMedia(video);
  player.loadSource(url);
  const isInPod = () => Boolean(player.interstitialsManager?.playingItem?.event);
  return { stop: () => player.destroy(), time: () => (isInPod() ? undefined : dateSeconds(player.playingDate)) };
}

/** @type {Player["start"]} */
async function rxPlayer(video, url, report) {
  // It is published only as modules, which the CDN bundles.
  const src = `${CDN}/rx-player@4.5.0/+esm`;
  const { default: RxPlayer } = await import(`${src}#${failedImports}`).catch(() => {
    failedImports += 1;
    throw new Error(`${src} did not load`);
  });
  const player = new RxPlayer({ videoElement: video });
  player.addEventListener("error", (/** @type {Error} */ error) => report(error.message));
  player.loadVideo({ url, transport: "dash", autoPlay: true });
  return { stop: () => player.dispose(), time: () => video.currentTime };
}

/** @type {Player["start"]} */
async function videoJs(video, url, report) {
  await load(
    `${CDN}/video.js@8.24.1/dist/video.min.js`,
    "sha384-9LtdENn4aCK5YUSBEw9zQT/tT1eCah4K4BlWimkvqqCaURKD4rBN00ZHMe26ny2O",
  );
  // With none of its own controls, it needs no style sheet.
  globals.VIDEOJS_NO_DYNAMIC_STYLE = true;
  const player = globals.videojs(video, { autoplay: true, children: ["mediaLoader"] });
  player.on("error", () => report(player.error().message));
  // It asks for a missing segment for ever, and raises no error.
  player.on("xhr-hooks-ready", () =>
    player.tech(true).vhs.xhr.onResponse((/** @type {XMLHttpRequest & { uri: string }} */ { status, uri }) => {
      if (status >= 400) report(`${status} from ${uri}`);
    }),
  );
  player.src({ src: url, type: isHls(url) ? "application/x-mpegURL" : "application/dash+xml" });
  player.ready(() => (video.controls = true));
  // It counts time from the first segment that it was told of.
  const offset = () => {
    /** @type {{ start?: number, presentationTime?: number, programDateTime: number }[]} */
    const segments = player.tech(true).vhs?.playlists.media()?.segments ?? [];
    const placed = segments.find(({ start }) => start !== undefined);
    return placed ? (placed.presentationTime ?? placed.programDateTime / 1000) - Number(placed.start) : 0;
  };
  return { stop: () => player.dispose(), time: () => video.currentTime + offset() };
}

/** @type {Record<string, Player>} */
export const PLAYERS = {
  dashjs: { name: "dash.js", outputs: ["usual", "uniform"], start: dashJs },
  hlsjs: { name: "hls.js", outputs: ["hls", "interstitials"], start: hlsJs },
  shaka: { name: "Shaka Player", outputs: ["usual", "uniform", "guided", "svta", "hls", "interstitials"], start: shakaPlayer },
  rxplayer: { name: "RxPlayer", outputs: ["usual", "uniform"], start: rxPlayer },
  videojs: { name: "video.js", outputs: ["uniform", "hls"], start: videoJs },
};
