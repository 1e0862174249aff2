// `dashsplice demo`, through its own page.
/* global document, MediaSource, VideoFrame, OffscreenCanvas */
import assert from "node:assert/strict";
import { readdir } from "node:fs/promises";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

import { openPage } from "./support/browser.js";
import { eventually, start, temporaryFolder } from "./support/proxy.js";
import { RX_PLAYER } from "./support/rx-player.js";

const DASH_JS = fileURLToPath(new URL("node_modules/dashjs/dist/modern/umd/dash.all.min.js", import.meta.url));
const CDN = "https://cdn.jsdelivr.net/npm/**";
const PLAYERS = { dashjs: "dash.js", hlsjs: "hls.js", shaka: "Shaka Player", rxplayer: "RxPlayer", videojs: "video.js" };
/** By the number in their bar codes. */
const CLIPS = ["programme", "coffee", "bikes", "travel", "radio", "slate"];

async function openDemo(t, ...args) {
  const folder = await temporaryFolder();
  const url = await start(t, ["demo", ...args], /page\W+(http:\/\/\S+)/i, { cwd: folder, env: { TMPDIR: folder } });
  const page = await openPage(t, { width: 900, height: 700 });
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  return { url, page, errors, folder };
}

/** The npm packages stand in for the CDN. */
function servePlayers(page) {
  const headers = { "access-control-allow-origin": "*", "content-type": "text/javascript" };
  return page.route(CDN, (route) => {
    const [, name, file] = /npm\/(.+)@[\d.]+\/(.+)/.exec(route.request().url());
    const path = fileURLToPath(new URL(`node_modules/${name}/${file}`, import.meta.url));
    return route.fulfill(name === "rx-player" ? { body: RX_PLAYER, headers } : { path, headers });
  });
}

/** Runs in the page. The clip number is the last 4 of the 16 cells at the bottom left. */
function clipsOnScreen() {
  return [...document.querySelectorAll("video")].map((video) => {
    if (video.readyState < video.HAVE_CURRENT_DATA) return undefined;
    const canvas = new OffscreenCanvas(32, 1).getContext("2d");
    const picture = new VideoFrame(video);
    canvas.drawImage(picture, 96, 356, 32, 1, 0, 0, 32, 1);
    picture.close();
    const row = canvas.getImageData(0, 0, 32, 1).data;
    return [0, 1, 2, 3].reduce((clip, cell) => clip | ((row[(cell * 8 + 4) * 4] > 127) << cell), 0);
  });
}

/** The clips that each viewer sees, in order, up to the `count`th. */
async function watch(page, count) {
  const seen = [[], []];
  await eventually(`${count} clips for each viewer`, async () => {
    for (const [viewer, number] of (await page.evaluate(clipsOnScreen)).entries()) {
      if (number !== undefined && CLIPS[number] !== seen[viewer].at(-1)) seen[viewer].push(CLIPS[number]);
    }
    return seen.every((clips) => clips.length >= count);
  });
  return seen.map((clips) => clips.slice(0, count));
}

async function assertShownOnPage(page, ads) {
  assert.notEqual(ads[0], ads[1]);
  for (const [viewer, ad] of ads.entries()) {
    assert.ok(CLIPS.slice(1, 5).includes(ad), `${ad} is not an ad`);
    const view = page.locator(".viewer").nth(viewer);
    await view.locator(`.periods [data-clip=${ad}]`).first().waitFor();
    await view.locator(`.beacons [data-clip=${ad}]`).getByText("impression").first().waitFor();
  }
}

test("live: two viewers see different ads, with their Periods and beacons, and no file is made", async (t) => {
  const { url, page, errors, folder } = await openDemo(t, "--player-js", DASH_JS);
  await page.goto(url);
  const [a, b] = await watch(page, 2);
  assert.deepEqual([a[0], b[0]], ["programme", "programme"]);
  await assertShownOnPage(page, [a[1], b[1]]);
  assert.deepEqual(errors, []);
  assert.deepEqual(await readdir(folder), []);
});

