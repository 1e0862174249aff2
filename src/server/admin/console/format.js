// Numbers and times, for people.

/** Longer than this, a length is easier to read in minutes and hours. */
const MOST_SECONDS = 600;

/** @param {number | null} length */
export const seconds = (length) => (length === null ? "open" : `${Number(length.toFixed(3))} s`);

/** @param {number | null} length */
export function span(length) {
  if (length === null || length <= MOST_SECONDS) return seconds(length);
  const whole = Math.round(length);
  const parts = { h: Math.floor(whole / 3600), min: Math.floor(whole / 60) % 60, s: whole % 60 };
  return Object.entries(parts).flatMap(([unit, count]) => (count ? `${count} ${unit}` : [])).join(" ");
}

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** @param {import("./api.js").Audience} conditions */
export function audience(conditions) {
  /** @type {(value: unknown) => string} */
  const values = (value) =>
    value instanceof Object && "not" in value ? `not ${values(value.not)}` : [value].flat().join(" or ");
  const each = Object.entries(conditions).map(([fact, value]) => `${fact} is ${values(value)}`);
  return each.join(" and ") || "everyone";
}

/** @type {(part: number, whole: number) => string} */
export const percent = (part, whole) => (whole > 0 ? `${Math.round((100 * part) / whole)}%` : "–");

/** @param {number} time Seconds, to be shown as `m:ss` or `h:mm:ss`. */
export function offset(time) {
  const whole = Math.floor(Math.abs(time));
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const parts = hours ? [hours, minutes, whole % 60] : [minutes, whole % 60];
  return (time < 0 ? "−" : "") + parts.map((part, index) => String(part).padStart(index ? 2 : 1, "0")).join(":");
}

/** @param {string | number} time An RFC 3339 instant in UTC, or seconds into a title. */
export function when(time) {
  if (typeof time === "number") return offset(time);
  const date = time.slice(0, 10);
  return `${new Date().toISOString().startsWith(date) ? "" : `${date} `}${time.slice(11, 19)} UTC`;
}
