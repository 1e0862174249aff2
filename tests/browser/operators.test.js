// An operator at the console of one of three replicas. Viewers use the others. Each test has a channel of its own.
/* global document, getComputedStyle, OffscreenCanvas */
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { adServer, beacons } from "./support/ad-server.js";
import { openPage } from "./support/browser.js";
import { openConsole, steppedOrigin } from "./support/console.js";
import { startFleet } from "./support/fleet.js";
import { AD, CONTENT, SHORT_AD, SLATE, mp4 } from "./support/media.js";
import { onDemandOrigin } from "./support/origin.js";
import { BINARY, eventually } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const LIVE = ["now", "booked", "rights", "refused", "outage", "funnel", "history", "looks"];
const origins = Object.fromEntries(LIVE.map((name) => [name, steppedOrigin()]));
const spot = { file: "not a film" };
const film = onDemandOrigin(CONTENT, [{ time: 2, duration: 8 }]);
const site = await startSite({ after }, {
  ...film,
  ...Object.fromEntries(LIVE.map((name) => [`/${name}/index.mpd`, origins[name].mpd])),
  "/vast": adServer(AD)["/vast"],
  "/pod": adServer({ ...AD, number: 7 }, SHORT_AD)["/vast"],
  "/spots": adServer({ number: 8, seconds: 2, path: "/spot.mp4" })["/vast"],
  "/other.html": "<title>Another site</title>",
  "/spot.mp4": () => spot.file,
  "/beacon": (url, response) => void response.writeHead(url.searchParams.get("viewer") === "shunned" ? 403 : 204).end(),
});
const rules = (origin, vast = "vast") => `origin = { url = "${site.url}/${origin}/", timeout = "20s" }
  ads = { vast = "${site.url}/${vast}?viewer=[session.id]", slate = "${site.url}${SLATE.path}", timeout = "20s" }
  viewer.facts.country = { parameter = "country" }`;
const fleet = await startFleet({ after }, 3, {
  ...Object.fromEntries(LIVE.map((name) => [name, rules(name)])),
  ...Object.fromEntries(["tracked", "crowd", "series"].map((name) => [name, rules("origin")])),
  pods: rules("origin", "pod"),
  spots: rules("origin", "spots"),
});

const open = (t, fragment) => openConsole(t, fleet.replicas[0].admin, `#${fragment}`);
const ask = (channel, session, replica = 1, path = "index.mpd") =>
  fetch(`${fleet.replicas[replica].player}/v1/dash/${channel}/${path}?session=${session}`);
const api = (path, init) => fetch(`${fleet.replicas[1].admin}/api/v1/${path}`, init).then((answer) => answer.json());

/** As the console's replica has it. */
async function edgeOf(channel) {
  const { channels } = await (await fetch(`${fleet.replicas[0].admin}/api/v1/channels`)).json();
  return channels.find(({ name }) => name === channel).streams[0].edge;
}

async function periods(...request) {
  const answer = await ask(...request);
  assert.equal(answer.status, 200);
  return (await answer.text()).match(/<Period.*?<\/Period>/gs);
}

function clipIn(text) {
  const clips = { ad: AD, short: SHORT_AD, slate: SLATE };
  const clip = Object.keys(clips).find((name) => text.includes(clips[name].base));
  // With no audio in the content, an ad with beacons has only URLs on the proxy.
  return clip ?? (text.includes("/v1/creative/") ? "spot" : text.includes("/v1/seg") ? "ad" : "show");
}

/** Each part as `what@start`, with a run of slate as one. */
function inWords(parts) {
  const runs = parts.filter(({ what }, index) => what !== "slate" || parts[index - 1]?.what !== "slate");
  return runs.map(({ what, start }) => `${what}@${start}`).join(" ");
}

/** What a viewer's MPD holds. */
async function plays(...request) {
  const all = await periods(...request);
  return inWords(all.map((period) => ({ what: clipIn(period), start: Number(/ start="PT([\d.]+)S"/.exec(period)[1]) })));
}

