// asyncio-ts/auto in programs that tsx or esbuild has compiled.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import {
  ALL,
  ALL_STOPPED,
  AUTO,
  BY_HAND,
  linkedProject,
  LOAD,
  node,
  program,
  report,
  SMALL,
  testWays,
} from "./auto-support.js";

const TSX = "node_modules/tsx/dist/cli.mjs";
const TSX_FIRST = ["--require", "tsx/cjs", "--require", "asyncio-ts/auto", "--import", "tsx/esm"];

describe("asyncio-ts/auto instruments", { concurrency: 2 }, () => {
  testWays({
    "ES modules under tsx": ["main.mts", AUTO + program("import", [...SMALL, "pg", "openai"]), "--import", "tsx"],
    "dynamic imports under tsx": ["main.mts", AUTO + program("import()", [...SMALL, "pg"]), "--import", "tsx"],
    "CommonJS under tsx": ["main.ts", AUTO + program("import", [...SMALL, "pg", "openai"]), "--import", "tsx"],
    "CommonJS, with --import after tsx": [
      "main.ts",
      program("import", SMALL),
      "--import",
      "tsx",
      "--import",
      "asyncio-ts/auto",
    ],
    "ES modules, with --require after tsx": ["main.mts", program("import", SMALL), ...TSX_FIRST],
    "CommonJS, with --require after tsx": ["main.ts", program("import", SMALL), ...TSX_FIRST],
    "CommonJS, by the tsx command": ["main.ts", program("import", SMALL), TSX, "--import", "asyncio-ts/auto"],
  });
});

describe("in a bundle, asyncio-ts/auto warns", { concurrency: 2 }, () => {
  async function bundled(text, ...flags) {
    const folder = linkedProject({ "main.mjs": text }, [...ALL, "esbuild"]);
    const options = { entryPoints: ["main.mjs"], bundle: true, platform: "node", outfile: "out.cjs", minify: true };
    const build = `require("esbuild").buildSync(${JSON.stringify({ ...options, external: flags })})`;
    await node(folder, "-e", build);
    return await node(folder, "out.cjs");
  }

  for (const [where, ...external] of [["inside it too"], ["outside it", "asyncio-ts"]]) {
    test(`once of the packages inside it, with the library ${where}`, async () => {
      const { warnings } = await bundled(`${AUTO} ${LOAD.import(ALL)} console.log([${ALL}].length);`, ...external);
      assert.equal(warnings.length, 1);
      const named = /ASYNCIO_BUNDLED_PACKAGE.* instrument\(\).*instrument\(\{ (.*) \}\)/.exec(warnings[0])[1];
      assert.deepEqual(named.split(", ").sort(), ALL.toSorted());
    });
  }

  test("of nothing if it has only this library", async () => {
    assert.deepEqual(await bundled(`${AUTO} console.log("[]");`), ALL_STOPPED);
  });

  test("of nothing that is given to instrument(), or is outside it", async () => {
    const inside = ALL.filter((name) => name !== "pg");
    const text = `${AUTO} ${BY_HAND} ${LOAD.import(ALL)} instrument({ ${inside} }); ${report(ALL)}`;
    assert.deepEqual(await bundled(text, "pg"), ALL_STOPPED);
  });
});
