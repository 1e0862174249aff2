// The built binary, as a user would run it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const BINARY = process.env.DASHSPLICE ?? fileURLToPath(new URL("../../../target/debug/dashsplice", import.meta.url));

/** Waits for `probe` to give something, and gives that. */
export async function eventually(what, probe) {
  const deadline = performance.now() + 90_000;
  while (performance.now() < deadline) {
    const found = await probe();
    if (found) return found;
    await sleep(100);
  }
  throw new Error(`gave up waiting for ${what}`);
}

// Removed last, when no proxy is left to write there.
const scratch = await mkdtemp(join(tmpdir(), "dashsplice-test-"));
after(() => rm(scratch, { recursive: true, maxRetries: 5 }));

export const temporaryFolder = () => mkdtemp(join(scratch, "run-"));

/** Runs a command on free ports until the test ends, and gives the first group of `pattern` in its output. */
export async function start(t, args, pattern, options = {}) {
  const child = spawn(BINARY, [...args, "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"], options);
  await once(child, "spawn");
  const exit = once(child, "exit");
  t.after(() => {
    child.kill("SIGKILL");
    return exit;
  });
  let output = "";
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on("line", (line) => {
      output += `${line}\n`;
      if (/WARN|ERROR|panicked/.test(line)) t.diagnostic(line);
    });
  }
  return eventually("dashsplice to start", () => {
    if (child.exitCode !== null) throw new Error(`dashsplice exited with ${child.exitCode}:\n${output}`);
    return pattern.exec(output)?.[1];
  });
}

/** For simple values, JSON is TOML. */
function tomlValue(value) {
  if (typeof value !== "object" || Array.isArray(value)) return JSON.stringify(value);
  return `{ ${tomlPairs(value).join(", ")} }`;
}

const tomlPairs = (table) => Object.entries(table).map(([key, value]) => `${key} = ${tomlValue(value)}`);

/** Serves one channel, whose origin is the site's `/origin/`. `rules` holds the other TOML tables. */
export async function startProxy(t, site, rules) {
  const folder = await temporaryFolder();
  const toml = Object.entries({ origin: { url: `${site.url}/origin/` }, ...rules }).flatMap(([name, table]) =>
    Array.isArray(table) ? table.flatMap((one) => [`[[${name}]]`, ...tomlPairs(one)]) : [`[${name}]`, ...tomlPairs(table)],
  );
  await writeFile(join(folder, "test.toml"), toml.join("\n"));
  const args = ["serve", "--rules", folder, "--data-dir", join(folder, "data"), "--log-format", "text"];
  const url = await start(t, args, /player\W+(http:\/\/[\d.:]+)/);
  return { mpd: `${url}/v1/dash/test/index.mpd`, hls: `${url}/v1/hls/test/index.m3u8`, session: `${url}/v1/session/test/index.mpd` };
}
