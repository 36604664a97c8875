// pnpm makes each package a symbolic link, and lets it see only what it declares.
import assert from "node:assert/strict";
import { cpSync, lstatSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { attempt, pack, slow, succeed, tool } from "../support/package.js";
import { root, scratchFolder } from "../support/programs.js";

describe("pnpm", slow, () => {
  const folder = scratchFolder();
  before(async () => {
    const tools = scratchFolder();
    writeFileSync(join(tools, "package.json"), "{}");
    await succeed(tools, "npm", "install", "--prefer-offline", "--no-audit", "--ignore-scripts", "pnpm@10");
    cpSync(join(root, "test/fixtures/pnpm"), folder, { recursive: true });
    writeFileSync(join(folder, "package.json"), "{}");
    const options = ["--ignore-scripts", `--store-dir=${join(tools, "store")}`, `--cache-dir=${join(tools, "cache")}`];
    await succeed(folder, tool(tools, "pnpm"), "add", ...options, await pack(), "undici@7");
    assert.ok(lstatSync(join(folder, "node_modules/asyncio-ts")).isSymbolicLink());
  });

  async function output(...args) {
    const { code, stdout, stderr } = await attempt(folder, process.execPath, args);
    assert.deepEqual([code, stderr], [0, ""]);
    return stdout;
  }

  for (const flags of [[], ["--import", "asyncio-ts/auto"]]) {
    test(`a job in a thread or a process has its worker's copy of the library ${flags.join(" ")}`, async () => {
      assert.equal(await output(...flags, "pools.mjs"), "true true\ntrue true\n");
    });
  }

  for (const flag of ["--import", "--require"]) {
    test(`with ${flag} asyncio-ts/auto, a deadline stops the calls of Node and of a linked package`, async () => {
      assert.equal(await output(flag, "asyncio-ts/auto", "deadline.mjs"), "TimeoutError\nTimeoutError\n");
    });
  }
});
