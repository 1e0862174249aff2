// Records where a player puts each frame of picture and sound. Unlike what is shown, this does not depend on the CPU.
import { sampleReader } from "./samples.js";

/** Gives the list, which grows. A sample replaces those that it lies on, as it does in a SourceBuffer. */
export function watchAppends() {
  const placed = [];
  const readers = new WeakMap();
  const { appendBuffer } = SourceBuffer.prototype;
  SourceBuffer.prototype.appendBuffer = function (bytes) {
    if (!readers.has(this)) readers.set(this, sampleReader());
    for (const sample of readers.get(this)(bytes)) {
      const time = sample.time + this.timestampOffset;
      const middle = time + sample.duration / 2;
      if (middle < this.appendWindowStart || middle > this.appendWindowEnd) continue;
      const under = placed.findLastIndex((old) => old.kind === sample.kind && Math.abs(old.time - time) < sample.duration / 2);
      placed[under < 0 ? placed.length : under] = { ...sample, time };
    }
    return appendBuffer.call(this, bytes);
  };
  return placed;
}