/** The same of a viewer's HLS video playlist, in which a discontinuity starts each part. */
async function playsInHls(channel, session) {
  const read = (url) => fetch(url).then(async (answer) => (answer.ok ? answer.text() : assert.fail(await answer.text())));
  const url = `${fleet.replicas[2].player}/v1/hls/${channel}/index.m3u8?session=${session}`;
  const [, variant] = /#EXT-X-STREAM-INF.*\n(.*)/.exec(await read(url));
  const playlist = await read(new URL(variant, url));
  let end = 0;
  const parts = playlist.split("#EXT-X-DISCONTINUITY\n").map((part) => {
    const start = end;
    for (const [, length] of part.matchAll(/#EXTINF:([\d.]+)/g)) end += Number(length);
    return { what: clipIn(part), start };
  });
  return inWords(parts);
}

/** Waits for `probe` to give `expected`. */
const becomes = (probe, expected) =>
  eventually("it", async () => isDeepStrictEqual(await probe(), expected)).catch(async () => assert.deepEqual(await probe(), expected));

/** Fetches the video segment of that number of a Period's ad, as far as the proxy's redirect. */
async function fetchSegment(period, number) {
  const [, media] = / media="([^"]*)"/.exec(period);
  const base = /<BaseURL[^>]*>([^<]*)</.exec(period)?.[1];
  const url = media.replace("$RepresentationID$", "0").replace("$Number$", number).replaceAll("&amp;", "&");
  assert.equal((await fetch(new URL(url, base), { redirect: "manual" })).status, 302);
}

/** Starts a viewer on a live channel, and loads its ads, for which a live break hardly waits. */
async function join(channel, session = "ann") {
  assert.equal(await plays(channel, session), "show@0");
  for (const { path } of [AD, SLATE]) {
    await api("creatives", { method: "POST", body: JSON.stringify({ channel, url: site.url + path }) });
  }
}

const book = (channel, second, duration) =>
  api(`channels/${channel}/breaks`, {
    method: "POST",
    body: JSON.stringify({ stream: "index.mpd", start: origins[channel].instant(second), duration }),
  });

test("a break starts now, with a length or until it is ended", async (t) => {
  await join("now");
  assert.equal(await playsInHls("now", "apple"), "show@0");
  const { press, shows, assertClean } = await open(t, "channel=now");
  await shows("#breaks .lane", /index\.mpd/);
  await press("Start break", { Length: "4" });
  await shows("#breaks .span.coming", /^4 s$/);
  origins.now.edge = 42;
  await becomes(() => plays("now", "ann"), "show@0 ad@40");
  await becomes(() => playsInHls("now", "apple"), "show@0 ad@40");
  await press("Start break", { Length: "4" });
  origins.now.edge = 50;
  await shows("#breaks tbody .pill", /^past$/);

  await press("Start break");
  origins.now.edge = 56;
  await shows("#breaks .span.current", /^open$/);
  await becomes(() => plays("now", "ann"), "show@0 ad@40 show@44 ad@50 slate@54");
  await becomes(() => playsInHls("now", "apple"), "show@0 ad@40 show@44 ad@50 slate@54");
  await press("End: break");
  origins.now.edge = 60;
  await shows("#breaks .span.past", /^4 s\n6 s$/);
  await becomes(() => plays("now", "ann"), "show@0 ad@40 show@44 ad@50 slate@54 show@56");
  await becomes(() => playsInHls("now", "apple"), "show@0 ad@40 show@44 ad@50 slate@54 show@56");
  await becomes(() => fleet.actions("now"), ["schedule", "schedule", "schedule", "cancel"]);
  assertClean();
});

test("a booked break is marked at the timeline's edge, and plays unless it is cancelled", async (t) => {
  const origin = origins.booked;
  await join("booked");
  const { page, press, shows, assertClean } = await open(t, "channel=booked");
  await shows("#breaks .lane", /index\.mpd/);
  await press("Book break", { Start: origin.instant(640) });
  await shows("#breaks .later", /^in 10:00 ›$/);
  await press("Cancel: break");
  await shows("#breaks .later", /^$/);

  await page.getByRole("button", { name: "Book break" }).click();
  await page.getByLabel(/^Start/).fill("9999-01-01 00:00:00");
  await page.keyboard.press("Enter");
  await shows("dialog .error", /no more than a year ahead/);
  await page.keyboard.press("Escape");

  await press("Book break", { Start: origin.instant(50), Length: "4" });
  await press("Cancel: break");
  await press("Book break", { Start: origin.instant(60).replace("T", " ").replace("Z", ""), Length: "4" });
  await shows("#breaks .span.coming", /^4 s$/);
  origin.edge = 70;
  await becomes(() => plays("booked", "ann"), "show@0 ad@60 show@64");
  await becomes(() => fleet.actions("booked"), ["schedule", "cancel", "schedule", "cancel", "schedule"]);
  assertClean();
});

