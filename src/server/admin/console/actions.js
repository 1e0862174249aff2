// What an operator can change. Each asks first, and gives what came of it in words.
import * as api from "./api.js";
import { audienceOf, kindOf } from "./breaks.js";
import { titleOf } from "./creatives.js";
import { choice, confirmAndAct, field } from "./dialog.js";
import { element } from "./dom.js";
import { audience, span, when } from "./format.js";

/** @import { Break, Channel, Creative, NewBreak } from "./api.js" */
/** @typedef {(name: string) => string} Values */

const BOOKED_AHEAD_MS = 10 * 60_000;
const USUAL_SECONDS = "30";

/** @param {Channel} channel */
function streamField({ streams }) {
  const paths = [...streams].sort((a, b) => Number(b.live) - Number(a.live)).map((stream) => stream.path);
  const live = streams.filter((stream) => stream.live).length;
  const hint = `Its path below the channel's origin.${live > 1 ? ` ${live} streams are live, and this is for one of them.` : ""}`;
  const made = field("Stream", { name: "stream", value: paths[0] ?? "", required: true }, hint);
  made.querySelector("input")?.setAttribute("list", "streams");
  made.append(Object.assign(element("datalist", ...paths.map((path) => new Option(path))), { id: "streams" }));
  return made;
}

/** @type {(properties: Partial<HTMLInputElement>, hint: string) => HTMLElement} */
const lengthField = (properties, hint) =>
  field("Length in seconds", { name: "duration", type: "number", min: "0.001", max: "86400", step: "any", ...properties }, hint);

/** @type {(channel: Channel, value: Values, more: Omit<NewBreak, "stream">, done: string) => Promise<string>} */
async function schedule(channel, value, more, done) {
  const duration = value("duration") ? Number(value("duration")) : undefined;
  const { warning } = await api.schedule(channel.name, { stream: value("stream"), duration, ...more });
  return warning ? `Warning: ${warning}.` : done;
}

/** @param {Channel} channel */
export const startBreak = (channel) =>
  confirmAndAct({
    title: `Start a break on ${channel.name}`,
    text: "It begins with the next segment, for every viewer of the stream, in DASH and HLS.",
    fields: [streamField(channel), lengthField({ autofocus: true }, `With none, it runs until you end it, or for ${span(channel.max_duration)}.`)],
    verb: "Start break",
    act: (value) => schedule(channel, value, { start: "now" }, "The break starts with the next segment."),
  });

/** @param {Channel} channel */
export function bookBreak(channel) {
  const isOnDemand = channel.streams.length > 0 && channel.streams.every((stream) => stream.edge === null);
  const soon = new Date(Date.now() + BOOKED_AHEAD_MS).toISOString().slice(0, 19).replace("T", " ");
  const hint = "In a live stream, a date and time in UTC. On demand, seconds into the title, or end.";
  return confirmAndAct({
    title: `Book a break on ${channel.name}`,
    text: "It can be cancelled until it begins.",
    fields: [
      streamField(channel),
      field("Start", { name: "start", value: isOnDemand ? "" : soon, required: true, autofocus: true }, hint),
      lengthField({ value: isOnDemand ? "" : USUAL_SECONDS }, "With none, a live break runs until you end it, and one on demand is inserted."),
    ],
    verb: "Book break",
    act(value) {
      const text = value("start");
      const isInUtc = /^\d+-\d\d-\d\d[ T]\d\d:\d\d:[\d.]+$/.test(text);
      const start = isInUtc ? `${text.replace(" ", "T")}Z` : /^[\d.]+$/.test(text) ? Number(text) : text;
      const time = isInUtc || typeof start === "number" ? when(start) : text;
      return schedule(channel, value, { start }, `The break is booked for ${time}.`);
    },
  });
}

/** @param {Channel} channel */
function audienceFields({ facts }) {
  if (!facts.length) return [element("p.dim", "It is for everyone, since the channel's rules name no facts about viewers.")];
  const options = facts.flatMap((fact) => [new Option(`Viewers whose ${fact} is`, `is ${fact}`), new Option(`Viewers whose ${fact} is not`, `not ${fact}`)]);
  return [
    choice("Audience", "audience", [...options, new Option("Everyone", "")]),
    field("Values", { name: "values", autofocus: true }, "With commas between. A viewer whose fact is unknown is blacked out too."),
  ];
}

/** @param {Values} value */
function chosenAudience(value) {
  const [test, fact] = value("audience").split(" ");
  if (!fact) return {};
  const values = value("values").split(",").map((each) => each.trim()).filter(Boolean);
  if (!values.length) throw new Error(`Give at least one value of ${fact}.`);
  return { [fact]: test === "is" ? values : { not: values } };
}

/** @param {Channel} channel */
export const startBlackout = (channel) =>
  confirmAndAct({
    title: `Start a blackout on ${channel.name}`,
    text: "From the next segment, its audience does not get the programme.",
    fields: [
      streamField(channel),
      ...audienceFields(channel),
      field("Alternate", { name: "alternate" }, "The path or URL of an MPD to play instead. With none, slate or black."),
      lengthField({}, "With none, it holds until you end it, or for a day."),
    ],
    verb: "Start blackout",
    async act(value) {
      const viewer = chosenAudience(value);
      const blackout = { start: "now", blackout: true, viewer, alternate: value("alternate") || undefined };
      return schedule(channel, value, blackout, `The blackout starts with the next segment. Audience: ${audience(viewer)}.`);
    },
  });

/** @type {(channel: Channel, at: Break) => Promise<string>} */
export function cancelBreak(channel, at) {
  const [kind, isOnAir] = [kindOf(at), at.state === "current"];
  const verb = isOnAir ? "End" : "Cancel";
  const effect = isOnAir ? "The programme returns with the next segment." : "Viewers who have not been given it will not get it.";
  return confirmAndAct({
    title: `${verb} the ${kind} that ${isOnAir ? "began" : "begins"} at ${when(at.start)}`,
    text: `${effect} Stream: ${channel.name}/${at.stream}.${kind === "blackout" ? ` Audience: ${audienceOf(at)}.` : ""}`,
    verb: `${verb} ${kind}`,
    async act() {
      await api.cancel(channel.name, at.id);
      return isOnAir ? `The ${kind} ends with the next segment.` : `The ${kind} is cancelled.`;
    },
  });
}

/** @param {Creative} creative */
export function toggleBlock(creative) {
  const [block, title] = [!creative.blocked, titleOf(creative)];
  const verb = block ? "Block" : "Unblock";
  return confirmAndAct({
    title: `${verb} ${title}`,
    text: block ? "No channel will play it. Viewers who have been given it keep it." : "Every channel may play it again.",
    verb,
    async act() {
      await api.setBlocked(creative.id, block);
      return `${title} is ${block ? "blocked" : "no longer blocked"}.`;
    },
  });
}

/** @param {Creative} creative */
export const remake = (creative) =>
  confirmAndAct({
    title: `Make ${titleOf(creative)} again`,
    text: "Its media is fetched anew, and transcoded if need be. It is skipped until that is done.",
    verb: "Make again",
    async act() {
      await api.remake(creative.id);
      return `${titleOf(creative)} is being made again.`;
    },
  });
