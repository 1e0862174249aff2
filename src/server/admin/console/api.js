// The admin API, and the parts of its answers that the console reads.

/**
 * @typedef {object} Stream
 * @property {string} path
 * @property {boolean} live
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
 * @property {string[]} facts
 * @property {number} max_duration
 * @property {string} health
 * @property {boolean} on_backup
 * @property {number} sessions
 * @property {number} break_seconds
 * @property {number} ad_seconds
 * @property {number} slate_seconds
 * @property {{stage: string, count: number, lost: {reason: string, count: number}[]}[]} funnel
 * @property {number} unreached_calls
 * @property {Record<string, number>} beacons By outcome.
 * @property {Stream[]} streams
 *
 * @typedef {Record<string, unknown>} Audience Conditions on a viewer's facts.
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
 * @property {{name: string | null, viewer: Audience, alternate: string | null}} [blackout]
 *
 * @typedef {object} NewBreak
 * @property {string} stream
 * @property {string | number} start
 * @property {number} [duration]
 * @property {boolean} [blackout]
 * @property {Audience} [viewer]
 * @property {string} [alternate]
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
 * @property {string} format
 * @property {boolean} guided
 * @property {string} tracking
 * @property {Record<string, string>} facts
 * @property {Record<string, string>} player_params
 * @property {(Break & Outcome)[]} breaks
 * @property {number} looks_back
 * @property {{ad: string | null, tracker: string | null, outcome: string, status: number | null, count: number}[]} failed_beacons
 * @property {Period[]} periods
 * @property {string[]} warnings
 *
 * @typedef {object} Creative
 * @property {string} id
 * @property {string | null} title
 * @property {string[]} ad_ids
 * @property {string | null} creative_id
 * @property {string | null} universal_ad_id
 * @property {string} source
 * @property {string[]} channels
 * @property {string} state
 * @property {{reason: string, detail: string} | null} failure
 * @property {boolean} blocked
 * @property {number | null} duration
 * @property {string | null} key Null unless it is conditioned.
 * @property {{source: number, conditioned: number} | null} loudness
 * @property {string | null} last_played
 *
 * @typedef {{channels: Channel[], store_up: boolean, replicas: number, version: string, read_only: boolean}} Overview
 */

const TOKEN = "dashsplice-admin-token";
const TIMEOUT_MS = 15_000;

/** The API wants a token, or another one. */
export class Unauthorized extends Error {}

/** There is no such channel, session, break or creative. */
export class NotFound extends Error {}

/** @param {string} token */
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

export const hasToken = () => Boolean(sessionStorage.getItem(TOKEN));

/** @param {string[]} segments */
const route = (...segments) => segments.map(encodeURIComponent).join("/");

/**
 * @param {string} method
 * @param {string} target Below the API's root.
 * @param {object} [body]
 */
async function call(method, target, body) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/v1/${target}`, {
    method,
    body: body && JSON.stringify(body),
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new Error("the proxy does not answer");
  });
  if (response.ok) return response.status === 204 ? null : response.json();
  if (response.status === 401) throw new Unauthorized(token ? "That token was refused." : "");
  const problem = await response.json().catch(() => ({}));
  const detail = problem.detail ?? `the proxy answered ${response.status}`;
  throw response.status === 404 ? new NotFound(detail) : new Error(detail);
}

/** @type {() => Promise<Overview>} */
export const overview = () => call("GET", "channels?scope=fleet");

/** @type {(channel: string) => Promise<{breaks: Break[]}>} */
export const breaks = (channel) => call("GET", route("channels", channel, "breaks"));

/** @type {(channel: string, wanted: NewBreak) => Promise<{warning?: string}>} */
export const schedule = (channel, wanted) => call("POST", route("channels", channel, "breaks"), wanted);

/** @type {(channel: string, id: string) => Promise<null>} */
export const cancel = (channel, id) => call("DELETE", route("channels", channel, "breaks", id));

/** @type {(channel: string) => Promise<{sessions: {id: string}[]}>} */
export const sessions = (channel) => call("GET", route("channels", channel, "sessions"));

/** @type {(channel: string, id: string) => Promise<Session>} */
export const session = (channel, id) => call("GET", route("channels", channel, "sessions", id));

/** @type {() => Promise<{creatives: Creative[]}>} */
export const creatives = () => call("GET", "creatives/seen");

/** @type {(id: string, blocked: boolean) => Promise<Creative>} */
export const setBlocked = (id, blocked) => call(blocked ? "PUT" : "DELETE", route("creatives", "seen", id, "block"));

/** @type {(id: string) => Promise<Creative>} */
export const remake = (id) => call("POST", route("creatives", "seen", id, "remake"));
