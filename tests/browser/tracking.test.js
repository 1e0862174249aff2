// The ways in which a player sends the beacons of stitched ads. The server's own way is in ads.test.js.
import { describe, test } from "node:test";

import { adServer, assertBeaconsOnce, vastUrl } from "./support/ad-server.js";
import { openViewer } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { AD, clip, CONTENT } from "./support/media.js";
import { liveOrigin, onDemandOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const CHANNEL = clip({ number: 1, seconds: 120 });
const SECOND_AD = clip({ number: 3, seconds: 4 });
const POD = [AD, SECOND_AD];

const WAYS = {
  "SVTA signalling": { tracking: { svta: true }, start: (proxy) => ({ url: `${proxy.mpd}?ads.viewer=ann` }) },
  "callback events": { tracking: { callbacks: true }, start: (proxy) => ({ url: `${proxy.mpd}?ads.viewer=ann` }) },
  // The rule is for other sessions.
  "the tracking JSON": { tracking: { svta: true }, start: (proxy) => ({ url: proxy.session, mediaTailor: { viewer: "ann" } }) },
};

async function expectBeacons(t, { tracking, start }, routes, content, from) {
  const site = await startSite(t, { ...routes, ...adServer(...POD) });
  const proxy = await startProxy(t, site, { ads: { vast: vastUrl(site), timeout: "10s" }, tracking });
  const play = await openViewer(t, site, "Shaka");
  const until = from + 9.5;
  // A starved player can wait for its next MPD, which loses no beacon. Other tests judge stalls.
  const recording = { ...(await play({ ...start(proxy), until })), waits: [] };
  assertPlayed({ Shaka: recording }, programme([content, 0, from], [AD], [SECOND_AD], [content, from + 8]), { until });
  await assertBeaconsOnce(site, "ann", POD);
}

describe("each beacon arrives once", { concurrency: 3 }, () => {
  for (const [name, way] of Object.entries(WAYS)) {
    test(`on demand, by ${name}`, (t) =>
      expectBeacons(t, way, onDemandOrigin(CONTENT, [{ time: 2, duration: 8 }]), CONTENT, 2));
  }
  for (const [name, way] of Object.entries(WAYS)) {
    test(`live, by ${name}`, (t) =>
      expectBeacons(t, way, liveOrigin(CHANNEL, { cues: [{ time: 18, duration: 8 }] }).routes, CHANNEL, 18));
  }
});
