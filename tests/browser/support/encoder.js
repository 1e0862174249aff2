// A real live encoder: ffmpeg, packaging in real time into a folder.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { join } from "node:path";

import { encode, words } from "./media.js";
import { eventStream } from "./origin.js";
import { temporaryFolder } from "./proxy.js";

/**
 * `run` starts ffmpeg on a clip, and gives a function that kills it. Each run starts its times and numbers over,
 * and writes over the last one's files. The MPD is ffmpeg's own, with that run's `cues` added.
 */
export async function liveEncoder(t) {
  const cwd = await temporaryFolder();
  const cuesByTitle = new Map();

  async function run(clip, site, cues = []) {
    const title = `run-${clip.number}`;
    cuesByTitle.set(title, cues);
    const [program, ...input] = encode({ ...clip, bFrames: 0 }).flatMap((word) => (word === "-i" ? ["-re", word] : word));
    const output = words(`-tune zerolatency -metadata title=${title} -f dash -seg_duration 2 -window_size 15
      -utc_timing_url ${site.url}/time index.mpd`);
    const child = spawn(program, [...input, ...output], { cwd, stdio: ["ignore", "ignore", "inherit"] });
    await once(child, "spawn");
    const exit = once(child, "exit");
    const kill = () => child.kill("SIGKILL") && exit;
    t.after(kill);
    return kill;
  }

  async function file(url, response) {
    const bytes = await readFile(join(cwd, url.pathname.slice("/origin/".length))).catch(() => undefined);
    if (!bytes) return void response.writeHead(404).end();
    if (!url.pathname.endsWith(".mpd")) return bytes;
    const cues = cuesByTitle.get(/<Title>(.*?)</.exec(String(bytes))[1]);
    return String(bytes).replace(/<Period[^>]*>/, `$&${eventStream(cues)}`);
  }

  return { run, routes: { "/origin/": file, "/time": () => new Date().toISOString() } };
}
