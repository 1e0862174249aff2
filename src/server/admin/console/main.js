// Polls the API for the channel and session that the URL's fragment names.
import * as api from "./api.js";
import { breakList, channelLink, summary } from "./channels.js";
import { element, pill, show } from "./dom.js";
import { sessionReport } from "./session.js";

const POLL_MS = 1000;

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const field = (id) => /** @type {HTMLInputElement} */ (part(id));

let shownChannel = "";
/** Counts refreshes, so that a slow one cannot draw over a later one. */
let latest = 0;
let timer = 0;

async function load() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  /** @param {api.Channel[]} all */
  const pick = (all) => all.find(({ name }) => name === wanted.get("channel")) ?? all[0];
  const { name } = pick((await api.channels()).channels);
  const id = wanted.get("session") ?? "";
  const [{ breaks }, { sessions }, session] = await Promise.all([
    api.breaks(name),
    api.sessions(name),
    id ? api.session(name, id).catch((/** @type {Error} */ error) => error) : null,
  ]);
  // Listing the breaks refreshes the streams, so only now are the edges in step with them.
  const { channels, store_up } = await api.channels();
  return { channels, store_up, channel: pick(channels), breaks, sessions, id, session };
}

/** @param {Awaited<ReturnType<typeof load>>} state */
function draw({ channels, store_up, channel, breaks, sessions, id, session }) {
  shownChannel = channel.name;
  part("sign-in").hidden = true;
  part("console").hidden = false;
  show(part("problem"));
  show(part("store"), store_up ? pill("ok", "store up") : pill("failing", "store down"));
  show(part("channels"), ...channels.map((each) => channelLink(each, each === channel)));
  show(part("summary"), ...summary(channel));
  show(part("breaks"), ...breakList(channel, breaks));

  // A list that is being picked from must hold still.
  if (document.activeElement !== part("sessions")) {
    const ids = sessions.map((each) => each.id).sort();
    show(part("sessions"), new Option("Pick a session", ""), ...ids.map((each) => new Option(each, each)));
    field("sessions").value = ids.includes(id) ? id : "";
  }
  if (session instanceof Error) show(part("session"), element("p.error", `${id}: ${session.message}`));
  else if (session) show(part("session"), ...sessionReport(session, channel.streams));
  else show(part("session"), element("p.dim", "Choose a session to see its Periods, and why any ad was skipped."));
}

/** @param {string} refusal */
function askForToken(refusal) {
  part("console").hidden = true;
  part("sign-in").hidden = false;
  show(part("problem"));
  show(part("store"));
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

/** @param {string} session */
function choose(session) {
  location.hash = String(new URLSearchParams({ channel: shownChannel, session }));
}

part("sessions").addEventListener("change", () => choose(field("sessions").value));
part("find").addEventListener("submit", (event) => {
  event.preventDefault();
  choose(field("session-id").value.trim());
});
part("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  api.setToken(field("token").value.trim());
  field("token").value = "";
  refresh();
});
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
