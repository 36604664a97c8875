import { existsSync } from "node:fs";
import { defineConfig } from "rolldown";

// Bundled because Node spends most of an import on finding and linking files, not on parsing them.
const entries = {
  index: "src/index.ts",
  testing: "src/testing/index.ts",
  inspect: "src/inspect/index.ts",
  cli: "src/inspect/cli.ts",
  worker: "src/runtime/worker-main.ts",
};

export default defineConfig({
  input: Object.fromEntries(Object.entries(entries).filter(([, file]) => existsSync(file))),
  platform: "node",
  external: ["koffi"],
  output: { dir: "dist", sourcemap: true, cleanDir: true, chunkFileNames: "chunk-[name].js", comments: false },
});
