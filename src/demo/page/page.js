// Plays one stream for two viewers, and shows each one's Periods and beacons.

import { play } from "./playback.js";
import { PLAYERS } from "./players.js";
import { firstVariant, readPlaylist } from "./playlist.js";

/**
 * @typedef {{ id: string, clip: string, start: number, end: number }} Period
 * @typedef {{ stream: string, player: string, output: string, audience: string }} Choice
 * @typedef {{ ad: string, event: string, at: string }} Beacon
 */

/** @type {Record<string, string>} */
const TITLES = {
  programme: "Programme",
  slate: "Slate",
  pod: "Guided break",
  coffee: "coffee.example",
  bikes: "bikes.example",
  travel: "travel.example",
  radio: "radio.example",
};
/** @type {Record<string, string>} */
const EVENT_LABELS = { firstQuartile: "25%", midpoint: "50%", thirdQuartile: "75%" };
/** The seconds of a live timeline drawn on each side of the playhead. */
const LIVE_SPAN = { behind: 45, ahead: 12 };
const POLL_MS = 1000;

/** @type {Record<string, { name: string }>} */
const STREAMS = { live: { name: "Live" }, vod: { name: "On demand" } };
/** @type {Record<string, { name: string, mpd: string, about: string }>} */
const AUDIENCES = {
  ads: { name: "Ad-supported", mpd: "index.mpd?ads.tier=free", about: "No rule matches, so each break is filled." },
  subscriber: {
    name: "Subscriber",
    mpd: "index.mpd?ads.tier=premium",
    about: "The rule “subscribers” leaves each break alone, and asks no ad server.",
  },
  abroad: {
    name: "Out of region",
    mpd: "regional.mpd?ads.country=FR",
    about: "The blackout “out of region” puts slate in place of the programme.",
  },
};
/** @type {Record<string, { name: string, query: string, about: string, isHls?: boolean }>} */
const OUTPUTS = {
  usual: { name: "Usual", query: "", about: "Each ad is a Period of the viewer's MPD, with its own ladder." },
  uniform: {
    name: "Uniform",
    query: "&splice.uniform=1",
    about: "Each ad is a Period with the content's Adaptation Sets and Representation ids.",
  },
  guided: {
    name: "Guided",
    query: "&splice.guided=1",
    about: "The content is not cut. The player asks for each pod as it comes near.",
  },
  svta: {
    name: "SVTA",
    query: "&splice.svta=1",
    about: "Each ad is a Period with SVTA 2053 signalling, from which the player sends the beacons.",
  },
  hls: { name: "HLS", query: "", isHls: true, about: "Each ad stands between discontinuities in the viewer's playlists." },
  interstitials: {
    name: "Interstitials",
    query: "&splice.guided=1",
    isHls: true,
    about: "The HLS playlists are not cut. Each break is a date range, whose ads the player asks for.",
  },
};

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

/** @param {string} url */
const clipAt = (url) => Object.keys(TITLES).find((name) => url.includes(`/${name}/`)) ?? "slate";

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
 * An inserted break takes none of the content's time, and is drawn as a thin mark.
 * @param {Element} period
 * @param {number} periodStart
 * @returns {Period[]}
 */
function readGuidedBreaks(period, periodStart) {
  return [...period.querySelectorAll("EventStream[schemeIdUri*=alternativeMPD] Event")].map((event) => {
    const timescale = Number(event.parentElement?.getAttribute("timescale"));
    const start = periodStart + Number(event.getAttribute("presentationTime")) / timescale;
    const length = Number(event.getAttribute("duration")) / timescale || 0.4;
    return { id: `Period ${period.id}`, clip: "pod", start, end: start + length };
  });
}

/**
 * @param {string} mpd
 * @returns {Period[]}
 */
function readPeriods(mpd) {
  return [...new DOMParser().parseFromString(mpd, "application/xml").querySelectorAll("Period")].flatMap((period) => {
    const start = seconds(period.getAttribute("start"));
    const end = start + (seconds(period.getAttribute("duration")) || listedSeconds(period));
    // A tracked ad's URLs are the proxy's, so it is known by its UniversalAdId.
    const asset = period.querySelector("AssetIdentifier")?.getAttribute("value");
    const url = period.querySelector("BaseURL")?.textContent ?? find(period, "SegmentTemplate").getAttribute("media");
    const clip = Object.keys(TITLES).find((name) => asset === `dashsplice-demo ${name}`) ?? clipAt(url ?? "");
    return [{ id: `Period ${period.id}`, clip, start, end }, ...readGuidedBreaks(period, start)];
  });
}

/**
 * @param {HTMLElement} view
 * @param {Period[]} periods
 * @param {number} time
 * @param {{ live: boolean, inPod: boolean }} state
 */
