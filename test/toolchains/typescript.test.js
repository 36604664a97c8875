import assert from "node:assert/strict";
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { pack, project, slow, succeed, tool } from "../support/package.js";

describe("a CommonJS project", slow, () => {
  let folder;
  before(async () => (folder = await project("typescript", "typescript@5.9.3", "@types/node@20")));
  const tsc = (...args) => succeed(folder, tool(folder, "tsc"), "--strict", "--skipDefaultLibCheck", ...args);
  const node = (...args) => succeed(folder, process.execPath, ...args);
  const OUTPUT = "42 string";

  test("TypeScript 5 finds the types with module: commonjs", async () => {
    await tsc("--module", "commonjs", "--target", "es2016", "--esModuleInterop", "uses.ts");
    assert.equal(await node("uses.js"), OUTPUT);
  });

  test("with node16, both kinds of module have the same types", async () => {
    copyFileSync(join(folder, "uses.ts"), join(folder, "old.cts"));
    const mixed = `import type { Task } from "asyncio-ts"; import { answer } from "./old.cjs";
      export const same: () => Task<number> = answer;`;
    writeFileSync(join(folder, "new.mts"), mixed);
    await tsc("--module", "node16", "new.mts");
    assert.equal(await node("new.mjs"), OUTPUT);
  });

  const SHARED = `Promise.all(["", "/testing", "/inspect", "/bullmq", "/instrument"].map(async (entry) => {
      const [required, imported] = [require("asyncio-ts" + entry), await import("asyncio-ts" + entry)];
      return Object.keys(imported).filter((name) => name in required).length + " " +
        Object.keys(imported).every((name) => required[name] === imported[name]);
    })).then((each) => console.log(each.join()))`;

  test("Node's import and require share one instance, and the CommonJS build has the same names", async () => {
    const shared = await node("-e", SHARED);
    assert.match(shared, /^([1-9]\d* true,?){5}$/);
    assert.equal(await node("--no-experimental-require-module", "-e", SHARED), shared.replaceAll("true", "false"));
  });
});

test("@arethetypeswrong/cli finds no problem with any entry point", slow, async () => {
  const folder = await project(undefined, "@arethetypeswrong/cli@0.18.5");
  const report = await succeed(folder, tool(folder, "attw"), await pack(), "--format", "ascii", "--no-emoji");
  assert.match(report, /No problems found/);
  for (const entry of ["auto", "instrument", "testing", "inspect", "bullmq", "eslint"])
    assert.ok(report.includes(`asyncio-ts/${entry}`));
});

test("the types need no skipLibCheck with the newest @types/node", slow, async () => {
  const folder = await project(undefined, "typescript@5.9.3", "@types/node@26");
  writeFileSync(join(folder, "uses.mts"), `export * from "asyncio-ts"; export * from "asyncio-ts/testing";`);
  const flags = ["--strict", "--skipDefaultLibCheck", "--noEmit", "--module", "nodenext"];
  assert.equal(await succeed(folder, tool(folder, "tsc"), ...flags, "uses.mts"), "");
});
