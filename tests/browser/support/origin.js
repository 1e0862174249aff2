// Origins for a clip: on-demand, and live in the forms that packagers use.
import { setTimeout as sleep } from "node:timers/promises";

const SEGMENT = 2;
const WINDOW = 16;
/** A live channel has been on air this long when its MPD is first asked for. */
const HEAD_START = 20;
/** Players' clocks are set over HTTP, and may run this far ahead. */
const CLOCK_SKEW = 0.5;

/** A cue with a `duration` leaves the programme, and one without returns to it. One with a `type` is a segmentation event. */
export function eventStream(cues) {
  const events = cues.map(({ time, duration, type }) => {
    const out = duration !== undefined;
    const command = type
      ? `<TimeSignal/><SegmentationDescriptor segmentationEventId="${time}" segmentationTypeId="${type}"/>`
      : `<SpliceInsert spliceEventId="1" outOfNetworkIndicator="${out}" spliceImmediateFlag="true"><Program/></SpliceInsert>`;
    return `<Event id="${time}" presentationTime="${time}" ${out ? `duration="${duration}"` : ""}>
      <SpliceInfoSection xmlns="http://www.scte.org/schemas/35/2016">
        ${command}
      </SpliceInfoSection></Event>`;
  });
  return `<EventStream schemeIdUri="urn:scte:scte35:2013:xml" timescale="1">${events.join("")}</EventStream>`;
}

/** Routes for the packager's own MPD, with cues added. */
export function onDemandOrigin(clip, cues = []) {
  const additions = `<BaseURL>${clip.base}</BaseURL>${cues.length > 0 ? eventStream(cues) : ""}`;
  return { "/origin/index.mpd": String(clip.read("index.mpd")).replace(/<Period[^>]*>/, `$&${additions}`) };
}

function readTimeline(template) {
  const segments = [];
  let t = 0;
  for (const [, d, repeats = 0] of template.matchAll(/<S [^>]*?d="(\d+)"(?: r="(\d+)")?/g)) {
    for (let i = 0; i <= Number(repeats); i++, t += Number(d)) {
      segments.push({ number: segments.length + 1, t, d: Number(d) });
    }
  }
  return segments;
}

function liveTemplate(template, now, { addressing, chunk, slidesFrom }) {
  const timescale = Number(/timescale="(\d+)"/.exec(template)[1]);
  const open = `<SegmentTemplate timescale="${timescale}" initialization="$RepresentationID$-init.mp4"
    media="$RepresentationID$-$Number$.m4s"
    ${chunk ? `availabilityTimeOffset="${SEGMENT - chunk}" availabilityTimeComplete="false"` : ""}`;
  if (addressing === "duration") return `${open} startNumber="1" duration="${SEGMENT * timescale}"/>`;
  const listed = readTimeline(template).filter(({ number }) => number * SEGMENT <= now).slice(now < slidesFrom ? 0 : -WINDOW / SEGMENT);
  return `${open} startNumber="${listed[0].number}">
    <SegmentTimeline>${listed.map(({ t, d }) => `<S t="${t}" d="${d}"/>`).join("")}</SegmentTimeline>
  </SegmentTemplate>`;
}

function splitChunks(segment) {
  const chunks = [];
  for (let start = 0, end = 0; end < segment.length; ) {
    const type = segment.toString("latin1", end + 4, end + 8);
    end += segment.readUInt32BE(end);
    if (type === "mdat") {
      chunks.push(segment.subarray(start, end));
      start = end;
    }
  }
  return chunks;
}

/**
 * A live channel. Each cue appears at its `announced` time, or from the start. With `chunk`, it is low-latency,
 * and `early` collects the numbers of the segments that players asked for before they were complete.
 * `anchor` gives the millisecond at which it went on air, when its MPD is first asked for.
 * `mpd` can also state another `depth` than the window's, and let no segment leave before the time `slidesFrom`.
 */
export function liveOrigin(clip, { cues, addressing = "timeline", chunk, folder = "/origin/", anchor }) {
  let onAir;
  const now = () => (onAir === undefined ? 0 : (Date.now() - onAir) / 1000);
  const early = new Set();

  function mpd(url, { depth = WINDOW, slidesFrom = 0 } = {}) {
    onAir ??= anchor?.() ?? Date.now() - HEAD_START * 1000;
    const time = Math.floor(now());
    const sets = String(clip.read("index.mpd"))
      .match(/<AdaptationSet.*<\/AdaptationSet>/s)[0]
      .replace(/<SegmentTemplate.*?<\/SegmentTemplate>/gs, (text) => liveTemplate(text, time, { addressing, chunk, slidesFrom }));
    const latency = `<ServiceDescription id="0"><Latency target="4000"/></ServiceDescription>`;
    return `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" type="dynamic"
      availabilityStartTime="${new Date(onAir).toISOString()}" publishTime="${new Date(onAir + time * 1000).toISOString()}"
      minimumUpdatePeriod="PT${addressing === "duration" ? 4 : SEGMENT}S" timeShiftBufferDepth="PT${depth}S"
      minBufferTime="PT1S" ${chunk ? "" : 'suggestedPresentationDelay="PT8S"'}>
      ${chunk ? latency : ""}
      <Period id="live" start="PT0S">${eventStream(cues.filter(({ announced = 0 }) => announced <= time))}${sets}</Period>
      <UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="${url.origin}/time"/>
    </MPD>`;
  }

  async function media(url, response) {
    const name = url.pathname.slice(folder.length);
    if (name.endsWith("-init.mp4")) return clip.read(name);
    const number = Number(/-(\d+)\.m4s$/.exec(name)[1]);
    const start = (number - 1) * SEGMENT;
    if (now() + CLOCK_SKEW < start + (chunk ?? SEGMENT)) return void response.writeHead(404).end();
    if (!chunk) return clip.read(name);
    if (now() + CLOCK_SKEW < start + SEGMENT) early.add(number);
    for (const [i, bytes] of splitChunks(clip.read(name)).entries()) {
      await sleep(Math.max(0, start + Math.min(SEGMENT, (i + 1) * chunk) - now()) * 1000);
      response.write(bytes);
    }
    return "";
  }

  const routes = { [`${folder}index.mpd`]: (url) => mpd(url), [folder]: media, "/time": () => new Date().toISOString() };
  return { now, onAir: () => onAir, early, mpd, routes };
}
