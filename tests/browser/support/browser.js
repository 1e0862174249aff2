// Chromium, and viewers in it.
/* global recorder */
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after } from "node:test";

import { chromium } from "playwright-core";

export const PLAYERS = ["dash.js", "Shaka"];

const executablePath = process.env.PATH.split(delimiter)
  .map((folder) => join(folder, "chromium"))
  .find(existsSync);
if (!executablePath) throw new Error("chromium is not on the PATH; run tests/install");

const browser = await chromium.launch({
  executablePath,
  args: [
    "--autoplay-policy=no-user-gesture-required",
    "--disable-gpu",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
after(() => browser.close());

export async function openPage(t, viewport) {
  const page = await browser.newPage({ viewport });
  t.after(() => page.close());
  return page;
}

/** A loaded player that is not yet playing, so that a test decides when it starts. */
export async function openViewer(t, site, player) {
  const page = await openPage(t, { width: 160, height: 90 });
  const requests = [];
  page.on("request", (request) => requests.push(request.url()));
  await page.exposeFunction("screenshot", async () => (await page.screenshot()).toString("base64"));
  await page.goto(`${site.url}/page/index.html`);
  await page.evaluate((name) => recorder.prepare(name), player);

  async function play(options) {
    const recording = await page.evaluate((all) => recorder.play(all), options);
    await page.close();
    return { ...recording, requests };
  }
  /** Waits for the first frame of playback. */
  play.begun = () => page.waitForFunction(() => recorder.started(), undefined, { timeout: 90_000, polling: 100 });
  return play;
}

/** Both players, loaded. The function that it gives plays in both at once, for recordings by player. */
export async function openViewers(t, site) {
  const viewers = await Promise.all(PLAYERS.map((player) => openViewer(t, site, player)));
  return async (options) => {
    const recordings = await Promise.all(viewers.map((play) => play(options)));
    return Object.fromEntries(PLAYERS.map((player, i) => [player, recordings[i]]));
  };
}
