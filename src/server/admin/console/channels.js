// The list of channels, and one channel's figures and breaks.
import { element, pill, table } from "./dom.js";
import { percent, seconds, when } from "./format.js";
import { timeline } from "./timeline.js";

/** @import { Break, Channel, Stream } from "./api.js" */

const STATES = ["current", "coming", "past", "on_demand"];
const MOST_ROWS = 100;
const MOST_REASONS = 3;
/** The same as the alert's. */
const STALLED_SECONDS = 30;

/** @param {Stream} stream */
const isStalled = (stream) => (stream.age ?? 0) > STALLED_SECONDS;

/** @param {Channel} channel */
function health(channel) {
  if (channel.health !== "ok") return pill(channel.health);
  if (channel.streams.some(isStalled)) return pill("stalled");
  return pill(channel.on_backup ? "backup" : "ok");
}

/** @param {Channel} channel */
function fillBar({ ad_seconds, slate_seconds, break_seconds }) {
  const parts = Object.entries({ ad: ad_seconds, slate: slate_seconds }).map(([kind, length]) => {
    const part = element(`div.${kind}`);
    part.style.width = `${break_seconds && (100 * length) / break_seconds}%`;
    return part;
  });
  return element("div.bar", ...parts);
}

/** @type {(channel: Channel, chosen: boolean) => HTMLElement} */
export function channelLink(channel, chosen) {
  const sessions = `${channel.sessions.toLocaleString()} ${channel.sessions === 1 ? "session" : "sessions"}`;
  const fill = channel.break_seconds ? ` · ${percent(channel.ad_seconds, channel.break_seconds)} filled` : "";
  const link = element("a.panel", element("b", channel.name), health(channel), element("small", sessions, fill));
  return Object.assign(link, { href: `#${new URLSearchParams({ channel: channel.name })}`, ariaCurrent: String(chosen) });
}

/**
 * Each stage, with the main reasons for what was lost on the way to it.
 * @param {Channel} channel
 */
function funnel({ funnel: stages }) {
  return stages.map(({ stage, count, lost }, index) => {
    const reasons = [...lost];
    // No event says that a viewer has left, so that is what the other reasons leave over.
    if (stage === "started" || stage === "completed") {
      const rest = lost.reduce((left, loss) => left - loss.count, (stages[index - 1]?.count ?? 0) - count);
      if (rest > 0) reasons.push({ reason: "left or not there yet", count: rest });
    }
    const main = reasons.sort((a, b) => b.count - a.count).slice(0, MOST_REASONS);
    const losses = main.map((loss) => `−${loss.count.toLocaleString()} ${loss.reason}`).join(" · ");
    const note = stage === "asked" ? "calls to the ad server" : losses || "ads, with none lost";
    return { name: stage.charAt(0).toUpperCase() + stage.slice(1), count, note };
  });
}

/** @param {Channel} channel */
export function summary(channel) {
  const { ad_seconds: ads, slate_seconds: slate, break_seconds: all } = channel;
  /** @type {(name: string, value: string, note: string, ...more: Node[]) => HTMLElement} */
  const figure = (name, value, note, ...more) =>
    element("div.panel", element("h3", name), element("strong", value), element("small", note), ...more);
  const [filled, offered] = [ads, all].map((length) => Math.round(length).toLocaleString());
  return [
    element("div.heading", element("h2", channel.name), health(channel), element("span.dim", `${channel.origin} · mode ${channel.mode}`)),
    element(
      "div.figures",
      figure("Sessions", channel.sessions.toLocaleString(), "held by this replica"),
      figure("Fill rate", percent(ads, all), `${filled} s of ads in ${offered} s of breaks`, fillBar(channel)),
      figure("Slate", percent(slate, all), "of break time"),
      figure("Unfilled", percent(Math.max(0, all - ads - slate), all), "left to the origin's content"),
    ),
    element("div.figures.funnel", ...funnel(channel).map(({ name, count, note }) => figure(name, count.toLocaleString(), note))),
  ];
}

/** @type {(stream: Stream, breaks: Break[]) => HTMLElement} */
function lane(stream, breaks) {
  const { path, origin, window_start: start, edge, age, error } = stream;
  const moved = age === null ? null : element(isStalled(stream) ? "span.error" : "span.dim", `edge moved ${Math.round(age)} s ago`);
  const source = origin ? element("span.error", `from backup ${origin}`) : null;
  const made = element("div.lane", element("div.heading", element("code", path), source, moved), error && element("p.error", error));
  if (start === null || edge === null) return made;
  const spans = breaks
    .filter((at) => at.stream === path)
    .map((at) => ({ start: at.presentation_time, duration: at.duration, kind: at.state, label: seconds(at.duration) }));
  made.append(timeline([{ start, duration: null, kind: "content", label: "" }, ...spans], stream));
  return made;
}

/**
 * What is on air comes first, then what is next, then the past from its newest.
 * @type {(a: Break, b: Break) => number}
 */
export function byUrgency(a, b) {
  const later = a.presentation_time - b.presentation_time;
  return STATES.indexOf(a.state) - STATES.indexOf(b.state) || a.stream.localeCompare(b.stream) || (a.state === "past" ? -later : later);
}

/** @type {(channel: Channel, breaks: Break[]) => import("./dom.js").Child[]} */
export function breakList({ streams }, breaks) {
  /** @param {Break} at */
  const row = (at) => {
    const source = at.cue ? `${at.cue.command} ${at.cue.event_id ?? ""}` : at.source;
    return [pill(at.state), when(at.start), seconds(at.duration), at.mode, source, element("code", at.stream), element("code", at.id)];
  };
  const rows = [...breaks].sort(byUrgency).slice(0, MOST_ROWS).map(row);
  const none = streams.length ? "No breaks at the moment." : "No player has asked for a stream of this channel.";
  return [
    element("h3", "Breaks"),
    element("div", ...streams.filter((stream) => stream.edge !== null || stream.error || stream.origin).map((stream) => lane(stream, breaks))),
    rows.length ? table(["State", "Start", "Length", "Mode", "Source", "Stream", "Id"], rows) : element("p.dim", none),
    breaks.length > rows.length ? element("small", `The first ${rows.length} of ${breaks.length}.`) : null,
  ];
}
