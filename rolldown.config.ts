import { defineConfig, type RolldownOptions } from "rolldown";
import { nodeModules } from "./scripts/node-modules-plugin.ts";

const ENTRY_POINTS = {
  index: "src/index.ts",
  auto: "src/instrument/auto.ts",
  instrument: "src/instrument/index.ts",
  testing: "src/testing/index.ts",
  inspect: "src/inspect/index.ts",
  bullmq: "src/bullmq/index.ts",
  eslint: "src/eslint/index.ts",
};

// Bundled because Node spends most of an import on finding and linking files, not on parsing them.
// The library knows that it is not in a user's bundle by the name chunk-library. It finds worker.js, and tells its own
// stack frames from users', by every chunk being directly in dist/.
function build(input: Record<string, string>, extension: string, output: RolldownOptions["output"]): RolldownOptions {
  return {
    input,
    platform: "node",
    plugins: [nodeModules()],
    output: {
      dir: "dist",
      entryFileNames: `[name].${extension}`,
      chunkFileNames: `chunk-[name].${extension}`,
      // Annotations are for users' bundlers.
      comments: { legal: false, jsdoc: false, annotation: true },
      // What the main entry point needs goes in one file.
      codeSplitting: {
        groups: [
          {
            name: "library",
            test: /src[\\/](?!instrument|testing|inspect|bullmq|eslint|cli|index|runtime[\\/]worker-main)/,
          },
          // What `auto` and `instrument` share. Neither entry point can be in it, since importing it must patch nothing.
          { name: "packages", test: /src[\\/]instrument[\\/](base|node|packages|sql|loading)[\\/]/ },
        ],
      },
      ...output,
    },
  };
}

export default defineConfig([
  build({ ...ENTRY_POINTS, cli: "src/cli/main.ts", worker: "src/runtime/worker-main.ts" }, "js", {
    sourcemap: true,
    cleanDir: true,
  }),
  // Only for loaders that cannot require an ES module, such as Jest's. Node never takes it.
  build(ENTRY_POINTS, "cjs", { format: "cjs", exports: "named", strict: true }),
]);
