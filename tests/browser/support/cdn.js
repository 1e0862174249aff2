// A real nginx as a CDN: it lets in a viewer's `secure_link` token or the proxy's key, and nothing else.
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";

import { eventually, temporaryFolder } from "./proxy.js";

const SECRET = "a-secret-for-tests";
export const PROXY_KEY = "a-key-for-tests";

/** The query that admits a viewer for that many seconds. */
export function token(viewer, seconds) {
  const expires = Math.floor(Date.now() / 1000) + seconds;
  const md5 = createHash("md5").update(`${expires} ${viewer} ${SECRET}`).digest("base64url");
  return `viewer=${viewer}&expires=${expires}&md5=${md5}`;
}

function configuration(folder, port, site) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder};`);
  return `daemon off; master_process off; pid ${folder}/pid; events {}
    http {
      ${temporary.join(" ")}
      log_format brief '$status $request_uri $http_x_origin_key';
      access_log ${folder}/access.log brief;
      map $http_x_origin_key $verdict { ${PROXY_KEY} 1; default $secure_link; }
      server {
        listen 127.0.0.1:${port};
        secure_link $arg_md5,$arg_expires;
        secure_link_md5 "$secure_link_expires $arg_viewer ${SECRET}";
        location / {
          if ($verdict = "") { return 403; }
          if ($verdict = "0") { return 410; }
          proxy_pass ${site.url};
        }
      }
    }`;
}

async function freePort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Runs nginx in front of `site` until the test ends. `requests` gives what it has answered. */
export async function startCdn(t, site) {
  const folder = await temporaryFolder();
  // nginx cannot pick a port, and another test may take a free one first.
  const url = await eventually("nginx to listen", async () => {
    const port = await freePort();
    await writeFile(join(folder, "nginx.conf"), configuration(folder, port, site));
    const env = { PATH: `${process.env.PATH}:/usr/sbin` };
    const child = spawn("nginx", ["-e", "stderr", "-c", join(folder, "nginx.conf")], { env });
    await once(child, "spawn");
    const exit = once(child, "exit");
    t.after(() => child.kill("SIGKILL") && exit);
    child.stderr.on("data", (text) => t.diagnostic(String(text)));
    // It writes this file once it listens.
    await eventually("nginx to start", () => existsSync(join(folder, "pid")) || child.exitCode !== null);
    return child.exitCode === null && `http://127.0.0.1:${port}`;
  });
  function requests() {
    return readFileSync(join(folder, "access.log"), "utf8")
      .trim()
      .split("\n")
      .map((line) => line.split(" "))
      .map(([status, target, key]) => ({ status: Number(status), url: new URL(url + target), shared: key === PROXY_KEY }));
  }
  return { url, requests };
}
