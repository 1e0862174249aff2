// The list of channels, and one channel's figures.
import { element, pill } from "./dom.js";
import { counted, percent } from "./format.js";

/** @import { Channel, Stream } from "./api.js" */

const MOST_REASONS = 3;
/** The same as the alert's. */
const STALLED_SECONDS = 30;
const UNDELIVERED = ["failed", "refused", "dropped"];

/** @param {Stream} stream */
export const isStalled = (stream) => (stream.age ?? 0) > STALLED_SECONDS;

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
  const fill = channel.break_seconds ? ` · ${percent(channel.ad_seconds, channel.break_seconds)} filled` : "";
  const link = element("a.panel", element("b", channel.name), health(channel), element("small", counted(channel.sessions, "session"), fill));
  return Object.assign(link, { href: `#${new URLSearchParams({ channel: channel.name })}`, ariaCurrent: String(chosen) });
}

/** @type {(name: string, value: string, ...more: Node[]) => HTMLElement} */
const figure = (name, value, ...more) => element("div.panel", element("h3", name), element("strong", value), ...more);

/** @param {string} text */
const note = (text) => element("small", text);

/**
 * Each stage, with all that was lost on the way to it.
 * @param {Channel} channel
 */
function funnel({ funnel: stages, unreached_calls }) {
  return stages.map(({ stage, count, lost }, index) => {
    /** @param {typeof lost} some */
    const sum = (some) => some.reduce((total, loss) => total + loss.count, 0);
    const losses = lost.slice(0, MOST_REASONS);
    if (lost.length > MOST_REASONS) losses.push({ reason: "for other reasons", count: sum(lost.slice(MOST_REASONS)) });
    // No event says that a viewer has left, so that is what the reasons leave over.
    const unseen = stage === "started" || stage === "completed" ? stages[index - 1].count - count - sum(lost) : 0;
    const rest = stage === "offered" ? unreached_calls : unseen;
    if (rest > 0) losses.push({ reason: "viewer gone, or not there yet", count: rest });
    const unit = stage === "asked" ? "calls to the ad server" : stage === "offered" && losses.length ? "ads. Calls lost:" : "ads";
    const lines = losses.map((loss) => note(`−${loss.count.toLocaleString()} ${loss.reason}`));
    return figure(stage, count.toLocaleString(), note(unit), ...lines);
  });
}

/** @param {Channel} channel */
function beacons({ beacons: counts }) {
  const failures = UNDELIVERED.filter((outcome) => counts[outcome]).map((outcome) => `${counts[outcome].toLocaleString()} ${outcome}`);
  const retries = counts.retried ? `, ${counts.retried.toLocaleString()} tried again` : "";
  return figure("Beacons", (counts.sent ?? 0).toLocaleString(), note(`delivered${retries}`), element("small.error", failures.join(" · ")));
}

/** @type {(channel: Channel) => HTMLElement} */
export const heading = (channel) =>
  element("div.heading", element("h2", channel.name), health(channel), element("span.dim", `${channel.origin} · mode ${channel.mode}`));

/** @type {(channel: Channel, replicas: number) => HTMLElement[]} */
export function summary(channel, replicas) {
  const { ad_seconds: ads, slate_seconds: slate, break_seconds: all } = channel;
  const [filled, offered] = [ads, all].map((length) => Math.round(length).toLocaleString());
  return [
    element(
      "div.figures",
      figure("Sessions", channel.sessions.toLocaleString(), note(`on ${counted(replicas, "replica")}`)),
      figure("Fill rate", percent(ads, all), note(`${filled} s of ads in ${offered} s of breaks`), fillBar(channel)),
      figure("Slate", percent(slate, all), note("of break time")),
      figure("Unfilled", percent(Math.max(0, all - ads - slate), all), note("left to the origin's content")),
      beacons(channel),
    ),
    element("div.figures.funnel", ...funnel(channel)),
  ];
}
