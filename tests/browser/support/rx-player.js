// RxPlayer as one module. It is published only as many.
import { fileURLToPath } from "node:url";

import { build } from "esbuild";

const stdin = { contents: 'export { default } from "rx-player";', resolveDir: fileURLToPath(new URL(".", import.meta.url)) };
const { outputFiles } = await build({ stdin, bundle: true, format: "esm", write: false });

export const RX_PLAYER = outputFiles[0].text;
