// A protected channel: nginx checks tokens, and each player reports CMCD and renews its token as it plays.
import assert from "node:assert/strict";
import { test } from "node:test";

import { adServer, vastUrl } from "./support/ad-server.js";
import { openViewer, PLAYERS } from "./support/browser.js";
import { PROXY_KEY, startCdn, token } from "./support/cdn.js";
import { programme, wrongContent } from "./support/judge.js";
import { AD, clip, SLATE } from "./support/media.js";
import { liveOrigin } from "./support/origin.js";
import { startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const CHANNEL = clip({ number: 1, seconds: 120 });
const NAMES = ["viewer", "expires", "md5"];
const tokenOf = (url) => NAMES.map((name) => `${name}=${url.searchParams.get(name)}`).join("&");

test("players with CMCD on play through a break while their tokens are renewed", async (t) => {
  const origin = liveOrigin(CHANNEL, { cues: [{ time: 26, duration: 6 }] });
  const site = await startSite(t, { ...origin.routes, ...adServer(AD) });
  const cdn = await startCdn(t, site);
  const proxy = await startProxy(t, site, {
    origin: { url: `${cdn.url}/origin/`, "headers.X-Origin-Key": PROXY_KEY },
    viewer: { tokens: NAMES },
    ads: { vast: vastUrl(site), slate: site.url + SLATE.path },
  });
  const viewers = await Promise.all(
    PLAYERS.map(async (player) => ({
      player,
      play: await openViewer(t, site, player),
      tokens: [1000, 2000, 3000].map((seconds) => token(player, seconds)),
    })),
  );
  const until = 38;
  const recordings = await Promise.all(
    viewers.map(async ({ player, play, tokens: [first, second, third] }) => {
      // One renewal in the content, and one while the ad is on.
      const renewals = [
        { at: 1, query: second },
        { at: 26, query: third },
      ];
      return [player, await play({ url: `${proxy.mpd}?${first}`, until, cmcd: true, renewals })];
    }),
  ).then(Object.fromEntries);
  const pieces = programme([CHANNEL, 0, 26], [AD], [SLATE], [CHANNEL, 32]);
  for (const player of PLAYERS) assert.deepEqual(wrongContent(recordings[player], pieces, { until }), [], player);

  const answered = cdn.requests();
  assert.deepEqual(answered.filter(({ status }) => [403, 410].includes(status)), []);
  const fetches = answered.filter(({ url }) => url.pathname.endsWith(".mpd"));
  assert.deepEqual(fetches.filter(({ shared, url }) => shared && url.search !== ""), []);
  const checked = fetches.filter(({ shared }) => !shared).map(({ url }) => url.search.slice(1));
  assert.deepEqual(new Set(checked), new Set(viewers.flatMap(({ tokens }) => tokens)));

  for (const { player, tokens } of viewers) {
    const requests = recordings[player].requests.map((url) => new URL(url));
    const refreshes = requests.filter(({ href }) => href.startsWith(proxy.mpd)).slice(2);
    assert.deepEqual(new Set(refreshes.map((url) => url.searchParams.getAll("CMCD").length)), new Set([1]), player);
    const carried = requests.filter(({ origin }) => origin === cdn.url).map(tokenOf);
    assert.deepEqual(carried.filter((query) => !tokens.includes(query)), [], `${player} carried another's token`);
    assert.equal(carried.at(-1), tokens.at(-1), `${player} kept an old token`);
    const elsewhere = requests.filter(({ origin, href }) => origin !== cdn.url && !href.startsWith(proxy.mpd));
    // Not anywhere in the query: Shaka Player's CMCD names its next segment, token and all.
    assert.deepEqual(elsewhere.filter((url) => url.searchParams.has("md5")).map(String), [], player);
  }

  const refused = [token("late", -1), token("forger", 1000).replace("forger", "other"), ""];
  const answers = await Promise.all(refused.map((query) => fetch(`${proxy.mpd}?${query}`)));
  assert.deepEqual(answers.map(({ status }) => status), [410, 403, 403]);
});
