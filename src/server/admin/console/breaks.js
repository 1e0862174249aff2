// One channel's streams and breaks.
import { isStalled } from "./channels.js";
import { actionButton, element, pill, table } from "./dom.js";
import { audience, span, when } from "./format.js";
import { timeline } from "./timeline.js";

/** @import { Break, Channel, Stream } from "./api.js" */

const STATES = ["current", "coming", "past", "on_demand"];
const MOST_ROWS = 100;

/** @param {Break} at */
export const kindOf = (at) => (at.source === "blackout" ? "blackout" : "break");

/** @param {Break} at */
export const audienceOf = (at) => audience(at.blackout?.viewer ?? {});

/** @param {Break} at */
const nameOf = (at) => `${kindOf(at)} at ${when(at.start)}`;

/** @type {(stream: Stream, breaks: Break[]) => HTMLElement} */
function lane(stream, breaks) {
  const { path, origin, window_start: start, edge, age, error } = stream;
  const moved = age === null || error ? null : element(isStalled(stream) ? "span.error" : "span.dim", `edge moved ${Math.round(age)} s ago`);
  const source = origin ? element("span.error", `from backup ${origin}`) : null;
  const made = element("div.lane", element("div.heading", element("code", path), source, moved), error && element("p.error", error));
  if (start === null || edge === null) return made;
  /** @param {Break} at */
  const spanOf = (at) => {
    const isBlackout = kindOf(at) === "blackout";
    const label = isBlackout ? `blackout: ${audienceOf(at)}` : span(at.duration);
    return { start: at.presentation_time, duration: at.duration, kind: isBlackout ? "blackout" : at.state, label };
  };
  const own = breaks.filter((at) => at.stream === path);
  const [shared, apart] = [own.filter((at) => !at.blackout), own.filter((at) => at.blackout)].map((some) => some.map(spanOf));
  made.append(timeline([{ start, duration: null, kind: "content", label: "" }, ...shared], stream, apart));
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

/** @type {(at: Break, mayAct: boolean) => import("./dom.js").Child[]} */
function row(at, mayAct) {
  let source = at.cue ? `${at.cue.command} ${at.cue.event_id ?? ""}` : at.source;
  if (kindOf(at) === "blackout") source = `blackout: ${at.blackout?.name ?? audienceOf(at)}`;
  const cells = [pill(at.state), when(at.start), span(at.duration), at.mode, source, element("code", at.stream), element("code", at.id)];
  if (!mayAct) return cells;
  const button = actionButton("cancel", at.state === "current" ? "End" : "Cancel", { id: at.id, name: nameOf(at) });
  return [...cells, at.state === "past" ? null : button];
}

/** @type {(channel: Channel, breaks: Break[], mayAct: boolean) => import("./dom.js").Child[]} */
export function breakList({ streams }, breaks, mayAct) {
  const rows = [...breaks].sort(byUrgency).slice(0, MOST_ROWS).map((at) => row(at, mayAct));
  const headings = ["State", "Start", "Length", "Mode", "Source", "Stream", "Id", ...(mayAct ? ["Action"] : [])];
  const none = streams.length ? "No breaks at the moment." : "No player has asked for a stream of this channel lately.";
  const buttons = [actionButton("start", "Start break"), actionButton("book", "Book break"), actionButton("blackout", "Start blackout")];
  return [
    element("div.toolbar", element("h3", "Breaks"), ...(mayAct ? buttons : [])),
    element("div", ...streams.filter((stream) => stream.edge !== null || stream.error || stream.origin).map((stream) => lane(stream, breaks))),
    rows.length ? table("List of breaks", headings, rows) : element("p.dim", none),
    breaks.length > rows.length ? element("small", `The first ${rows.length} of ${breaks.length}.`) : null,
  ];
}
