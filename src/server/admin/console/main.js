// Polls the API for the page that the URL's fragment names, and passes presses on to their actions.
import * as actions from "./actions.js";
import * as api from "./api.js";
import { breakList } from "./breaks.js";
import { channelLink, heading, summary } from "./channels.js";
import { creativeList } from "./creatives.js";
import { element, part, pill, show } from "./dom.js";
import { watch } from "./preview.js";
import { sessionReport } from "./session.js";

const POLL_MS = 1000;
const RESULT_SHOWN_MS = 8000;

/** @typedef {Awaited<ReturnType<typeof load>>} State */

/** @param {string} id */
const field = (id) => /** @type {HTMLInputElement} */ (part(id));

/** @type {State | null} */
let shown = null;
/** Counts refreshes, so that a slow one cannot draw over a later one. */
let latest = 0;
let timer = 0;
let resultTimer = 0;
/** The last session that was looked for in every channel. */
let sought = "";

/** @type {(channel: string, session: string) => string} */
const linkTo = (channel, session) => `#${new URLSearchParams({ channel, session })}`;

/**
 * A viewer who calls gives an id and no channel, so the page goes to the channel that has it.
 * @type {(name: string, id: string, all: api.Channel[]) => Promise<api.Session | Error>}
 */
async function findSession(name, id, all) {
  const session = await api.session(name, id).catch((/** @type {Error} */ error) => error);
  if (!(session instanceof api.NotFound) || sought === id) return session;
  const asked = location.hash;
  const others = all.filter((channel) => channel.name !== name);
  const owner = await Promise.any(others.map((other) => api.session(other.name, id).then(() => other.name))).catch(() => null);
  if (owner === null) sought = id;
  else if (location.hash === asked) location.replace(linkTo(owner, id));
  return owner === null ? session : new Error(`it is on ${owner}`);
}

/** @type {(name: string, id: string, all: api.Channel[]) => Promise<{name: string, breaks: api.Break[], ids: string[], id: string, session: api.Session | Error | null}>} */
async function loadChannel(name, id, all) {
  const [{ breaks }, { sessions }, session] = await Promise.all([api.breaks(name), api.sessions(name), id ? findSession(name, id, all) : null]);
  return { name, breaks, ids: sessions.map((each) => each.id).sort(), id, session };
}

async function load() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  const first = await api.overview();
  const name = wanted.get("channel") ?? first.channels[0]?.name ?? "";
  const creatives = wanted.has("creatives") ? (await api.creatives()).creatives : null;
  if (creatives || !first.channels.some((channel) => channel.name === name)) {
    return { overview: first, name, creatives, details: null };
  }
  const details = await loadChannel(name, wanted.get("session") ?? "", first.channels);
  // Listing the breaks refreshes the streams, so only now are the edges in step with them.
  return { overview: await api.overview(), name, creatives, details };
}

/** @param {State} state */
const channelOf = ({ overview, details }) => overview.channels.find(({ name }) => name === details?.name);

/** @type {(channel: api.Channel, details: NonNullable<State["details"]>, overview: api.Overview) => void} */
function drawChannel(channel, { breaks, ids, id, session }, { replicas, read_only }) {
  show(part("channel-heading"), heading(channel));
  show(part("breaks"), ...breakList(channel, breaks, !read_only));
  show(part("summary"), ...summary(channel, replicas));
  // A list that is being picked from must hold still.
  if (document.activeElement !== part("sessions")) {
    show(part("sessions"), new Option("Pick a session", ""), ...ids.map((each) => new Option(each, each)));
    field("sessions").value = ids.includes(id) ? id : "";
  }
  if (session instanceof Error) show(part("session"), element("p.error", `${id}: ${session.message}`));
  else if (session) show(part("session"), ...sessionReport(session, channel.streams));
  else show(part("session"), element("p.dim", "Choose a session to see its Periods, and why any ad was skipped."));
}

/** @param {State} state */
function draw(state) {
  const { overview, name, creatives, details } = (shown = state);
  const channel = channelOf(state);
  part("sign-in").hidden = true;
  part("console").hidden = false;
  part("sign-out").hidden = !api.hasToken();
  part("channel").hidden = !channel;
  part("creatives").hidden = !creatives;
  part("creatives-link").ariaCurrent = String(Boolean(creatives));
  show(part("problem"));
  show(
    part("status"),
    element("span.dim", `version ${overview.version}`),
    overview.read_only ? pill("idle", "read only") : null,
    overview.store_up ? pill("ok", "store up") : pill("failing", "store down"),
  );
  show(part("channels"), ...overview.channels.map((each) => channelLink(each, each === channel)));
  show(part("missing"), channel || creatives ? null : `${name}: there is no such channel.`);
  if (channel && details) drawChannel(channel, details, overview);
  if (creatives) show(part("creative-list"), ...creativeList(creatives, field("filter").value, !overview.read_only));
}

/** @param {string} refusal */
function askForToken(refusal) {
  part("console").hidden = true;
  part("sign-out").hidden = true;
  part("sign-in").hidden = false;
  show(part("problem"));
  show(part("status"));
  show(part("refusal"), refusal);
  part("token").focus();
}

async function refresh() {
  const own = ++latest;
  clearTimeout(timer);
  if (document.hidden) return;
  const state = await load().catch((/** @type {Error} */ error) => error);
  if (own !== latest) return;
  if (state instanceof api.Unauthorized) return askForToken(state.message);
  timer = setTimeout(refresh, POLL_MS);
  if (state instanceof Error) show(part("problem"), `Not up to date: ${state.message}. Trying again.`);
  else draw(state);
}

/** @type {(state: State, button: DOMStringMap) => Promise<string> | undefined} */
function act(state, { action, id }) {
  const channel = channelOf(state);
  const at = state.details?.breaks.find((each) => each.id === id);
  const creative = state.creatives?.find((each) => each.id === id);
  switch (action) {
    case "start": return channel && actions.startBreak(channel);
    case "book": return channel && actions.bookBreak(channel);
    case "blackout": return channel && actions.startBlackout(channel);
    case "cancel": return channel && at && actions.cancelBreak(channel, at);
    case "block": return creative && actions.toggleBlock(creative);
    case "remake": return creative && actions.remake(creative);
    case "watch": return creative && watch(creative);
    default: return undefined;
  }
}

/** A warning stays until the next action. @param {string} result */
function tell(result) {
  clearTimeout(resultTimer);
  show(part("result"), result);
  if (!/^(Warning|That failed)/.test(result)) resultTimer = setTimeout(() => show(part("result")), RESULT_SHOWN_MS);
}

/** @param {string} session */
function choose(session) {
  sought = "";
  location.hash = linkTo(shown?.name ?? "", session);
  refresh();
}

part("console").addEventListener("click", async ({ target }) => {
  if (!(target instanceof HTMLElement) || !shown) return;
  const panel = target.closest("section");
  const result = await act(shown, target.dataset);
  if (!result) return;
  tell(result);
  await refresh();
  // The button may have gone with its row.
  if (document.activeElement === document.body) panel?.focus();
});
part("sessions").addEventListener("change", () => choose(field("sessions").value));
part("find").addEventListener("submit", (event) => {
  event.preventDefault();
  choose(field("session-id").value.trim());
});
part("filter").addEventListener("input", () => shown && draw(shown));
part("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  api.setToken(field("token").value.trim());
  field("token").value = "";
  refresh();
});
part("sign-out").addEventListener("click", () => {
  api.setToken("");
  refresh();
});
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
