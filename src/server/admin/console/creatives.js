// The creatives that have been offered.
import { actionButton, element, pill, table } from "./dom.js";
import { seconds, when } from "./format.js";

/** @import { Creative } from "./api.js" */

const MOST_ROWS = 200;

/** @param {Creative} creative */
export const titleOf = (creative) => creative.title || creative.ad_ids[0] || creative.source;

/** @param {number} lufs */
const level = (lufs) => lufs.toFixed(1).replace("-", "−");

/** @type {(creative: Creative, mayAct: boolean) => import("./dom.js").Child[]} */
function row(creative, mayAct) {
  const { id, key, failure, loudness, blocked } = creative;
  const subject = { id, name: titleOf(creative) };
  const ids = [creative.creative_id && `creative ${creative.creative_id}`, creative.universal_ad_id && `universal ${creative.universal_ad_id}`].filter(Boolean);
  const source = subject.name === creative.source ? null : element("small", creative.source);
  const orders = [actionButton("block", blocked ? "Unblock" : "Block", subject), actionButton("remake", "Make again", subject)];
  return [
    element("div.prose", element("b", subject.name), source, element("small", `on ${creative.channels.join(", ")}`)),
    element("div.prose", creative.ad_ids.join(", ") || "–", element("small", ids.join(" · "))),
    element(
      "div.prose",
      element("div.heading", blocked ? pill("blocked") : null, pill(creative.state)),
      failure && element("small.error", `${failure.reason}: ${failure.detail}`),
    ),
    creative.duration === null ? "–" : seconds(creative.duration),
    loudness ? element("div", `${level(loudness.conditioned)} LUFS`, element("small", `from ${level(loudness.source)}`)) : "–",
    creative.last_played ? when(creative.last_played) : "never",
    element("div.buttons", ...(mayAct ? orders : []), key && actionButton("watch", "Watch", subject)),
  ];
}

/**
 * In order of title, so that a row stays under the pointer while its ad is being offered.
 * @type {(creatives: Creative[], filter: string, mayAct: boolean) => import("./dom.js").Child[]}
 */
export function creativeList(creatives, filter, mayAct) {
  /** @param {Creative} each */
  const matches = (each) => {
    const names = [each.id, each.title, each.source, each.creative_id, each.universal_ad_id, ...each.ad_ids, ...each.channels];
    const states = [each.state, each.failure?.reason, each.blocked ? "blocked" : ""];
    return [...names, ...states].some((text) => text?.toLowerCase().includes(filter.trim().toLowerCase()));
  };
  const found = creatives.filter(matches);
  const shown = found.slice(0, MOST_ROWS).sort((a, b) => titleOf(a).localeCompare(titleOf(b)) || a.id.localeCompare(b.id));
  if (!shown.length) return [element("p.dim", creatives.length ? "No creative matches." : "No creative has been offered yet.")];
  const headings = ["Creative", "Ad ids", "State", "Length", "Loudness", "Last played", "Actions"];
  return [
    table("List of creatives", headings, shown.map((creative) => row(creative, mayAct))),
    found.length > shown.length ? element("small", `The ${shown.length} that were offered last, of ${found.length}.`) : null,
  ];
}
