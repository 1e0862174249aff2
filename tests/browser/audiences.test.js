// The channel is 20 s old when the players ask for it, and they start some 8 s behind that.
import { test } from "node:test";

import { adServer, vastUrl } from "./support/ad-server.js";
import { openViewer, openViewers } from "./support/browser.js";
import { assertPlayed, programme } from "./support/judge.js";
import { AD, clip } from "./support/media.js";
import { liveOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const CHANNEL = clip({ number: 1, seconds: 120 });
const FEED = clip({ number: 5, seconds: 120 });
/** The other feed went on air this many seconds before the channel. */
const LEAD = 6;
const PROGRAM_START = 0x10;

test("one channel gives ads to one viewer, none to a subscriber, and another feed to a viewer abroad", async (t) => {
  const cues = [
    { time: 22, duration: 10, type: PROGRAM_START },
    { time: 24, duration: 4 },
  ];
  const channel = liveOrigin(CHANNEL, { cues });
  const feed = liveOrigin(FEED, { cues: [], folder: "/feed/", anchor: () => channel.onAir() - LEAD * 1000 });
  const site = await startSite(t, { ...channel.routes, ...feed.routes, ...adServer(AD) });
  const { mpd } = await startProxy(t, site, {
    ads: { vast: vastUrl(site) },
    viewer: { facts: { tier: { parameter: "tier" }, country: { parameter: "country" } } },
    rule: [{ viewer: { tier: "premium" }, action: "content" }],
    blackout: [
      { viewer: { country: { not: "GB" } }, cue: { type: PROGRAM_START }, alternate: `${site.url}/feed/index.mpd` },
    ],
  });
  const players = await Promise.all([openViewer(t, site, "Shaka"), openViewer(t, site, "dash.js"), openViewers(t, site)]);
  const facts = ["ads.country=GB", "ads.country=GB&ads.tier=premium", "ads.country=FR"];
  const until = 36;
  const [withAds, subscriber, abroad] = await Promise.all(
    players.map((play, i) => play({ url: `${mpd}?${facts[i]}`, until })),
  );
  assertPlayed({ withAds }, programme([CHANNEL, 0, 24], [AD], [CHANNEL, 28]), { until });
  assertPlayed({ subscriber }, programme([CHANNEL]), { until });
  assertPlayed(abroad, programme([CHANNEL, 0, 22], [FEED, 22 + LEAD, 32 + LEAD], [CHANNEL, 32]), { until });
});
