// On Node 20 and 22, a look at a pipe or a socket can make the next import stop following symbolic links.
import assert from "node:assert/strict";
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { root, scratchFolder, start } from "../support/programs.js";

const folder = scratchFolder();
mkdirSync(join(folder, "node_modules"));
symlinkSync(root, join(folder, "node_modules/asyncio-ts"));
cpSync(join(root, "test/fixtures/pnpm"), folder, { recursive: true });

async function output(file) {
  const stdio = ["pipe", "pipe", "pipe", "pipe"];
  const { code, stdout, stderr } = await start(process.execPath, [file], { cwd: folder, stdio }).ended;
  assert.deepEqual([code, stderr], [0, ""]);
  return stdout;
}

test("a job has its worker's copy of a linked library, where the output is a pipe", async () => {
  assert.equal(await output("pools.mjs"), "true true\ntrue true\n");
});

const USES = {
  "a pipe to read": "(await loop.connectReadPipe(() => ({}), 3)).transport.close()",
  "a pipe to write": "(await loop.connectWritePipe(() => ({}), 3)).transport.close()",
  "a Unix server": `(await aio.startUnixServer(() => {}, { path: "socket" })).close()`,
};

for (const [name, use] of Object.entries(USES)) {
  test(`an import after ${name} gives the same copy of a linked library`, async () => {
    // Another entry point, whose path Node has not resolved yet.
    writeFileSync(
      join(folder, "main.mjs"),
      `import * as aio from "asyncio-ts";
      await aio.run(async () => {
        const loop = aio.getRunningLoop();
        ${use};
        console.log(import.meta.resolve("asyncio-ts/testing").includes("node_modules/asyncio-ts"));
      });`,
    );
    assert.equal(await output("main.mjs"), "false\n");
  });
}
