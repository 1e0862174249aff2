// Clips, viewers and a judge for HLS.
//
// A playlist gives a player no timeline, so each player lays the pieces out by itself, to within a frame or two.
// Every frame of picture and of sound is known by its bytes, and must be placed once, in order and in step.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";

import { sampleReader } from "../page/samples.js";
import { openViewer } from "./browser.js";
import { faults } from "./judge.js";
import { cached, describe, encode, MEDIA, words } from "./media.js";

export const HLS_PLAYERS = ["hls.js", "Shaka", "video.js"];
/** How far a frame may be from its time, and sound from its picture, in seconds. Two frames of AAC are 0.043. */
const SKEW = 0.05;
const ROUNDING = 0.002;

/** Noise gives each frame of sound bytes of its own. With B-frames and an edit list, hls.js leaves a hole at a seam. */
export const hlsSource = (options) => encode({ bFrames: 0, noise: true, ...options });

/** A clip as ffmpeg packages it, with a second and smaller rung if `rungs` is 2. */
export function hlsClip({ rungs = 1, audioSegment = 2, ...options }) {
  const streams = rungs === 2 ? "-map 0:v -map 0:v -map 1:a -s:v:1 96x54 -b:v:0 60k -b:v:1 30k" : "";
  const folder = cached([
    ...hlsSource(options),
    ...words(`${streams} -f dash -seg_duration 2
      -init_seg_name $RepresentationID$-init.mp4 -media_seg_name $RepresentationID$-$Number$.m4s`),
    ...["-adaptation_sets", `id=0,streams=v id=1,seg_duration=${audioSegment},streams=a`, "index.mpd"],
  ]);
  return describe(options, folder, "index.mpd");
}

/** The players, loaded. The function that it gives plays in all at once, with options that may depend on the player. */
export async function openHlsViewers(t, site, players = HLS_PLAYERS) {
  const viewers = await Promise.all(players.map((player) => openViewer(t, site, player)));
  return async (options) => {
    const own = (player) => ({ hls: true, ...(typeof options === "function" ? options(player) : options) });
    const recordings = await Promise.all(viewers.map((play, i) => play(own(players[i]))));
    return Object.fromEntries(players.map((player, i) => [player, recordings[i]]));
  };
}

/** The clip's own times for each digest. Its tracks are `NAME-whole.mp4`, or `NAME-init.mp4` and `NAME-NUMBER.m4s`. */
function timesByDigest(clip) {
  const names = readdirSync(join(MEDIA, clip.folder));
  const times = new Map();
  for (const header of names.filter((name) => /-(init|whole)\.mp4$/.test(name))) {
    const read = sampleReader();
    const segments = names.filter((name) => name.replace(/\d+\.m4s$/, "init.mp4") === header && name !== header);
    for (const { digest, time } of [header, ...segments].flatMap((name) => read(clip.read(name)))) {
      times.set(digest, [...(times.get(digest) ?? []), time]);
    }
  }
  return times;
}

/** The piece that a sample is of, and how late it is. Pictures of a bar code can have the same bytes, so the nearest counts. */
function locate(sample, pieces, times) {
  const candidates = pieces.flatMap((piece) =>
    (times.get(piece.clip).get(sample.digest) ?? [])
      .map((own) => piece.start + own - piece.from)
      .filter((due) => due > piece.start - SKEW - sample.duration && due < piece.end + SKEW)
      .map((due) => ({ piece, due, late: sample.time - due })),
  );
  return candidates.sort((a, b) => Math.abs(a.late) - Math.abs(b.late))[0];
}

/** A player counts time from wherever it began, so its first picture tells the programme's time. */
function onProgrammeTime(recording, pieces, times) {
  const first = recording.placed.find(({ kind }) => kind === "video");
  const offset = first ? -(locate(first, pieces, times)?.late ?? 0) : 0;
  const moved = (entries) => entries.map((entry) => ({ ...entry, time: entry.time + offset }));
  const lists = ["frames", "waits", "subtitles", "placed"].map((name) => [name, moved(recording[name])]);
  return {
    ...recording,
    ...Object.fromEntries(lists),
    seeks: recording.seeks.map((time) => time + offset),
    holes: recording.holes.map(({ from, to }) => ({ from: from + offset, to: to + offset })),
    reached: recording.reached + offset,
  };
}

/** What is wrong with where the frames of one kind were put, from the first picture shown to `until`. */
function misplaced(kind, { placed, frames }, pieces, times, until) {
  const since = frames[0]?.time ?? 0;
  const own = placed.filter((sample) => sample.kind === kind && sample.time + sample.duration > since && sample.time < until);
  const found = [];
  // No picture may be missing. At a seam, sound may lack the part of a frame that did not fit.
  const allowed = kind === "video" ? ROUNDING : SKEW;
  let reached = since + SKEW;
  for (const sample of own.sort((a, b) => a.time - b.time)) {
    const at = `${kind} at ${sample.time.toFixed(3)} s`;
    const place = locate(sample, pieces, times);
    if (!place) found.push(`${at} is not of the programme`);
    else if (Math.abs(place.late) > SKEW) found.push(`${at} is ${place.late.toFixed(3)} s late`);
    else if (place.due > reached + allowed) found.push(`${kind} is missing from ${reached.toFixed(3)} s to ${place.due.toFixed(3)} s`);
    reached = Math.max(reached, (place?.due ?? sample.time) + sample.duration);
  }
  if (reached < until - SKEW) found.push(`${kind} ends at ${reached.toFixed(3)} s`);
  return found.slice(0, 3);
}

/** Each piece as the player laid it out, so that what was shown can be held to the frame. */
function asLaidOut({ placed }, pieces, times) {
  const places = placed.filter(({ kind }) => kind === "video").map((sample) => locate(sample, pieces, times));
  const starts = pieces.map((piece) => {
    const own = places.filter((place) => place?.piece === piece && place.due >= piece.start - ROUNDING);
    return piece.start + (own[0]?.late ?? 0);
  });
  return pieces.map((piece, i) => ({ ...piece, start: starts[i], end: starts[i + 1] ?? piece.end }));
}

/** The recording on the programme's time, and everything that went wrong in it. */
export function judgeHls(played, pieces, span) {
  const times = new Map([...new Set(pieces.map(({ clip }) => clip))].map((clip) => [clip, timesByDigest(clip)]));
  const recording = onProgrammeTime(played, pieces, times);
  const shown = faults(recording, asLaidOut(recording, pieces, times), span);
  const placed = ["video", "audio"].flatMap((kind) => misplaced(kind, recording, pieces, times, span.until));
  return { recording, found: [...shown, ...placed] };
}

/** Takes recordings by player, and gives them back on the programme's time. */
export function assertPlayedHls(recordings, pieces, span) {
  const verdicts = Object.entries(recordings).map(([player, played]) => ({ player, ...judgeHls(played, pieces, span) }));
  assert.deepEqual(
    verdicts.flatMap(({ player, found }) => found.map((fault) => `${player}: ${fault}`)),
    [],
  );
  return Object.fromEntries(verdicts.map(({ player, recording }) => [player, recording]));
}

/** Where `play` is to stop: just after the programme's time `until`. */
export function frameAt(pieces, until) {
  const { clip, from, start } = pieces.findLast((piece) => piece.start <= until);
  return { clip: clip.number, frame: Math.ceil((until + 0.2 - start + from) * clip.fps) };
}
