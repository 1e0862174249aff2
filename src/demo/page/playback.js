// Runs a player, and says in words what keeps it from playing.

/** The clips' codecs. Without one of them, a player may play the other track alone and say nothing. */
const CODECS = { "H.264": 'video/mp4; codecs="avc1.4d401e"', AAC: 'audio/mp4; codecs="mp4a.40.2"' };
/** Longer than any of the players takes to give up on a segment and name it. */
const STALL_SECONDS = 15;

function missingCodecs() {
  const source = window.MediaSource ?? /** @type {any} */ (window).ManagedMediaSource;
  return Object.entries(CODECS).flatMap(([name, type]) => (source?.isTypeSupported(type) ? [] : [name]));
}

/**
 * @param {import("./players.js").Player} player
 * @param {HTMLVideoElement} video
 * @param {string} url
 * @param {(fault: string) => void} show Is given the first error, or else a stall, and "" once the stall ends.
 * @returns {import("./players.js").Playing}
 */
export function play(player, video, url, show) {
  /** Later errors mostly follow from the first. */
  let error = "";
  function report(/** @type {string} */ fault) {
    error ||= `${player.name}: ${fault}`;
    show(error);
  }

  const missing = missingCodecs();
  if (missing.length > 0) {
    report(`this browser cannot play ${missing.join(" or ")}, which the demo's clips need.`);
    return { stop() {}, time: () => 0 };
  }

  video.addEventListener("error", () => report(`the browser cannot play the media. ${video.error?.message ?? ""}`));
  /** @type {import("./players.js").Playing | undefined} */
  let playing;
  const started = player.start(video, url, report).then(
    (result) => (playing = result),
    ({ message }) => report(message),
  );

  let moved = { to: video.currentTime, at: performance.now() };
  function checkForStall() {
    // A video with no picture yet is paused too, but not by its viewer.
    const isAtRest = video.ended || (video.paused && video.readyState >= video.HAVE_CURRENT_DATA);
    if (isAtRest || video.currentTime !== moved.to) moved = { to: video.currentTime, at: performance.now() };
    const isStalled = performance.now() - moved.at > STALL_SECONDS * 1000;
    show(error || (isStalled ? `${player.name}: the picture has not moved for ${STALL_SECONDS} seconds.` : ""));
  }
  const timer = setInterval(checkForStall, 1000);

  return {
    stop() {
      clearInterval(timer);
      started.then(() => playing?.stop());
    },
    time: () => (playing ? playing.time() : 0),
  };
}