function drawTimeline(view, periods, time, { live, inPod }) {
  const last = Math.max(1, ...periods.map(({ end }) => end));
  const [from, to] = live ? [time - LIVE_SPAN.behind, time + LIVE_SPAN.ahead] : [periods[0]?.start ?? 0, last];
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

  const isCurrent = (/** @type {Period} */ { clip, start, end }) =>
    inPod ? clip === "pod" : clip !== "pod" && start <= time && time < end;
  const current = periods.find(isCurrent);
  if (current) {
    const label = find(view, ".playing");
    label.textContent = TITLES[current.clip];
    label.dataset.clip = current.clip;
    label.title = current.id;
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

/** @param {string} url */
const getText = async (url) => (await get(url)).text();

/** @param {string} url That of a multivariant playlist. */
const getStretches = async (url) => readPlaylist(await getText(firstVariant(await getText(url), url)), clipAt);

/**
 * Leaves text that has not changed, so that a screen reader says it once.
 * @param {HTMLElement} alert
 * @param {string} text
 */
function announce(alert, text) {
  if (alert.textContent !== text) alert.textContent = text;
}

/** @type {{ view: HTMLElement, stop: () => void }[]} */
const panels = [];

/**
 * Starts a new session in a new panel, in place of the viewer's last.
 * @param {Choice} choice
 * @param {number} viewer
 */
function watch(choice, viewer) {
  const { stream, player, output, audience } = choice;
  const template = /** @type {HTMLTemplateElement} */ (find(document, "template"));
  const view = find(document.importNode(template.content, true), ".viewer");
  const video = /** @type {HTMLVideoElement} */ (find(view, "video"));
  const session = crypto.randomUUID();
  const proxy = document.documentElement.dataset.proxy;
  const query = `session=${session}&ads.viewer=${viewer}${OUTPUTS[output].query}`;
  const { isHls } = OUTPUTS[output];
  const path = `${stream}/${AUDIENCES[audience].mpd}&${query}`;
  const url = isHls ? `${proxy}/v1/hls/${path.replace(".mpd", ".m3u8")}` : `${proxy}/v1/dash/${path}`;
  find(view, "h2").textContent = `Viewer ${"AB"[viewer]}`;
  Object.assign(find(view, ".mpd"), { href: url, textContent: isHls ? "Playlist" : "MPD" });
  find(view, "h3").textContent = isHls ? "Playlist" : "Periods";

  const former = panels[viewer];
  const hadFocus = former?.view.contains(document.activeElement);
  former?.stop();
  if (former) former.view.replaceWith(view);
  else find(document, "main").append(view);
  if (hadFocus) view.focus();

  const retry = find(view, ".retry");
  retry.addEventListener("click", () => watch(choice, viewer));
  const playing = play(PLAYERS[player], video, url, (fault) => {
    announce(find(view, ".player-error"), fault);
    if (!fault && document.activeElement === retry) view.focus();
    retry.hidden = !fault;
  });

  /** @type {Period[]} */
  let periods = [];
  async function poll() {
    try {
      periods = await (isHls ? getStretches(url) : getText(url).then(readPeriods));
      drawBeacons(view, await (await get(`beacons?session=${session}`)).json());
      announce(find(view, ".error"), "");
    } catch (error) {
      announce(find(view, ".error"), `Is the demo still running? ${error}`);
    }
  }
  let time = 0;
  function draw() {
    const now = playing.time();
    time = now ?? time;
    drawTimeline(view, periods, time, { live: stream === "live", inPod: now === undefined });
  }
  poll();
  const timers = [setInterval(poll, POLL_MS), setInterval(draw, 100)];
  function stop() {
    timers.forEach(clearInterval);
    playing.stop();
  }
  panels[viewer] = { view, stop };
}

/**
 * The choice in the address, as in `#vod/shaka/guided/subscriber`.
 * @returns {Choice}
 */
function readChoice() {
  const [stream, name, output, audience] = location.hash.slice(1).split("/");
  const player = Object.hasOwn(PLAYERS, name) ? name : "dashjs";
  const { outputs } = PLAYERS[player];
  return {
    stream: stream === "vod" ? stream : "live",
    player,
    output: outputs.includes(output) ? output : outputs[0],
    audience: Object.hasOwn(AUDIENCES, audience) ? audience : "ads",
  };
}

/**
 * @param {string} label
 * @param {Record<string, { name: string }>} options
 * @param {string} current
 * @param {(key: string) => Choice} choose
 */
function drawChoices(label, options, current, choose) {
  const nav = find(document, `nav[aria-label=${label}]`);
  for (const [index, [key, { name }]] of Object.entries(options).entries()) {
    const { stream, player, output, audience } = choose(key);
    // A link is made once, so that it keeps the keyboard's focus.
    const link = nav.children[index] ?? nav.appendChild(create("a", name));
    link.setAttribute("href", `#${stream}/${player}/${output}/${audience}`);
    link.setAttribute("aria-current", String(key === current));
  }
}

function show() {
  const choice = readChoice();
  // An output that the player cannot play comes with one that can.
  const playerFor = (/** @type {string} */ output) =>
    [choice.player, ...Object.keys(PLAYERS)].find((player) => PLAYERS[player].outputs.includes(output)) ?? "";
  drawChoices("Stream", STREAMS, choice.stream, (stream) => ({ ...choice, stream }));
  drawChoices("Viewer", AUDIENCES, choice.audience, (audience) => ({ ...choice, audience }));
  drawChoices("Player", PLAYERS, choice.player, (player) => ({ ...choice, player }));
  drawChoices("Output", OUTPUTS, choice.output, (output) => ({ ...choice, player: playerFor(output), output }));
  find(document, "#about").textContent = `${AUDIENCES[choice.audience].about} ${OUTPUTS[choice.output].about}`;
  for (const viewer of [0, 1]) watch(choice, viewer);
}

addEventListener("hashchange", show);
show();