test("the page switches to each other player, and to each output", async (t) => {
  const { url, page, errors } = await openDemo(t, "--player-js", DASH_JS);
  await servePlayers(page);
  await page.goto(`${url}#vod`);
  // Guided comes last, since Shaka Player throws when it is destroyed in a pod.
  const steps = { RxPlayer: "rxplayer/usual", "video.js": "videojs/uniform", SVTA: "shaka/svta", Guided: "shaka/guided" };
  for (const [name, choice] of Object.entries(steps)) {
    await page.getByRole("link", { name }).click();
    await page.locator(`nav[aria-label=Output] [aria-current=true][href="#vod/${choice}/ads"]`).waitFor();
    let ads;
    await eventually(`an ad for each viewer of ${choice}`, async () => {
      ads = (await page.evaluate(clipsOnScreen)).map((number) => CLIPS[number]);
      return ads.every((clip) => CLIPS.slice(1, 5).includes(clip));
    });
    // Only this ad's, since a player that buffers into the mid-roll has sent that one's too.
    await page.locator(".viewer").last().locator(`.beacons [data-clip=${ads[1]}]`).getByText("impression").waitFor();
    assert.deepEqual(await page.getByRole("alert").filter({ hasText: /./ }).allTextContents(), []);
  }
  assert.deepEqual(errors, []);
});

test("HLS: each player shows the ads, and the page follows its playlist, on demand and live", async (t) => {
  const { url, page, errors } = await openDemo(t, "--player-js", DASH_JS);
  await servePlayers(page);
  await page.goto(`${url}#live`);
  await page.getByRole("link", { name: "HLS", exact: true }).click();
  await page.locator(".mpd[href*='/v1/hls/live/']").first().waitFor();
  const [a, b] = await watch(page, 2);
  assert.deepEqual([a[0], b[0]], ["programme", "programme"]);
  await assertShownOnPage(page, [a[1], b[1]]);
  await firstPanel(page).locator(`.playing[data-clip=${a[1]}]`).waitFor();

  for (const choice of ["shaka/hls", "videojs/hls", "hlsjs/interstitials"]) {
    await page.goto(`${url}#vod/${choice}`);
    await page.locator(`nav[aria-label=Output] [aria-current=true][href="#vod/${choice}/ads"]`).waitFor();
    const [[ad]] = await watch(page, 1);
    assert.ok(CLIPS.slice(1, 5).includes(ad), `${choice} began with ${ad}`);
    await firstPanel(page).locator(`.playing[data-clip=${choice.endsWith("/hls") ? ad : "pod"}]`).waitFor();
    await firstPanel(page).locator(`.beacons [data-clip=${ad}]`).getByText("impression").waitFor();
    assert.deepEqual(await page.getByRole("alert").filter({ hasText: /./ }).allTextContents(), []);
  }
  assert.deepEqual(errors, []);
});

test("on demand: the pinned dash.js plays each viewer's pre-roll, then the programme", async (t) => {
  const { url, page, errors } = await openDemo(t);
  // The npm package stands in for the CDN, so the page's integrity hash is checked too.
  await page.route("https://cdn.jsdelivr.net/npm/dashjs@5.3.0/dist/modern/umd/dash.all.min.js", (route) =>
    route.fulfill({ path: DASH_JS, headers: { "access-control-allow-origin": "*" } }),
  );
  await page.goto(url);
  await page.getByRole("link", { name: "On demand" }).click();
  await page.locator(".mpd[href*='/vod/']").first().waitFor();
  const [a, b] = await watch(page, 2);
  assert.deepEqual([a[1], b[1]], ["programme", "programme"]);
  await assertShownOnPage(page, [a[0], b[0]]);
  assert.deepEqual(errors, []);
});

