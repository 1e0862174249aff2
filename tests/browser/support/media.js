// Tiny clips whose whole picture is a bar code: 16 bars, lowest bit first, 12 of frame and 4 of clip.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const TARGET = fileURLToPath(new URL("../../../target/", import.meta.url));
export const MEDIA = join(TARGET, "browser-media");
export const PACKAGER = join(TARGET, "packager/bin/packager");

/** Runs commands in a folder named after them, unless it is there already, and gives its name. */
export function cached(...commands) {
  const name = createHash("sha256").update(JSON.stringify(commands)).digest("hex").slice(0, 12);
  const folder = join(MEDIA, name);
  if (existsSync(folder)) return name;
  mkdirSync(MEDIA, { recursive: true });
  const cwd = mkdtempSync(`${folder}-`);
  try {
    for (const [program, ...args] of commands) execFileSync(program, args, { cwd, stdio: "pipe" });
    renameSync(cwd, folder);
  } catch (error) {
    rmSync(cwd, { recursive: true });
    // Another test file may have made it meanwhile.
    if (!existsSync(folder)) throw error;
  }
  return name;
}

export const words = (text) => text.trim().split(/\s+/);

/** An ffmpeg command that lacks only its output. */
export function encode({ number, seconds, segment = 2, fps = 25, size = "160x90", bFrames = 3, noise = false }) {
  const bars = `geq='255*mod(floor((${number}*4096+N)/pow(2,X)),2)',scale=${size}:flags=neighbor,setsar=1`;
  const sound = noise ? `anoisesrc=seed=${number}:a=0.1` : `sine=f=${220 * number}`;
  return words(`ffmpeg -nostdin -loglevel error
    -f lavfi -i color=s=16x2:r=${fps}:d=${seconds},format=gray,${bars}
    -f lavfi -i ${sound}:r=48000:d=${seconds}
    -c:v libx264 -preset veryfast -pix_fmt yuv420p -g ${segment * fps} -sc_threshold 0 -bf ${bFrames}
    -c:a aac -b:a 32k`);
}

/** What the judge needs to know of a clip, and where its files are served. */
export function describe({ number, seconds, fps = 25 }, folder, file) {
  const read = (name) => readFileSync(join(MEDIA, folder, name));
  const base = `/media/${folder}/`;
  return { number, seconds, fps, slack: 0.1, folder, read, base, path: base + file };
}

/** A clip as ffmpeg packages it. `chunk` is the length of a CMAF chunk, in seconds. */
export function clip(options) {
  const { segment = 2, chunk } = options;
  const folder = cached([
    ...encode(options),
    ...words(`-f dash -seg_duration ${segment} ${chunk ? `-frag_type duration -frag_duration ${chunk}` : ""}
      -init_seg_name $RepresentationID$-init.mp4 -media_seg_name $RepresentationID$-$Number$.m4s index.mpd`),
  ]);
  return describe(options, folder, "index.mpd");
}

/** A progressive file. Converting its frame rate may pick either neighbour of a frame. */
export function mp4(options) {
  return { ...describe(options, cached([...encode(options), "ad.mp4"]), "ad.mp4"), slack: 1 };
}

export const CONTENT = clip({ number: 1, seconds: 12 });
export const AD = clip({ number: 2, seconds: 4 });
export const SHORT_AD = clip({ number: 3, seconds: 2 });
export const SLATE = clip({ number: 4, seconds: 2 });
