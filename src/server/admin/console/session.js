// One session: its Periods, and what became of each of its breaks.
import { byUrgency, kindOf } from "./breaks.js";
import { element, pill, scroller, table } from "./dom.js";
import { counted, seconds, span, when } from "./format.js";
import { timeline } from "./timeline.js";

/** @import { Break, Outcome, Period, Session, Stream } from "./api.js" */

/** @type {Record<string, string>} */
const TRACKING = {
  server: "server tracking",
  client: "client tracking",
  svta: "SVTA tracking, by the player",
  callbacks: "callback tracking, by the player",
  none: "no tracking",
};

/** @param {Session["failed_beacons"][number]} group */
function failedBeacons({ ad, tracker, outcome, status, count }) {
  const answer = status === null ? "" : `, which answered ${status}`;
  return element("p.error", `${counted(count, "beacon")}${ad === null ? "" : ` of ad ${ad}`} ${outcome}`, tracker && ` at ${tracker}${answer}`);
}

/** @param {Break & Outcome} at */
function outcome(at) {
  /** @type {(mark: Node, ...text: string[]) => HTMLElement} */
  const line = (mark, ...text) => element("li", mark, element("span", text.filter(Boolean).join(" · ")));
  const about = [span(at.duration), at.decided_by && `source: ${at.decided_by.replaceAll("_", " ")}`].filter(Boolean);
  return element(
    "article",
    element("div.heading", element("b", `${kindOf(at) === "blackout" ? "Blackout" : "Break"} at ${when(at.start)}`), pill(at.status), element("span.dim", about.join(" · "))),
    element(
      "ul",
      at.rule ? line(pill("rule"), at.rule, at.action ?? "") : null,
      ...at.played.map((ad) => line(pill("ad"), ad.title ?? "", ad.ad, seconds(ad.duration))),
      at.slate ? line(pill("slate"), "fills the rest") : null,
      // A reason keeps its exact name, to be searched for in logs and metrics.
      ...at.skipped.map((skip) => line(pill("skipped", skip.reason), skip.ad ?? "", skip.detail)),
    ),
    at.asked && element("small", "Asked ", element("code", at.asked)),
  );
}

/** @type {(path: string, periods: Period[], stream?: Stream) => HTMLElement} */
function lane(path, periods, stream) {
  const spans = periods.map((period) => ({ ...period, label: period.kind }));
  return element("div.lane", element("div.heading", element("code", path)), timeline(spans, stream));
}

/** @type {(session: Session, streams: Stream[]) => Node[]} */
export function sessionReport(session, streams) {
  const { periods, breaks } = session;
  const parameters = Object.entries(session.player_params).map(([name, value]) => element("code.pill", `ads.${name}=${value}`));
  const facts = Object.entries(session.facts).map(([name, value]) => element("code.pill", `viewer.${name}=${value}`));
  const lanes = [...new Set(periods.map((period) => period.stream))].map((path) =>
    lane(path, periods.filter((period) => period.stream === path), streams.find((stream) => stream.path === path)),
  );
  const rows = periods.map((period) => [pill(period.kind), element("code", period.id), seconds(period.start), seconds(period.duration)]);
  const outcomes = breaks.length ? [...breaks].sort(byUrgency).map(outcome) : [element("p.dim", "None at the moment.")];
  const output = `${session.format.toUpperCase()}, ${session.guided ? "guided" : "stitched"}`;
  const about = `${output} · started ${when(session.started)} · ${TRACKING[session.tracking] ?? session.tracking}`;
  const isLive = periods.some((period) => streams.some((stream) => stream.path === period.stream && stream.edge !== null));
  const reach = `Looks back ${counted(Math.round(session.looks_back / 60), "minute")} before the stream's window. For older breaks, see dashsplice report --session.`;
  return [
    element("div.heading", element("b", session.id), element("span.dim", about), ...facts, ...parameters),
    element("div", ...session.warnings.map((warning) => element("p.error", warning)), ...session.failed_beacons.map(failedBeacons)),
    element("div", ...lanes),
    element(
      "div.columns",
      element("div", element("h4", "Periods"), table("Periods", ["Kind", "Id", "Start", "Length"], rows)),
      element("div", element("h4", "Ads and skips"), scroller("Ads and skips", ...outcomes), isLive ? element("small", reach) : null),
    ),
  ];
}