test("the page switches viewer: a subscriber gets no ad, and one out of region no programme", async (t) => {
  const { url, page, errors } = await openDemo(t, "--player-js", DASH_JS);
  const periods = () =>
    page.locator(".periods [data-clip]").evaluateAll((blocks) => [...new Set(blocks.map(({ dataset }) => dataset.clip))]);
  async function assertShowsOnly(clip, query) {
    await page.locator(`.mpd[href*='${query}']`).first().waitFor();
    assert.deepEqual(await watch(page, 1), [[clip], [clip]]);
    await page.locator(".periods [data-clip]").first().waitFor();
    assert.deepEqual(await periods(), [clip]);
  }
  await page.goto(`${url}#vod/dashjs/usual/subscriber`);
  await assertShowsOnly("programme", "tier=premium");
  await page.getByRole("link", { name: "Out of region" }).click();
  await assertShowsOnly("slate", "country=FR");
  await page.getByRole("link", { name: "Live" }).click();
  await assertShowsOnly("slate", "live/regional");

  await page.getByRole("link", { name: "On demand" }).click();
  await page.locator(".mpd[href*='/vod/']").first().waitFor();
  await page.getByRole("link", { name: "Ad-supported" }).click();
  await page.locator(".mpd[href*='tier=free']").first().waitFor();
  await assertShownOnPage(page, (await watch(page, 1)).flat());
  assert.deepEqual(errors, []);
});

const firstPanel = (page) => page.locator(".viewer").first();
const playerError = (page, hasText) => firstPanel(page).locator(".player-error").filter({ hasText }).waitFor();
const hasFocus = (locator) => locator.evaluate((element) => element === document.activeElement);

/** Presses the first viewer's button, by keyboard, and expects a picture. */
async function assertRetryPlays(page) {
  await firstPanel(page).getByRole("button", { name: "Try again" }).press("Enter");
  assert.ok(await hasFocus(firstPanel(page)));
  await eventually("a picture", async () => (await page.evaluate(clipsOnScreen))[0] !== undefined);
  assert.equal(await firstPanel(page).locator(".player-error").textContent(), "");
  assert.equal(await firstPanel(page).getByRole("button", { name: "Try again" }).count(), 0);
}

test("each player's failed load, then its missing segment, is told in words and can be tried again", async (t) => {
  const { url, page } = await openDemo(t);
  await servePlayers(page);
  let isCdnDown = true;
  let isSegmentMissing = true;
  const missing = { status: 404, headers: { "access-control-allow-origin": "*" } };
  await page.route(CDN, (route) => (isCdnDown ? route.abort() : route.fallback()));
  await page.route("**/video/1.m4s", (route) => (isSegmentMissing ? route.fulfill(missing) : route.fallback()));
  for (const [key, name] of Object.entries(PLAYERS)) {
    isCdnDown = isSegmentMissing = true;
    await page.goto(`${url}#vod/${key}/uniform/subscriber`);
    await playerError(page, new RegExp(`^${name}: https://cdn.* did not load`));
    isCdnDown = false;
    await firstPanel(page).getByRole("button", { name: "Try again" }).click();
    await playerError(page, new RegExp(`^${name}: .*(video/1.m4s|HTTP status)`));
    isSegmentMissing = false;
    await assertRetryPlays(page);
  }
});

test("a browser with no H.264 is told so with each player, and a chosen link keeps the focus", async (t) => {
  const { url, page, errors } = await openDemo(t, "--player-js", DASH_JS);
  await page.addInitScript(() => (MediaSource.isTypeSupported = (type) => !type.includes("avc1")));
  await page.goto(url);
  for (const name of Object.values(PLAYERS)) {
    const link = page.getByRole("link", { name });
    await link.press("Enter");
    await playerError(page, `${name}: this browser cannot play H.264`);
    assert.ok(await hasFocus(link), name);
  }
  assert.deepEqual(errors, []);
});

test("a picture that stands still with no error is told of, until it moves", async (t) => {
  const { url, page } = await openDemo(t, "--player-js", DASH_JS);
  await page.clock.install();
  await page.goto(`${url}#vod/dashjs/usual/subscriber`);
  await watch(page, 1);
  const setRate = (rate) => firstPanel(page).locator("video").evaluate((video, to) => (video.playbackRate = to), rate);
  const told = () => firstPanel(page).locator(".player-error").textContent();
  await setRate(0);
  await eventually("the notice", async () => {
    await page.clock.fastForward(5000);
    return (await told()).includes("the picture has not moved");
  });
  await setRate(1);
  await eventually("the notice to go", async () => (await told()) === "");
});