test("a blackout holds for its audience until it is ended", async (t) => {
  const [abroad, home] = ["abroad&ads.country=FR", "home&ads.country=GB"];
  await join("rights", abroad);
  const { press, shows, assertClean } = await open(t, "channel=rights");
  await shows("#breaks .lane", /index\.mpd/);
  for (const edge of [44, 48]) {
    await press("Start blackout", { Values: "FR, DE" });
    origins.rights.edge = edge;
    await becomes(() => plays("rights", abroad, 0).then(() => edgeOf("rights")), edge);
  }
  await shows("#breaks tbody .pill", /^current$/);
  await shows("#breaks .span.blackout", /^blackout: country is FR or DE$/i);
  await press("End: blackout");
  origins.rights.edge = 54;
  await becomes(() => plays("rights", abroad), "show@0 slate@40 show@48");
  assert.equal(await plays("rights", home), "show@0");
  await becomes(() => fleet.actions("rights"), ["blackout", "blackout", "cancel"]);
  assertClean();
});

test("a creative is blocked on every replica, and unblocked", async (t) => {
  let viewers = 0;
  const fresh = (replica) => plays("pods", `viewer${++viewers}`, replica);
  assert.equal(await fresh(1), "show@0 ad@2 short@6 slate@8 show@10");
  const { page, press, shows, assertClean } = await open(t, "creatives");
  await page.getByLabel("Filter").fill("ad 3");
  await shows("#creatives tbody", /^Ad 3\s.*on pods\s+3\s+ready\s+2 s\s+–\s+\d\d:\d\d:\d\d UTC/s);
  await press("Block: Ad 3");
  await shows("#creatives tbody .pill", /^blocked\nready$/);
  for (const replica of [0, 1, 2]) await becomes(() => fresh(replica), "show@0 ad@2 slate@6 show@10");
  assert.equal((await api(`channels/pods/sessions/viewer${viewers}`)).breaks[0].skipped[0].reason, "blocked");
  assert.equal(await playsInHls("pods", "apple"), "show@0 ad@2 slate@6 show@10");
  await press("Unblock: Ad 3");
  for (const replica of [0, 1, 2]) await becomes(() => fresh(replica), "show@0 ad@2 short@6 slate@8 show@10");
  assert.equal(await playsInHls("pods", "pear"), "show@0 ad@2 short@6 slate@8 show@10");
  await becomes(() => fleet.actions(), ["block", "unblock"]);
  const report = spawnSync(BINARY, ["report", fleet.journal], { encoding: "utf8" });
  assert.deepEqual([report.status, /,pods,3,/.test(report.stdout)], [0, true], report.stderr);
  assertClean();
});

test("a creative that failed is made again, and can be watched", async (t) => {
  assert.equal(await plays("spots", "early"), "show@0 slate@2 show@10");
  const { page, press, shows, assertClean } = await open(t, "creatives");
  await page.getByLabel("Filter").fill("spot.mp4");
  await shows("#creatives tbody", /failed\s+unplayable: .*never/s);
  spot.file = mp4({ number: 8, seconds: 2 }).read("ad.mp4");
  await press("Make again: Ad 8");
  // ffmpeg's sine is an eighth of full scale, or −21 dB before weighting. The default target is −24.
  await shows("#creatives tbody", /ready\s+2 s\s+−24\.0 LUFS\s+from −(19|20|21)\.\d/);
  assert.equal(await plays("spots", "late", 2), "show@0 spot@2 slate@4 show@10");
  await becomes(async () => (await fleet.actions()).at(-1), "remake");

  await page.getByRole("button", { name: "Watch: Ad 8" }).click();
  const hasPlayed = (video) => video.ended && video.videoWidth === 160 && video.webkitAudioDecodedByteCount > 0;
  await becomes(() => page.locator("dialog video").evaluate(hasPlayed), true);
  assertClean();
});

