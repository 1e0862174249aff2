// The admin console, against the real proxy.
import assert from "node:assert/strict";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import { adServer, vastUrl } from "./support/ad-server.js";
import { openConsole, steppedOrigin } from "./support/console.js";
import { AD, CONTENT } from "./support/media.js";
import { onDemandOrigin } from "./support/origin.js";
import { start, temporaryFolder } from "./support/proxy.js";
import { startSite } from "./support/site.js";

const MARKUP = "<img src=x>";

async function open(t, token = "") {
  const origin = steppedOrigin([{ time: 50, duration: 10 }]);
  const vast = adServer(AD, { ...AD, number: 9, path: "/missing.mpd" })["/vast"];
  const site = await startSite(t, {
    ...onDemandOrigin(CONTENT, [{ time: 2, duration: 8 }]),
    "/live/index.mpd": origin.mpd,
    "/vast": (url) => vast(url).replace("Ad 2", `<![CDATA[${MARKUP}]]>`),
  });
  const folder = await temporaryFolder();
  await writeFile(join(folder, "news.toml"), `origin.url = "${site.url}/live/"`);
  await writeFile(
    join(folder, "series.toml"),
    `origin.url = "${site.url}/origin/"
    ads = { vast = "${vastUrl(site)}", timeout = "20s" }
    viewer.facts.device = { parameter = "device" }
    rule = [{ name = "televisions", viewer = { device = "tv" } }]`,
  );
  // With no PATH there is no ffmpeg, and so no filler that may or may not be ready.
  const env = { PATH: "", DASHSPLICE_ADMIN_TOKEN: token, DASHSPLICE_READ_TOKEN: token && "onlooker" };
  const args = ["serve", "--rules", folder, "--data-dir", join(folder, "data")];
  const { player, admin } = JSON.parse(await start(t, args, /^(.*"listening".*)$/m, { env }));

  return {
    ...(await openConsole(t, admin)),
    origin,
    async watch(channel, query) {
      const answer = await fetch(`${player}/v1/dash/${channel}/index.mpd?${query}`);
      assert.equal(answer.status, 200);
      return answer.text();
    },
  };
}

test("a break crosses the live edge, and a failing origin shows", async (t) => {
  const { page, origin, shows, watch, assertClean } = await open(t);
  // One evaluation, because a refresh may replace the elements.
  const shareBehindEdge = () =>
    page.locator("#breaks").evaluate((panel) => {
      const [span, edge] = [".span:not(.content)", ".edge"].map((part) => panel.querySelector(part).getBoundingClientRect());
      return Math.round((10 * (edge.x - span.x)) / span.width) / 10;
    });
  await shows("nav", /news\s+idle.*series\s+idle/s);

  await watch("news", "session=ann");
  await shows("nav", /news\s+ok\s+1 session/);
  await shows("#breaks tbody", /^coming\s.*UTC\s+10 s\s+replace\s+splice_insert 1/);
  assert.equal(await shareBehindEdge(), -1);
  origin.edge = 54;
  await shows("#breaks tbody", /^current/);
  assert.equal(await shareBehindEdge(), 0.4);

  origin.status = 500;
  await shows("nav", /news\s+failing/);
  await shows("#breaks .error", /500/);
  assertClean();
});

test("a session shows its Periods and skips, with outside text as text", async (t) => {
  const { page, policy, shows, watch, assertClean } = await open(t);
  const mpd = await watch("series", `session=ann&ads.device=tv&ads.viewer=${encodeURIComponent(MARKUP)}`);
  await page.getByRole("link", { name: "series" }).click();
  await shows("#summary", /50%\s+4 s of ads in 8 s of breaks/);

  await page.getByLabel("Session id").fill("nobody");
  await page.keyboard.press("Enter");
  await shows("#session", /nobody: there is no such session/);

  await page.getByLabel("Sessions on this replica").selectOption("ann");
  await shows("#session article", /media_unavailable\s+9 · .*404/);
  await shows("#session article", /rule\s+televisions · fill/);
  await shows("#session .heading", /viewer\.device=tv/);
  const periods = [...mpd.matchAll(/<Period[^>]* id="([^"]*)"/g)].map(([, id]) => id);
  assert.deepEqual(await page.locator("#session td code").allInnerTexts(), periods);
  assert.deepEqual(await page.locator("#session .span").allInnerTexts(), ["content", "ad", "content"]);

  const text = await page.locator("#session").innerText();
  assert.ok(text.includes(`viewer=${MARKUP}`) && text.includes(`${MARKUP} · 2 · 4 s`), text);
  assert.equal(await page.locator("main img").count(), 0);
  assert.match(policy, /default-src 'none'.*require-trusted-types-for 'script'/);
  assertClean();
});

test("the token is asked for and kept, the read token gets no buttons, and a lost proxy is told of", async (t) => {
  const { page, shows, assertClean } = await open(t, "right");
  async function signIn(token) {
    await page.getByLabel("Admin token").fill(token);
    await page.getByRole("button", { name: "Sign in" }).click();
  }
  await signIn("wrong");
  await shows("#refusal", /refused/);
  assert.equal(await page.locator("nav").isVisible(), false);
  await signIn("onlooker");
  await shows("#status", /read only/);
  await shows("#breaks", /No player/);
  assert.equal(await page.locator("#breaks button").count(), 0);
  await page.getByRole("button", { name: "Sign out" }).click();
  await signIn("right");
  await shows("#breaks button", /Start break/);
  await page.reload();
  await shows("nav", /news/);

  await page.context().setOffline(true);
  await shows("#problem", /the proxy does not answer/);
  await page.context().setOffline(false);
  await shows("#problem", /^$/);
  assertClean();
});
