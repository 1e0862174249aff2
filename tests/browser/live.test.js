// Channels are 20 s old when the players ask for them, and players start some 8 s behind that.
import assert from "node:assert/strict";
import { test } from "node:test";

import { adServer, vastUrl } from "./support/ad-server.js";
import { openViewers } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { AD, clip, SHORT_AD, SLATE } from "./support/media.js";
import { liveOrigin } from "./support/origin.js";
import { eventually, startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const CHANNEL = clip({ number: 1, seconds: 120 });

async function startChannel(t, origin, pod, rules = {}) {
  const site = await startSite(t, { ...origin.routes, ...adServer(...pod) });
  const proxy = await startProxy(t, site, { ads: { vast: vastUrl(site), slate: site.url + SLATE.path }, ...rules });
  return { site, url: proxy.mpd };
}

async function expectProgramme(t, { origin, pod, rules, until }, ...pieces) {
  const { site, url } = await startChannel(t, origin, pod, rules);
  const play = await openViewers(t, site);
  assertPlayed(await play({ url, until }), programme(...pieces), { until });
}

test("an ad and slate replace a break, also for a viewer who joins in the middle of it", async (t) => {
  const ad = clip({ number: 2, seconds: 10 });
  const origin = liveOrigin(CHANNEL, { cues: [{ time: 20, duration: 14 }] });
  const { site, url } = await startChannel(t, origin, [ad]);
  const [play, join] = await Promise.all([openViewers(t, site), openViewers(t, site)]);
  const until = 36;
  const [early, late] = await Promise.all([
    play({ url, until }),
    eventually("the middle of the break", () => origin.now() > 31).then(() => join({ url, until })),
  ]);
  const pieces = programme([CHANNEL, 0, 20], [ad], [SLATE], [SLATE], [CHANNEL, 34]);
  assertPlayed(early, pieces, { until });
  assertPlayed(late, pieces, { since: 20, until });
});

test("an early return cuts the ad in progress", (t) => {
  const ad = clip({ number: 2, seconds: 10 });
  const cues = [
    { announced: 21, time: 24, duration: 14 },
    { announced: 32, time: 32 },
  ];
  const scenario = { origin: liveOrigin(CHANNEL, { cues }), pod: [SHORT_AD, ad], until: 34 };
  return expectProgramme(t, scenario, [CHANNEL, 0, 24], [SHORT_AD], [ad, 0, 6], [CHANNEL, 32]);
});

test("an ad with longer segments than the content's does not starve the player", (t) => {
  const ad = clip({ number: 2, seconds: 8, segment: 8 });
  const scenario = { origin: liveOrigin(CHANNEL, { cues: [{ time: 22, duration: 8 }] }), pod: [ad], until: 32 };
  return expectProgramme(t, scenario, [CHANNEL, 0, 22], [ad], [CHANNEL, 30]);
});

function expectBreakByDuration(t, channel, rules) {
  const origin = liveOrigin(channel, { addressing: "duration", cues: [{ time: 22, duration: 6 }] });
  const scenario = { origin, pod: [AD], rules, until: 31 };
  return expectProgramme(t, scenario, [channel, 0, 22], [AD], [SLATE], [channel, 28]);
}

test("a break is replaced in a channel addressed by @duration", (t) =>
  expectBreakByDuration(t, clip({ number: 1, seconds: 120, bFrames: 0 })));

// Beside B-frames, ffmpeg ends each audio segment some 80 ms before the time that @duration implies.
test("early_audio closes the hole that audio ahead of @duration would leave", (t) =>
  expectBreakByDuration(t, CHANNEL, { output: { early_audio: true } }));

test("a low-latency channel is still fetched in chunks after a break", async (t) => {
  const chunk = 0.4;
  const channel = clip({ number: 1, seconds: 120, chunk, bFrames: 0 });
  const origin = liveOrigin(channel, { addressing: "duration", chunk, cues: [{ time: 26, duration: 6 }] });
  const { site, url } = await startChannel(t, origin, [AD]);
  const play = await openViewers(t, site);
  const until = 37;
  const pieces = programme([channel, 0, 26], [AD], [SLATE], [channel, 32]);
  assertPlayed(await play({ url, until, lowLatency: true }), pieces, { until });
  assert.ok([...origin.early].some((number) => number > 16), `fetched while in progress: ${[...origin.early]}`);
});
