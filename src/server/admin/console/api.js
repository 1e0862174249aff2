// The admin API, and the parts of its answers that the console reads.

/**
 * @typedef {object} Stream
 * @property {string} path
 * @property {number | null} origin 0 for the channel's own, and from 1 for its backups.
 * @property {number | null} window_start
 * @property {number | null} edge Null on demand.
 * @property {number | null} age Seconds since the edge moved.
 * @property {string | null} error
 *
 * @typedef {object} Channel
 * @property {string} name
 * @property {string} origin
 * @property {string} mode
 * @property {string} health
 * @property {boolean} on_backup
 * @property {number} sessions
 * @property {number} break_seconds
 * @property {number} ad_seconds
 * @property {number} slate_seconds
 * @property {{stage: string, count: number, lost: {reason: string, count: number}[]}[]} funnel
 * @property {Stream[]} streams
 *
 * @typedef {object} Break
 * @property {string} id
 * @property {string} stream
 * @property {string} state
 * @property {string | number} start An instant when live, and seconds on demand.
 * @property {number} presentation_time
 * @property {number | null} duration
 * @property {string} mode
 * @property {string} source
 * @property {{command: string, event_id: number | null} | null} cue
 *
 * @typedef {object} Outcome What became of a break for one session.
 * @property {string} status
 * @property {string | null} decided_by
 * @property {string | null} rule
 * @property {string | null} action
 * @property {string | null} asked
 * @property {{ad: string, title: string | null, duration: number}[]} played
 * @property {boolean} slate
 * @property {{reason: string, ad: string | null, detail: string}[]} skipped
 *
 * @typedef {{id: string, stream: string, kind: string, start: number, duration: number | null}} Period
 *
 * @typedef {object} Session
 * @property {string} id
 * @property {string} started
 * @property {string} tracking
 * @property {Record<string, string>} facts
 * @property {Record<string, string>} player_params
 * @property {(Break & Outcome)[]} breaks
 * @property {Period[]} periods
 * @property {string[]} warnings
 */

const TOKEN = "dashsplice-admin-token";
const TIMEOUT_MS = 15_000;

/** The API wants a token, or another one. */
export class Unauthorized extends Error {}

/** @param {string} token */
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

/** @param {string[]} path */
async function get(...path) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/v1/${path.map(encodeURIComponent).join("/")}`, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new Error("the proxy does not answer");
  });
  if (response.ok) return response.json();
  if (response.status === 401) throw new Unauthorized(token ? "That token was refused." : "");
  const problem = await response.json().catch(() => ({}));
  throw new Error(problem.detail ?? `the proxy answered ${response.status}`);
}

/** @type {() => Promise<{channels: Channel[], store_up: boolean}>} */
export const channels = () => get("channels");

/** @type {(channel: string) => Promise<{breaks: Break[]}>} */
export const breaks = (channel) => get("channels", channel, "breaks");

/** @type {(channel: string) => Promise<{sessions: {id: string}[]}>} */
export const sessions = (channel) => get("channels", channel, "sessions");

/** @type {(channel: string, id: string) => Promise<Session>} */
export const session = (channel, id) => get("channels", channel, "sessions", id);
