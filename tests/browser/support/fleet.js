// Replicas that share a Redis, a rules folder and a data folder.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";

import { eventually, start, temporaryFolder } from "./proxy.js";

async function startRedis(t) {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  const redis = spawn("redis-server", ["--bind", "127.0.0.1", "--port", port, "--save", ""], { cwd: await temporaryFolder() });
  t.after(() => redis.kill("SIGKILL"));
  let output = "";
  redis.stdout.on("data", (chunk) => (output += chunk));
  await eventually("Redis to start", () => output.includes("Ready to accept"));
  return `redis://127.0.0.1:${port}?timeout_ms=10000`;
}

/** `channels` maps each name to its rules, as TOML. */
export async function startFleet(t, count, channels) {
  const [folder, store] = await Promise.all([temporaryFolder(), startRedis(t)]);
  for (const [name, rules] of Object.entries(channels)) await writeFile(join(folder, `${name}.toml`), rules);
  const journal = join(folder, "journal");
  const args = ["serve", "--rules", folder, "--data-dir", join(folder, "data"), "--store", store, "--journal", journal];

  async function startReplica() {
    let kill;
    const owner = { diagnostic() {}, after: (stop) => t.after((kill = stop)) };
    return { ...JSON.parse(await start(owner, args, /^(.*"listening".*)$/m)), kill };
  }
  const replicas = await Promise.all(Array.from({ length: count }, startReplica));
  return {
    replicas,
    journal,
    async restart(index) {
      await replicas[index].kill();
      replicas[index] = await startReplica();
    },
    /** The operator's actions so far on that channel, or for none on creatives. */
    async actions(channel = "") {
      const lines = (await readFile(journal, "utf8")).split("\n").slice(0, -1).map((line) => JSON.parse(line));
      return lines.filter((line) => line.kind === "action" && line.channel === channel).map((line) => line.action);
    },
  };
}
