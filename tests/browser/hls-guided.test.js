// HLS Interstitials in hls.js and Shaka Player. video.js does not know them.
import assert from "node:assert/strict";
import { test } from "node:test";

import { assertBeaconsOnce, beacons } from "./support/ad-server.js";
import { assertSaw, LATE, openGuided, startGuided, whole } from "./support/guided.js";
import { hlsClip } from "./support/hls.js";
import { liveOrigin, onDemandOrigin } from "./support/origin.js";

const PLAYERS = ["hls.js", "Shaka"];
const AD = hlsClip({ number: 3, seconds: 4 });

/** Plays in both at once, and gives each player's name and what it showed. */
async function playInBoth(t, { site, hls }, shown, second, options) {
  const viewers = await Promise.all(PLAYERS.map((player) => openGuided(t, site, { player, ...options })));
  const play = async (player, i) => [player, await viewers[i](`${hls}?ads.viewer=${player}`, shown, second, "second")];
  return Promise.all(PLAYERS.map(play));
}

test("a pre-roll and a mid-roll are inserted as interstitials, and each beacon goes once", async (t) => {
  const title = hlsClip({ number: 1, seconds: 12 });
  const stream = await startGuided(t, onDemandOrigin(title), [AD], () => ({ breaks: { at: ["0s", "4s"] } }));
  for (const [player, seen] of await playInBoth(t, stream, title, 7)) {
    // A player may start a pre-roll only when its content starts to play.
    const fromPreRoll = seen[0].number === title.number && seen[0].to < LATE ? seen.slice(1) : seen;
    assertSaw(fromPreRoll, whole(AD), [title, 0, 4], whole(AD), [title, 4]);
    await assertBeaconsOnce(stream.site, player, [AD, AD]);
  }
});

test("live, an early return ends an interstitial, and the cut ad is not complete", async (t) => {
  const [channel, long] = [hlsClip({ number: 1, seconds: 90, rungs: 2 }), hlsClip({ number: 2, seconds: 12 })];
  const cues = [
    { time: 22, duration: 16 },
    { announced: 30, time: 30 },
  ];
  const stream = await startGuided(t, liveOrigin(channel, { cues }).routes, [AD, long]);
  // Shaka Player hears of a return during the pod only if the pod has a video element of its own.
  for (const [player, seen] of await playInBoth(t, stream, channel, 34, { secondElement: true })) {
    assertSaw(seen, [channel, undefined, 22], whole(AD), [long, 0], [channel]);
    // The player makes the switch, and on a busy machine it can come back one segment late.
    assert.ok(seen[3].from >= 29.9 && seen[3].from <= 32.1, `${player} came back at ${seen[3].from} s`);
    // Shaka Player times the limit by the clock, so what a slow machine loses comes off the ad.
    assert.ok(seen[2].to <= 4 + LATE, `${player} played ${seen[2].to} s of the cut ad`);
    assert.deepEqual(beacons(stream.site, player).filter((beacon) => beacon.endsWith("complete")), ["3 complete"]);
  }
});
