// The console in a page, and an origin for it. Nothing plays, so its tests wait on no clock but the polling.
import assert from "node:assert/strict";

import { openPage } from "./browser.js";
import { eventStream } from "./origin.js";
import { eventually } from "./proxy.js";

const WINDOW = 120;

/** A live channel whose edge, in seconds, moves only when the test moves it. With a `status`, it answers with that. */
export function steppedOrigin(cues = []) {
  const onAir = Date.now() - 3600_000;
  const origin = { edge: 40, status: 0, instant: (second) => new Date(onAir + second * 1000).toISOString() };
  origin.mpd = (_, response) => {
    if (origin.status) return void response.writeHead(origin.status).end();
    const first = Math.max(0, origin.edge - WINDOW);
    return `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" type="dynamic"
      availabilityStartTime="${origin.instant(0)}" minimumUpdatePeriod="PT0.4S" timeShiftBufferDepth="PT${WINDOW}S"
      minBufferTime="PT2S"><Period id="p" start="PT0S">${cues.length > 0 ? eventStream(cues) : ""}
      <AdaptationSet mimeType="video/mp4" codecs="avc1.64000b" width="160" height="90" startWithSAP="1">
        <SegmentTemplate initialization="init.mp4" media="$Time$.m4s">
          <SegmentTimeline><S t="${first}" d="2" r="${(origin.edge - first) / 2 - 1}"/></SegmentTimeline></SegmentTemplate>
        <Representation id="v" bandwidth="100000"/></AdaptationSet></Period></MPD>`;
  };
  return origin;
}

export async function openConsole(t, admin, fragment = "") {
  const page = await openPage(t, { width: 1280, height: 900 });
  const [errors, requested] = [[], []];
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && errors.push(message.text()));
  page.on("request", (request) => requested.push(new URL(request.url()).origin));
  const response = await page.goto(`${admin}/${fragment}`);
  const text = async (selector) => (await page.locator(selector).allInnerTexts()).join("\n");
  const shows = (selector, pattern) =>
    eventually("it", async () => pattern.test(await text(selector))).catch(async () => assert.match(await text(selector), pattern));
  return {
    page,
    policy: response.headers()["content-security-policy"],
    text,
    shows,
    /** Presses a button, fills in the dialog's fields by their labels, and confirms twice at once. */
    async press(name, fields = {}) {
      await page.getByRole("main").getByRole("button", { name }).click();
      const dialog = page.getByRole("dialog");
      for (const [label, value] of Object.entries(fields)) await dialog.getByLabel(new RegExp(`^${label}`)).fill(value);
      await dialog.locator("form").evaluate((form) => [form.requestSubmit(), form.requestSubmit()]);
      await dialog.waitFor({ state: "hidden" });
    },
    assertClean() {
      assert.deepEqual(errors, []);
      assert.deepEqual([...new Set(requested)], [admin]);
    },
  };
}
