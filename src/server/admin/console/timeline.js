// Spans of time on an axis.
import { element } from "./dom.js";
import { offset } from "./format.js";

/** @typedef {{start: number, duration: number | null, kind: string, label: string}} Span */

const STEPS = [5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600];
const MOST_TICKS = 6;
/** In a longer window, a break would be too thin to see. */
const MOST_BEHIND = 900;

/**
 * A live stream's axis is counted from its edge, so a stream's and a session's line up.
 * @param {Span[]} spans One with no duration runs to the edge.
 * @param {import("./api.js").Stream} [stream]
 * @param {Span[]} [beside] Each has a track of its own, since they can overlap.
 */
export function timeline(spans, stream, beside = []) {
  const edge = stream?.edge ?? null;
  const zero = edge ?? 0;
  /** @param {Span} span */
  const end = ({ start, duration }) => (duration === null ? Math.max(start, zero) : start + duration);
  const behind = Math.min(zero - (stream?.window_start ?? 0), MOST_BEHIND);
  const from = edge === null ? 0 : edge - Math.max(behind, 60);
  const to = edge === null ? Math.max(1, ...spans.map(end)) : edge + Math.max(behind / 3, 35);

  /** @type {(node: HTMLElement, start: number, stop?: number) => HTMLElement} */
  const place = (node, start, stop) => {
    const left = Math.max(start, from);
    node.style.left = `${(100 * (left - from)) / (to - from)}%`;
    if (stop !== undefined) node.style.width = `${(100 * (Math.min(stop, to) - left)) / (to - from)}%`;
    return node;
  };

  /** @type {(selector: string, all: Span[]) => HTMLElement} */
  const track = (selector, all) => {
    const made = element(selector);
    for (const span of all.filter((span) => end(span) >= from && span.start < to)) {
      const block = Object.assign(element(`div.span.${span.kind}`, span.label), { title: span.label });
      made.append(place(block, span.start, end(span)));
    }
    if (edge === null) return made;
    const later = all.filter((span) => span.start >= to).map((span) => span.start - edge);
    if (later.length) {
      const more = later.length > 1 ? ` +${later.length - 1}` : "";
      made.append(element("div.later", `in ${offset(Math.min(...later))}${more} ›`));
    }
    return made;
  };
  const others = beside.filter((span) => end(span) >= from).map((span) => track("div.track.thin", [span]));

  const axis = element("div.axis");
  const least = (to - from) / MOST_TICKS;
  const step = STEPS.find((step) => step >= least) ?? Math.ceil(least / 3600) * 3600;
  for (let tick = Math.ceil((from - zero) / step) * step; zero + tick < to; tick += step) {
    const live = edge !== null && tick === 0;
    const isAtLeft = zero + tick - from < least / 4;
    axis.append(place(live ? element("b", "live") : element(isAtLeft ? "span.first" : "span", offset(tick)), zero + tick));
  }
  const main = track("div.track", spans);
  if (edge !== null) main.append(place(element("div.edge"), edge));
  return element("div.timeline", main, ...others, axis);
}
