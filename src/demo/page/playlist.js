// Reads what an HLS viewer is given, for the timeline. Times are dates, in seconds from 1970.

/**
 * @typedef {import("./page.js").Period} Period
 */

/** An inserted break takes none of the content's time, and is drawn as a thin mark. */
const MARK_SECONDS = 0.4;

/**
 * @param {string} text
 * @param {string} name
 */
const attribute = (text, name) => new RegExp(`[:,]${name}="?([^",\\n]*)`).exec(text)?.[1];

/**
 * The URL of the first variant's media playlist.
 * @param {string} multivariant
 * @param {string} url
 */
export const firstVariant = (multivariant, url) => new URL(/^[^#\n].*/m.exec(multivariant)?.[0] ?? "", url).href;

/**
 * One for each discontinuity sequence and each interstitial.
 * @param {string} playlist
 * @param {(url: string) => string} clipAt
 * @returns {Period[]}
 */
export function readPlaylist(playlist, clipAt) {
  const first = Number(/DISCONTINUITY-SEQUENCE:(\d+)/.exec(playlist)?.[1] ?? 0);
  const stretches = playlist.split("#EXT-X-DISCONTINUITY\n").map((text, index) => {
    const start = Date.parse(/PROGRAM-DATE-TIME:(.*)/.exec(text)?.[1] ?? "") / 1000;
    const end = [...text.matchAll(/#EXTINF:([\d.]+)/g)].reduce((sum, [, length]) => sum + Number(length), start);
    return { id: `Discontinuity ${first + index}`, clip: clipAt(attribute(text, "URI") ?? ""), start, end };
  });
  // A later tag for a break says that it returned early.
  const tags = new Map((playlist.match(/^#EXT-X-DATERANGE:.*interstitial.*/gm) ?? []).map((tag) => [attribute(tag, "ID"), tag]));
  const pods = [...tags].map(([id, tag]) => {
    const start = Date.parse(attribute(tag, "START-DATE") ?? "") / 1000;
    const length = attribute(tag, "X-PLAYOUT-LIMIT") ?? MARK_SECONDS;
    return { id: `Interstitial ${id}`, clip: "pod", start, end: start + Number(length) };
  });
  return [...stretches, ...pods];
}
