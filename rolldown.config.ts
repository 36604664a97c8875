import { defineConfig } from "rolldown";
import { nodeModules } from "./scripts/node-modules-plugin.ts";

// Bundled because Node spends most of an import on finding and linking files, not on parsing them.
// The library finds worker.js, and tells its own stack frames from users', by every chunk being directly in dist/.
export default defineConfig({
  input: {
    index: "src/index.ts",
    testing: "src/testing/index.ts",
    inspect: "src/inspect/index.ts",
    bullmq: "src/bullmq/index.ts",
    eslint: "src/eslint/index.ts",
    cli: "src/cli/main.ts",
    worker: "src/runtime/worker-main.ts",
  },
  platform: "node",
  plugins: [nodeModules()],
  output: {
    dir: "dist",
    sourcemap: true,
    cleanDir: true,
    chunkFileNames: "chunk-[name].js",
    comments: false,
    // What the main entry point needs goes in one file.
    codeSplitting: {
      groups: [{ name: "library", test: /src[\\/](?!testing|inspect|bullmq|eslint|cli|index|runtime[\\/]worker-main)/ }],
    },
  },
});
