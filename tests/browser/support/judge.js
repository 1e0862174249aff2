// Holds a recording to the programme that the viewer should have seen.
//
// A busy machine drops frames, so their count proves nothing. What it cannot do is show the wrong frame
// for a time, leave a hole in the buffer, or make the player seek. Chromium hides a hole of one frame.
import assert from "node:assert/strict";

/** A wait with more than this buffered is a starved decoder, which is no fault of the MPD's. */
const DRY_SECONDS = 0.5;
/** Media times are rounded to microseconds. */
const ROUNDING = 0.001;

/** Lays `[clip, from, to]` pieces, in each clip's own seconds, end to end from time 0. */
export function programme(...pieces) {
  let end = 0;
  return pieces.map(([clip, from = 0, to = clip.seconds]) => {
    const start = end;
    end += to - from;
    return { clip, from, start, end };
  });
}

function pieceAt(pieces, time) {
  return pieces.find(({ start, end }) => start <= time + ROUNDING && time + ROUNDING < end);
}

export function wrongFrame(pieces, { time, clip, frame }) {
  const piece = pieceAt(pieces, time);
  if (!piece) return `a frame at ${time} s, outside the programme`;
  const expected = (time - piece.start + piece.from) * piece.clip.fps;
  if (clip === piece.clip.number && Math.abs(frame - expected) <= piece.clip.slack) return undefined;
  return `wrong frame at ${time} s: ${clip}/${frame}, not ${piece.clip.number}/${expected.toFixed(1)}`;
}

/** Everything that went wrong, in words. The viewer must have been watching by `since`. */
export function faults(recording, pieces, { since = 0, until }) {
  const { frames, errors, seeks, holes, waits, reached } = recording;
  const pictures = frames.filter((frame) => frame.clip !== undefined && frame.time < until);
  const seen = new Set(pictures.map(({ time }) => pieceAt(pieces, time)));
  const due = pieces.filter(({ start, end }) => end > since && start < until);
  return [
    ...errors.map((error) => `player error: ${error}`),
    ...(reached < until ? [`froze at ${reached} s`] : []),
    ...seeks.filter((time) => time < until).map((time) => `jumped to ${time} s`),
    ...holes.filter(({ from }) => from < until).map(({ from, to }) => `hole from ${from} s to ${to} s`),
    ...waits.filter(({ time, ahead }) => time < until && ahead < DRY_SECONDS).map(({ time }) => `stalled at ${time} s`),
    ...due.filter((piece) => !seen.has(piece)).map(({ start }) => `nothing seen of the piece at ${start} s`),
    ...pictures.flatMap((picture) => wrongFrame(pieces, picture) ?? []).slice(0, 3),
  ];
}

/** As `faults`, less the waits and jumps, for a test that is about what is shown and not about the seams. */
export const wrongContent = (recording, pieces, span) =>
  faults({ ...recording, seeks: [], holes: [], waits: [] }, pieces, span);

/** Takes recordings by player, so that one failure shows what each of them did. */
export function assertPlayed(recordings, pieces, span) {
  const found = Object.entries(recordings).flatMap(([player, recording]) =>
    faults(recording, pieces, span).map((fault) => `${player}: ${fault}`),
  );
  assert.deepEqual(found, []);
}
