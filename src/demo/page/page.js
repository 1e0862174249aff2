// Plays one stream for two viewers, and shows each one's Periods and beacons.

/**
 * @typedef {{ id: string, clip: string, start: number, end: number }} Period
 * @typedef {{ ad: string, event: string, at: string }} Beacon
 */

/** @type {Record<string, string>} */
const TITLES = {
  programme: "Programme",
  slate: "Slate",
  coffee: "Early Bird",
  bikes: "Freewheel",
  travel: "Blue Yonder",
  radio: "Night Owl FM",
};
/** @type {Record<string, string>} */
const EVENT_LABELS = { firstQuartile: "25%", midpoint: "50%", thirdQuartile: "75%" };
/** The seconds of a live timeline drawn on each side of the playhead. */
const LIVE_SPAN = { behind: 45, ahead: 12 };
const POLL_MS = 1000;

const { dashjs } = /** @type {{ dashjs?: typeof import("dashjs") }} */ (/** @type {unknown} */ (window));

/**
 * @param {ParentNode} parent
 * @param {string} selector
 */
const find = (parent, selector) => /** @type {HTMLElement} */ (parent.querySelector(selector));

/**
 * @param {string} tag
 * @param {string} text
 */
const create = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

/** @param {string | null} duration An xs:duration of less than a month. */
function seconds(duration) {
  /** @type {Record<string, number>} */
  const units = { D: 86400, H: 3600, M: 60, S: 1 };
  const parts = [...(duration ?? "").matchAll(/([\d.]+)([DHMS])/g)];
  return parts.reduce((sum, [, count, unit]) => sum + Number(count) * units[unit], 0);
}

/**
 * How far a Period's first track is listed, which is where the last live Period ends for now.
 * @param {Element} period
 */
function listedSeconds(period) {
  const template = find(period, "SegmentTemplate");
  let ticks = 0;
  for (const entry of template.querySelectorAll("S")) {
    const count = 1 + Number(entry.getAttribute("r"));
    ticks = Number(entry.getAttribute("t") ?? ticks) + count * Number(entry.getAttribute("d"));
  }
  return (ticks - Number(template.getAttribute("presentationTimeOffset"))) / Number(template.getAttribute("timescale"));
}

/**
 * @param {string} mpd
 * @returns {Period[]}
 */
function readPeriods(mpd) {
  return [...new DOMParser().parseFromString(mpd, "application/xml").querySelectorAll("Period")].map((period) => {
    const start = seconds(period.getAttribute("start"));
    const end = start + (seconds(period.getAttribute("duration")) || listedSeconds(period));
    // A tracked ad's BaseURL is the proxy's, so it is known by its UniversalAdId.
    const asset = period.querySelector("AssetIdentifier")?.getAttribute("value");
    const names = `${asset} ${find(period, "BaseURL").textContent}`;
    return { id: period.id, clip: Object.keys(TITLES).find((clip) => names.includes(clip)) ?? "slate", start, end };
  });
}

/**
 * @param {HTMLElement} view
 * @param {Period[]} periods
 * @param {number} time
 * @param {boolean} live
 */
function drawTimeline(view, periods, time, live) {
  const [from, to] = live ? [time - LIVE_SPAN.behind, time + LIVE_SPAN.ahead] : [0, periods.at(-1)?.end ?? 1];
  const percent = (/** @type {number} */ at) => 100 * Math.min(1, Math.max(0, (at - from) / (to - from)));
  const blocks = periods.map(({ clip, start, end }) => {
    const block = create("div", TITLES[clip]);
    block.dataset.clip = clip;
    block.style.left = `${percent(start)}%`;
    block.style.width = `${percent(end) - percent(start)}%`;
    return block;
  });
  find(view, ".periods").replaceChildren(...blocks);
  find(view, ".playhead").style.left = `${percent(time)}%`;

  const current = periods.find(({ start, end }) => start <= time && time < end);
  if (current) {
    const label = find(view, ".playing");
    label.textContent = TITLES[current.clip];
    label.dataset.clip = current.clip;
    label.title = `Period ${current.id}`;
  }
}

/**
 * One row for each showing of an ad, newest first.
 * @param {HTMLElement} view
 * @param {Beacon[]} beacons
 */
function drawBeacons(view, beacons) {
  /** @type {Beacon[][]} */
  const showings = [];
  for (const beacon of beacons) {
    const showing = showings.find(([first]) => first.ad === beacon.ad);
    if (showing?.every(({ event }) => event !== beacon.event)) showing.push(beacon);
    else showings.unshift([beacon]);
  }
  const rows = showings.map((showing) => {
    const row = create("li", "");
    row.dataset.clip = showing[0].ad;
    row.append(
      create("b", TITLES[showing[0].ad]),
      ...showing.map(({ event, at }) => Object.assign(create("span", EVENT_LABELS[event] ?? event), { title: at })),
    );
    return row;
  });
  find(view, ".beacons").replaceChildren(...rows);
}

/** @param {string} url */
async function get(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`${response.status} from ${url}`);
  return response;
}

/**
 * Starts a new session in a new panel.
 * @param {import("dashjs").MediaPlayerClass} player
 * @param {string} channel
 * @param {number} viewer
 * @returns {() => void} A function that ends it.
 */
function watch(player, channel, viewer) {
  const template = /** @type {HTMLTemplateElement} */ (find(document, "template"));
  const view = find(document.importNode(template.content, true), ".viewer");
  const video = /** @type {HTMLVideoElement} */ (find(view, "video"));
  const session = crypto.randomUUID();
  const proxy = document.documentElement.dataset.proxy;
  const url = `${proxy}/v1/dash/${channel}/index.mpd?session=${session}&ads.viewer=${viewer}`;
  find(view, "h2").textContent = `Viewer ${"AB"[viewer]}`;
  find(view, ".mpd").setAttribute("href", url);
  find(document, "main").append(view);
  player.initialize(video, url, true);

  /** @type {Period[]} */
  let periods = [];
  async function poll() {
    try {
      periods = readPeriods(await (await get(url)).text());
      drawBeacons(view, await (await get(`beacons?session=${session}`)).json());
      find(view, ".error").textContent = "";
    } catch (error) {
      find(view, ".error").textContent = `Is the demo still running? ${error}`;
    }
  }
  poll();
  const timers = [
    setInterval(poll, POLL_MS),
    setInterval(() => drawTimeline(view, periods, video.currentTime, channel === "live"), 100),
  ];
  return () => {
    timers.forEach(clearInterval);
    player.destroy();
    view.remove();
  };
}

/** @type {(() => void)[]} */
let stops = [];

function showChannel() {
  const channel = location.hash === "#vod" ? "vod" : "live";
  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", String(link.getAttribute("href") === `#${channel}`));
  }
  stops.forEach((stop) => stop());
  if (dashjs) stops = [0, 1].map((viewer) => watch(dashjs.MediaPlayer().create(), channel, viewer));
  else find(document, "#no-player").hidden = false;
}

addEventListener("hashchange", showChannel);
showChannel();
