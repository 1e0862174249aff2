// An encoder that is killed leaves a hole that no proxy can fill, so players may wait and jump there.
// They must come out of it by themselves, and every frame after it must be the right one.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { adServer, vastUrl } from "./support/ad-server.js";
import { openViewer, PLAYERS } from "./support/browser.js";
import { liveEncoder } from "./support/encoder.js";
import { programme, wrongFrame } from "./support/judge.js";
import { clip } from "./support/media.js";
import { eventually, startProxy } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const FIRST_RUN = { number: 1, seconds: 160, fps: 25 };
const SECOND_RUN = { ...FIRST_RUN, number: 5, slack: 0.1 };
const AD = clip({ number: 2, seconds: 6 });
const CUE = { time: 14, duration: AD.seconds };

test("players go on into an encoder's next run, and through its break", async (t) => {
  const encoder = await liveEncoder(t);
  const site = await startSite(t, { ...encoder.routes, ...adServer(AD) });
  const proxy = await startProxy(t, site, { ads: { vast: vastUrl(site) } });
  const viewers = await Promise.all(PLAYERS.map((player) => openViewer(t, site, player)));
  const kill = await encoder.run(FIRST_RUN, site);
  await eventually("two segments", async () => (await fetch(`${site.url}/origin/chunk-stream0-00002.m4s`)).ok);

  const resumed = CUE.time + CUE.duration;
  const untilFrame = { clip: SECOND_RUN.number, frame: (resumed + 1) * SECOND_RUN.fps };
  const playing = Promise.all(viewers.map((play) => play({ url: proxy.mpd, untilFrame, patience: 40 })));
  await Promise.all(viewers.map((play) => play.begun()));
  await kill();
  await sleep(5000);
  await encoder.run(SECOND_RUN, site, [CUE]);

  for (const [i, { frames, errors, requests }] of (await playing).entries()) {
    const player = PLAYERS[i];
    assert.deepEqual(errors, [], player);
    const shown = frames.map((frame) => frame.clip).filter((number, n, all) => number !== all[n - 1]);
    assert.deepEqual(shown, [FIRST_RUN, SECOND_RUN, AD, SECOND_RUN].map(({ number }) => number), player);

    const after = frames.slice(frames.findIndex((frame) => frame.clip === SECOND_RUN.number));
    const start = after[0].time - after[0].frame / SECOND_RUN.fps;
    const pieces = programme([SECOND_RUN, 0, CUE.time], [AD], [SECOND_RUN, resumed]);
    const wrong = after.flatMap((frame) => wrongFrame(pieces, { ...frame, time: frame.time - start }) ?? []);
    assert.deepEqual(wrong.slice(0, 3), [], player);
    const sessions = requests.flatMap((url) => new URL(url).searchParams.get("session") ?? []);
    assert.equal(new Set(sessions).size, 1, `${player} loaded the stream again`);
  }
});
