// One loopback server for all that is not the proxy: origin, ad server, ad CDN and the player's page.
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, join } from "node:path";
import { fileURLToPath } from "node:url";

import { MEDIA } from "./media.js";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const TYPES = {
  ".html": "text/html",
  ".js": "text/javascript",
  ".m3u8": "application/vnd.apple.mpegurl",
  ".mpd": "application/dash+xml",
  ".vtt": "text/vtt",
};

async function sendFile(pathname, request, response) {
  const file = pathname.startsWith("/media/") ? join(MEDIA, pathname.slice("/media/".length)) : join(ROOT, pathname);
  const bytes = await readFile(file).catch(() => undefined);
  if (!bytes) return response.writeHead(404).end();
  const range = /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? "");
  if (!range) return response.end(bytes);
  const first = Number(range[1]);
  const last = Math.min(Number(range[2] || Infinity), bytes.length - 1);
  response.writeHead(206, { "content-range": `bytes ${first}-${last}/${bytes.length}` });
  return response.end(bytes.subarray(first, last + 1));
}

/**
 * `routes` maps a path, or its first folder, to a body or to a function of the URL and the response.
 * A function that returns nothing has answered by itself. `requests` collects the URL of every request.
 */
export async function startSite(t, routes) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const url = new URL(request.url, `http://${request.headers.host}`);
    requests.push(url);
    response.setHeader("access-control-allow-origin", "*");
    response.setHeader("access-control-allow-headers", "*");
    response.setHeader("content-type", TYPES[extname(url.pathname)] ?? "application/octet-stream");
    if (request.method === "OPTIONS") return response.end();
    const route = routes[url.pathname] ?? routes[/^\/[^/]*\//.exec(url.pathname)];
    if (route === undefined) return sendFile(url.pathname, request, response);
    const body = typeof route === "function" ? await route(url, response) : route;
    return body === undefined ? undefined : response.end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, requests };
}