test("another site's page can change nothing", async (t) => {
  const page = await openPage(t);
  await page.goto(`${site.url}/other.html`);
  const url = `${fleet.replicas[0].admin}/api/v1/channels/series/breaks`;
  const body = JSON.stringify({ stream: "index.mpd", start: 0 });
  const answer = page.waitForResponse(url);
  await page.evaluate(([url, body]) => void fetch(url, { method: "POST", mode: "no-cors", body }).catch(() => {}), [url, body]);
  assert.equal((await answer).status(), 403);
  assert.equal(await plays("series", "bystander"), "show@0 ad@2 slate@6 show@10");
});

test("an origin that refuses from the first request is failing, on whichever replica", async (t) => {
  const { shows } = await open(t, "channel=refused");
  await shows("#channel-heading .pill", /^idle$/);
  for (const status of [403, 404]) {
    origins.refused.status = status;
    await becomes(async () => (await ask("refused", "ann")).status, status);
    await shows("#breaks .error", new RegExp(`answered ${status}`));
    await shows("#channel-heading .pill", /^failing$/);
  }
});

test("beacons that a tracker rejects show for the channel and the session", async (t) => {
  await fetchSegment((await periods("tracked", "shunned"))[1], 1);
  await becomes(() => beacons(site, "shunned").sort(), ["2 firstQuartile", "2 impression", "2 start"]);
  const { shows } = await open(t, "channel=tracked&session=shunned");
  await shows("#summary", /BEACONS\s+0\s+delivered\s+3 failed/);
  await shows("#session .error", /^3 beacons of ad 2 failed at 127\.0\.0\.1, which answered 403$/);
});

test("the funnel adds up after a cancelled break and a viewer who joins in mid-ad", async (t) => {
  await join("funnel", "two");
  const { press, shows } = await open(t, "channel=funnel");
  await book("funnel", 50, 4);
  for (const [replica, viewer] of ["one", "two", "three"].entries()) {
    await becomes(() => ask("funnel", viewer, replica).then(() => site.requests.some((url) => url.search === `?viewer=${viewer}`)), true);
  }
  await shows(".funnel", /ASKED\s+3\s.*OFFERED\s+0\s.*−3 viewer gone, or not there yet\s+PLACED/s);
  await press("Cancel: break");
  for (const [replica, viewer] of ["one", "two", "three"].entries()) await plays("funnel", viewer, replica);

  await book("funnel", 60, 8);
  origins.funnel.edge = 66;
  await becomes(async () => (await api("channels/funnel/breaks")).breaks[0].state, "current");
  await fetchSegment((await periods("funnel", "late"))[1], 2);
  await shows(".funnel", /^ASKED\s+4\s[^−]*OFFERED\s+1\s[^−]*−3 break_cancelled\s+PLACED\s+1\s+ads\s+STARTED\s+0\s+ads\s+−1 joined_late\s+COMPLETED\s+0\s+ads$/);
  assert.deepEqual(beacons(site, "late"), []);
});

test("a session is found from any channel's page, and a misspelt channel is not", async (t) => {
  await plays("series", "lost&splice.svta=1");
  const { page, shows } = await open(t, "channel=nwes");
  await shows("main", /^nwes: there is no such channel\.$/);
  await page.getByRole("link", { name: /^crowd/ }).click();
  await page.getByLabel("Session id").fill("lost");
  await page.keyboard.press("Enter");
  await shows("#session .heading", /lost\s+DASH, stitched · started .* SVTA tracking/);
  await shows("#channel-heading h2", /^series$/);
  await shows("#status", new RegExp(`version ${/^version = "(.*)"/m.exec(readFileSync(new URL("../../Cargo.toml", import.meta.url)))[1]}`));
});

