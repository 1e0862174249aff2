// Reads the samples of fragmented MP4, both as a player appends them and from a clip's own files.

/** Each box of `view` from `start` to `end`, with the boxes inside those that lead to the samples. */
function* boxes(view, start, end) {
  while (start + 8 <= end) {
    const size = view.getUint32(start);
    if (size < 8 || start + size > end) return;
    const type = String.fromCharCode(...new Uint8Array(view.buffer, view.byteOffset + start + 4, 4));
    yield { type, start, body: start + 8 };
    if (["moov", "trak", "mdia", "edts", "mvex", "moof", "traf"].includes(type)) yield* boxes(view, start + 8, start + size);
    start += size;
  }
}

/** FNV-1a, with the length. */
function digest(view, start, size) {
  let hash = 0x811c9dc5;
  for (let at = start; at < start + size; at++) hash = Math.imul(hash ^ view.getUint8(at), 0x01000193);
  return `${size}:${hash >>> 0}`;
}

/**
 * Gives a function that takes one track's headers and whole segments, in order.
 * It returns their samples: `kind`, `digest`, and the presentation `time` and `duration` in seconds.
 */
export function sampleReader() {
  const track = {};
  return (bytes) => {
    const view = ArrayBuffer.isView(bytes) ? new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength) : new DataView(bytes);
    const samples = [];
    let moof, defaults, decodeTime;
    for (const { type, start, body } of boxes(view, 0, view.byteLength)) {
      let at = body;
      const word = () => view.getUint32((at += 4) - 4);
      const head = type.startsWith("m") && type !== "mdhd" ? 0 : at + 4 <= view.byteLength && word();
      const wide = () => (head >> 24 ? word() * 2 ** 32 + word() : word());
      const flagged = (flag, otherwise) => (head & flag ? word() : otherwise);
      if (type === "moov") track.edit = 0;
      if (type === "elst") track.edit = [word(), wide(), wide()].at(-1);
      if (type === "mdhd") track.timescale = [wide(), wide(), word()].at(-1);
      if (type === "hdlr") track.kind = { 0x76696465: "video", 0x736f756e: "audio" }[[word(), word()].at(-1)];
      if (type === "trex") [, , track.duration, track.size] = [word(), word(), word(), word()];
      if (type === "moof") moof = start;
      if (type === "tfhd") defaults = [word(), flagged(0x2), flagged(0x8, track.duration), flagged(0x10, track.size)].slice(2);
      if (type === "tfdt") decodeTime = wide();
      if (type !== "trun") continue;
      const count = word();
      let data = moof + flagged(0x1, 0);
      flagged(0x4);
      for (let i = 0; i < count; i++) {
        const [duration, size, , offset] = [flagged(0x100, defaults[0]), flagged(0x200, defaults[1]), flagged(0x400), flagged(0x800, 0)];
        const time = (decodeTime + (offset | 0) - track.edit) / track.timescale;
        samples.push({ kind: track.kind, digest: digest(view, data, size), time, duration: duration / track.timescale });
        data += size;
        decodeTime += duration;
      }
    }
    return samples;
  };
}
