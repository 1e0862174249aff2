// Starts each player with its default settings, apart from what a test asks for.
/* global dashjs, Hls, shaka, videojs */

export function loadScript(src) {
  return new Promise((onload, onerror) => {
    document.head.append(Object.assign(document.createElement("script"), { src, onload, onerror }));
  });
}

const base64url = (hex) =>
  btoa(hex.replace(/../g, (byte) => String.fromCharCode(parseInt(byte, 16))))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");

/** A request for the MPD as an app would send it: with the last of `renewals` whose time has come. */
function renewed(url, video, renewals) {
  const renewal = renewals.findLast(({ at }) => video.played.length > 0 && at <= video.currentTime);
  const next = new URL(url);
  for (const [name, value] of new URLSearchParams(renewal?.query)) next.searchParams.set(name, value);
  return next.href;
}

async function dashJs(video, report) {
  await loadScript("/node_modules/dashjs/dist/modern/umd/dash.all.min.js");
  const player = dashjs.MediaPlayer().create();
  player.on("error", ({ error }) => report.error(`${error.code}: ${error.message}`));
  return ({ url, clearKey, language, subtitles, cmcd, renewals }) => {
    player.initialize(video, undefined, true);
    if (cmcd) player.updateSettings({ streaming: { cmcd: { enabled: true } } });
    if (renewals) {
      player.addRequestInterceptor(async (request) => {
        if (request.customData.request.type === "MPD") request.url = renewed(request.url, video, renewals);
        return request;
      });
    }
    if (clearKey) {
      const clearkeys = { [base64url(clearKey.id)]: base64url(clearKey.key) };
      player.setProtectionData({ "org.w3.clearkey": { clearkeys } });
    }
    if (language) player.setInitialMediaSettingsFor("audio", { lang: language });
    if (subtitles) player.setInitialMediaSettingsFor("text", { lang: subtitles });
    player.attachSource(url);
  };
}

export function newHlsJs(config, reportError) {
  // It would take a starved CPU for a stall, and seek.
  const player = new Hls({ highBufferWatchdogPeriod: 60, ...config });
  player.on(Hls.Events.ERROR, (_, { details, error }) => {
    // The recorder sees stalls and jumps for itself, and a load is aborted only by the player.
    if (!/^(buffer(Stalled|Nudge|SeekOver)|aborted)/.test(details)) reportError(`${details}: ${error.message}`);
  });
  return player;
}

async function hlsJs(video, report) {
  await loadScript("/node_modules/hls.js/dist/hls.min.js");
  return async ({ url, clearKey, subtitles, changeRungAt }) => {
    const licence = clearKey && { keys: [{ kty: "oct", kid: base64url(clearKey.id), k: base64url(clearKey.key) }] };
    const config = {
      ...(subtitles && { subtitlePreference: { lang: subtitles } }),
      ...(licence && {
        emeEnabled: true,
        requireKeySystemAccessOnStart: true,
        drmSystems: { "org.w3.clearkey": { licenseUrl: `data:application/json,${JSON.stringify(licence)}` } },
      }),
    };
    const player = newHlsJs(config, report.error);
    if (changeRungAt) player.on(Hls.Events.MANIFEST_PARSED, () => (player.loadLevel = player.startLevel = 0));
    player.attachMedia(video);
    player.loadSource(url);
    await video.play();
    if (changeRungAt) await report.shown(changeRungAt).then(() => (player.loadLevel = 1));
  };
}

async function shakaPlayer(video, report) {
  await loadScript("/node_modules/shaka-player/dist/shaka-player.compiled.js");
  shaka.polyfill.installAll();
  const player = new shaka.Player();
  await player.attach(video);
  player.addEventListener("error", ({ detail }) => report.error(`${detail.code}: ${JSON.stringify(detail.data)}`));
  // It would take a starved CPU for a stall, and seek. A real stall now lasts until the test gives up.
  player.configure("streaming.stallEnabled", false);
  return async ({ url, hls, clearKey, language, subtitles, lowLatency, mediaTailor, cmcd, renewals, changeRungAt }) => {
    if (cmcd) player.configure("cmcd", { enabled: true, version: 2 });
    if (renewals) {
      player.getNetworkingEngine().registerRequestFilter((type, request) => {
        if (type !== shaka.net.NetworkingEngine.RequestType.MANIFEST) return;
        request.uris = request.uris.map((uri) => renewed(uri, video, renewals));
      });
    }
    if (clearKey) player.configure("drm.clearKeys", { [clearKey.id]: clearKey.key });
    if (language) player.configure("preferredAudio", [{ language }]);
    if (subtitles) player.configure("streaming.bufferingGoal", 60);
    if (lowLatency) player.configure("streaming.lowLatencyMode", true);
    if (changeRungAt) player.configure("abr.restrictions.maxWidth", 1);
    await player.load(mediaTailor ? await startMediaTailorSession(player, url, mediaTailor, report) : url);
    if (subtitles && !hls) await allVideoBuffered(player, video);
    if (subtitles) player.selectTextTrack(player.getTextTracks().find((track) => track.language === subtitles));
    await video.play();
    if (!changeRungAt) return;
    await report.shown(changeRungAt);
    player.configure("abr.enabled", false);
    player.selectVariantTrack(player.getVariantTracks().find((track) => !track.active));
  };
}

// Shaka Player 5.2.12 gives its text engine the offset of whichever Period it last appended video for.
// No MPD can keep it out of that race, so subtitles go on once all the video is in.
async function allVideoBuffered(player, video) {
  while (!(player.getBufferedInfo().video.at(-1)?.end > video.duration - 0.5)) {
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
}

function startMediaTailorSession(player, url, adsParams, report) {
  const manager = player.getAdManager();
  const container = () => document.body.appendChild(document.createElement("div"));
  manager.setContainers(container(), container());
  manager.addEventListener("ad-started", ({ ad }) => report.ad({ duration: ad.getDuration() }));
  return manager.requestMediaTailorStream(url, { adsParams });
}

async function rxPlayer(video, report) {
  const { default: RxPlayer } = await import("/rx-player.js");
  const player = new RxPlayer({ videoElement: video });
  player.addEventListener("error", (error) => report.error(String(error)));
  return ({ url }) => player.loadVideo({ url, transport: "dash", autoPlay: true });
}

async function videoJs(video, report) {
  await loadScript("/node_modules/video.js/dist/video.min.js");
  // With no style sheet, its other children would show as text.
  const player = videojs(video, { autoplay: true, children: ["mediaLoader"], html5: { nativeTextTracks: true } });
  player.on("error", () => report.error(player.error().message));
  return async ({ url, hls, subtitles, changeRungAt }) => {
    player.textTracks().on("addtrack", ({ track }) => {
      if (track.language === subtitles) setTimeout(() => (track.mode = "showing"));
    });
    player.src({ src: url, type: hls ? "application/x-mpegURL" : "application/dash+xml" });
    if (!changeRungAt) return;
    // Its own way to change rung empties the buffer and seeks. This is the way of its adaptive logic.
    let rung = 0;
    const byBandwidth = (a, b) => a.attributes.BANDWIDTH - b.attributes.BANDWIDTH;
    player.on("xhr-hooks-ready", () => {
      const { vhs } = player.tech(true);
      vhs.selectPlaylist = () => vhs.playlists.main.playlists.toSorted(byBandwidth)[rung];
    });
    await report.shown(changeRungAt);
    rung = 1;
  };
}

export const players = { "dash.js": dashJs, "hls.js": hlsJs, Shaka: shakaPlayer, RxPlayer: rxPlayer, "video.js": videoJs };