test("a session whose break was 22 minutes ago says how far back it looks", async (t) => {
  await join("history");
  await book("history", 40, 4);
  origins.history.edge = 50;
  await becomes(() => plays("history", "ann"), "show@0 ad@40 show@44");
  const { shows } = await open(t, "channel=history&session=ann");
  await shows("#session article", /Ad 2/);
  origins.history.edge += 24 * 60;
  await shows("#session", /None at the moment\.\s+Looks back 20 minutes before the stream's window/);
});

test("the figures are the fleet's, with each session counted once", async (t) => {
  for (const [viewer, replicas] of Object.entries({ ann: [0], bob: [1, 0], cy: [2, 1, 0], di: [2] })) {
    for (const replica of replicas) await plays("crowd", viewer, replica);
  }
  const { shows } = await open(t, "channel=crowd");
  await shows("#summary", /^SESSIONS\s+4\s+on 3 replicas.*16 s of ads in 32 s of breaks.*ASKED\s+4\s.*PLACED\s+4\s/s);
});

/** The texts whose contrast is below WCAG's 4.5, and whether the page is wider than the window. */
function faultsOfLayout() {
  const pen = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const paint = (colour) => {
    pen.fillStyle = colour;
    pen.fillRect(0, 0, 1, 1);
    const linear = [...pen.getImageData(0, 0, 1, 1).data].map((byte) => ((byte / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05;
  };
  const ground = (node) => (node.parentElement && ground(node.parentElement), paint(getComputedStyle(node).backgroundColor));
  const isFaint = (node) => Math.abs(Math.log(ground(node) / paint(getComputedStyle(node).color))) < Math.log(4.5);
  const hasText = (node) => node.checkVisibility() && [...node.childNodes].some((child) => child.data?.trim());
  const faint = [...document.querySelectorAll("body *")].filter(hasText).filter(isFaint).map((node) => node.textContent);
  const { scrollWidth, clientWidth } = document.documentElement;
  return { faint, overflows: scrollWidth > clientWidth, isDark: ground(document.body) < 0.5 };
}

test("it reads at both widths in light and dark, and a break is run by keyboard alone", async (t) => {
  await join("looks");
  const { page, shows } = await open(t, "channel=looks&session=ann");
  await shows("#session", /ann/);
  const focused = () => page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent);
  async function tabTo(pattern) {
    for (let presses = 0; !pattern.test(await focused()); presses++) {
      assert.ok(presses < 40, `Tab does not reach ${pattern}`);
      await page.keyboard.press("Tab");
    }
  }
  await tabTo(/^Start break$/);
  await page.keyboard.press("Enter");
  await page.keyboard.type("30\n");
  await shows("#breaks tbody .pill", /^coming$/);
  origins.looks.edge = 46;
  await shows("#breaks tbody .pill", /^current$/);
  assert.equal(await focused(), "Start break");
  await becomes(() => plays("looks", "ann"), "show@0 ad@40 slate@44");
  await shows("#session article", /Ad 2/);

  async function assertReadable() {
    for (const [width, colorScheme] of [[1280, "light"], [360, "light"], [360, "dark"], [1280, "dark"]]) {
      await Promise.all([page.setViewportSize({ width, height: 800 }), page.emulateMedia({ colorScheme })]);
      assert.deepEqual(await page.evaluate(faultsOfLayout), { faint: [], overflows: false, isDark: colorScheme === "dark" });
    }
  }
  await tabTo(/^End: break/);
  await page.keyboard.press("Enter");
  await assertReadable();
  await tabTo(/^End break$/);
  await page.keyboard.press("Enter");
  await shows("#result", /ends with the next segment/);
  origins.looks.edge = 50;
  await becomes(() => plays("looks", "ann"), "show@0 ad@40 slate@44 show@46");
  await page.getByRole("link", { name: /^crowd/ }).press("Enter");
  await shows("#channel-heading h2", /^crowd$/);
  assert.match(await focused(), /^crowd/);
  await page.getByRole("link", { name: /^Creatives/ }).press("Enter");
  await shows("#creatives tbody", /Ad 2/);
  await assertReadable();
});

// Last, since a replica that is killed is counted for 10 s more.
test("a scanner fails no channel, an outage outlives a restart, and its end shows with no viewer", async (t) => {
  await join("outage");
  for (const replica of [0, 1]) assert.equal((await ask("outage", "scanner", replica, "admin.mpd")).status, 404);
  const before = await open(t, "channel=outage");
  await before.shows("#channel-heading .pill", /^ok$/);
  assert.equal(await before.text("#breaks .error"), "");

  origins.outage.status = 404;
  await fleet.restart(0);
  const { shows, text } = await open(t, "channel=outage");
  await shows("#breaks .error", /index\.mpd.*404/);
  await shows("#channel-heading .pill", /^failing$/);
  assert.doesNotMatch(await text("#breaks"), /edge moved/);
  Object.assign(origins.outage, { status: 0, edge: 44 });
  await shows("#channel-heading .pill", /^ok$/);
  await shows("#breaks .error", /^$/);
});
