// A VAST server that answers every request with the same pod.
import assert from "node:assert/strict";

import { eventually } from "./proxy.js";

const TRACKING = ["start", "firstQuartile", "midpoint", "thirdQuartile", "complete"];
export const EVENTS = ["impression", ...TRACKING];

function inline(url, ad, index) {
  const beacon = (event) =>
    `<![CDATA[${url.origin}/beacon?viewer=${url.searchParams.get("viewer")}&ad=${ad.number}&event=${event}]]>`;
  const file = ad.path.endsWith(".mpd")
    ? 'delivery="streaming" type="application/dash+xml"'
    : 'delivery="progressive" type="video/mp4"';
  return `<Ad id="${ad.number}" sequence="${index + 1}"><InLine>
    <AdSystem>test</AdSystem><AdTitle>Ad ${ad.number}</AdTitle><Impression>${beacon("impression")}</Impression>
    <Creatives><Creative><Linear>
      <Duration>${new Date(ad.seconds * 1000).toISOString().slice(11, 23)}</Duration>
      <TrackingEvents>${TRACKING.map((event) => `<Tracking event="${event}">${beacon(event)}</Tracking>`).join("")}</TrackingEvents>
      <MediaFiles><MediaFile ${file} width="160" height="90">${url.origin}${ad.path}</MediaFile></MediaFiles>
    </Linear></Creative></Creatives>
  </InLine></Ad>`;
}

export function adServer(...pod) {
  return { "/vast": (url) => `<VAST version="3.0">${pod.map((ad, i) => inline(url, ad, i)).join("")}</VAST>`, "/beacon": "" };
}

export const vastUrl = (site) => `${site.url}/vast?viewer=[player_params.viewer]`;

/** The beacons that have arrived for a viewer, as "ad event". */
export function beacons(site, viewer) {
  return site.requests
    .filter(({ pathname, searchParams }) => pathname === "/beacon" && searchParams.get("viewer") === viewer)
    .map(({ searchParams }) => `${searchParams.get("ad")} ${searchParams.get("event")}`);
}

/** Call it once the pod has played. */
export async function assertBeaconsOnce(site, viewer, pod) {
  const expected = pod.flatMap((ad) => EVENTS.map((event) => `${ad.number} ${event}`)).sort();
  const arrived = () => beacons(site, viewer).sort();
  await eventually("the beacons", () => arrived().length >= expected.length).catch(() => {});
  assert.deepEqual(arrived(), expected);
}
