// The players that the page can start, each loaded when it is first chosen.

/**
 * @typedef {object} Playing
 * @property {() => void} stop
 * @property {() => number | undefined} time On the MPD's timeline. There is none in a guided pod.
 *
 * @typedef {object} Player
 * @property {string} name
 * @property {string[]} outputs Those in which it shows ads and they are counted, the best first.
 * @property {(video: HTMLVideoElement, url: string) => Promise<Playing>} start
 */

const CDN = "https://cdn.jsdelivr.net/npm";
const globals = /** @type {any} */ (window);

/** @type {Map<string, Promise<unknown>>} */
const scripts = new Map();

/**
 * @param {string} path
 * @param {string} integrity That of the npm release.
 */
function load(path, integrity) {
  const add = () =>
    new Promise((onload, reject) => {
      const onerror = () => reject(new Error(`${CDN}/${path} did not load`));
      const attributes = { src: `${CDN}/${path}`, integrity, crossOrigin: "anonymous", onload, onerror };
      document.head.append(Object.assign(document.createElement("script"), attributes));
    });
  if (!scripts.has(path)) scripts.set(path, add());
  return scripts.get(path);
}

/** @type {Player["start"]} */
async function dashJs(video, url) {
  if (!globals.dashjs) {
    throw new Error("dash.js did not load. With no internet access, start the demo with --player-js dash.all.min.js");
  }
  const player = globals.dashjs.MediaPlayer().create();
  player.initialize(video, url, true);
  return { stop: () => player.destroy(), time: () => video.currentTime };
}

/** @type {Player["start"]} */
async function shakaPlayer(video, url) {
  await load(
    "shaka-player@5.2.12/dist/shaka-player.compiled.js",
    "sha384-dC+HTy8lAr0Y9PZngIX8OfKQQ3JnR04Xs2ut3jQ1jxUXT1TZ23BTbPbTjM2cj4H0",
  );
  globals.shaka.polyfill.installAll();
  const player = new globals.shaka.Player();
  await player.attach(video);
  video.autoplay = true;
  await player.load(url);
  return { stop: () => player.destroy(), time: () => (player.getAssetUri() === url ? video.currentTime : undefined) };
}

/** @type {Player["start"]} */
async function rxPlayer(video, url) {
  // It is published only as modules, which the CDN bundles.
  const { default: RxPlayer } = await import(`${CDN}/rx-player@4.5.0/+esm`);
  const player = new RxPlayer({ videoElement: video });
  player.loadVideo({ url, transport: "dash", autoPlay: true });
  return { stop: () => player.dispose(), time: () => video.currentTime };
}

/** @type {Player["start"]} */
async function videoJs(video, url) {
  await load(
    "video.js@8.24.1/dist/video.min.js",
    "sha384-9LtdENn4aCK5YUSBEw9zQT/tT1eCah4K4BlWimkvqqCaURKD4rBN00ZHMe26ny2O",
  );
  // With none of its own controls, it needs no style sheet.
  globals.VIDEOJS_NO_DYNAMIC_STYLE = true;
  const player = globals.videojs(video, { autoplay: true, children: ["mediaLoader"] });
  player.src({ src: url, type: "application/dash+xml" });
  player.ready(() => (video.controls = true));
  // It counts time from the first segment that it was told of.
  const offset = () => {
    /** @type {{ start?: number, presentationTime: number }[]} */
    const segments = player.tech(true).vhs?.playlists.media()?.segments ?? [];
    const placed = segments.find(({ start }) => start !== undefined);
    return placed ? placed.presentationTime - Number(placed.start) : 0;
  };
  return { stop: () => player.dispose(), time: () => video.currentTime + offset() };
}

/** @type {Record<string, Player>} */
export const PLAYERS = {
  dashjs: { name: "dash.js", outputs: ["usual", "uniform"], start: dashJs },
  shaka: { name: "Shaka Player", outputs: ["usual", "uniform", "guided", "svta"], start: shakaPlayer },
  rxplayer: { name: "RxPlayer", outputs: ["usual", "uniform"], start: rxPlayer },
  videojs: { name: "video.js", outputs: ["uniform"], start: videoJs },
};
