// Every ```ts block of the manual is a whole program. It is type-checked and run, and must print the ```text block
// that follows it, in which "…" stands for anything. A block that begins with "// name.ts" is a module for the others,
// or a service that services.test.js runs.
// One that imports node:test is a test file, and must pass.
// One that reads REDIS_URL is given a Redis, with a worker for the module "jobs" on the queue "jobs".
import assert from "node:assert/strict";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, test } from "node:test";
import { cli, root, start } from "../support/programs.js";
import { needsRedis, startRedis } from "../support/redis.js";
import { blocks } from "./pages.js";

const folder = join(root, "build/docs");

before(async () => {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  for (const { name, code } of blocks) writeFileSync(join(folder, `${name}.ts`), code);
  const config = {
    extends: "../../tsconfig.json",
    compilerOptions: { noEmit: false, rootDir: ".", outDir: "out" },
    include: ["*.ts"],
  };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config));
  const { code, stdout } = await start(process.execPath, ["node_modules/typescript/bin/tsc", "-p", folder]).ended;
  assert.equal(code, 0, stdout);
});

async function startFleet(context) {
  const { url, stop } = await startRedis();
  const worker = cli(["worker", join(folder, "out/jobs.js"), "--queue", "jobs", "--redis", url]);
  context.after(() => (worker.child.kill("SIGKILL"), stop()));
  await worker.saw(/^serving/);
  return { REDIS_URL: url };
}

const isTestFile = ({ code }) => code.includes('"node:test"');

for (const { page, name } of blocks.filter(isTestFile)) {
  test(`${page}: ${name}`, async () => {
    const args = ["--test-reporter=tap", `out/${name}.js`];
    const { code, stdout, stderr } = await start(process.execPath, args, { cwd: folder }).ended;
    assert.match(stdout, /^# pass [1-9]/m);
    assert.deepEqual([code, stderr], [0, ""], stdout);
  });
}

for (const { page, name, output, code: source } of blocks.filter((block) => !block.isModule && !isTestFile(block))) {
  const usesRedis = source.includes("REDIS_URL");
  test(`${page}: ${name}`, usesRedis ? needsRedis : {}, async (context) => {
    const env = usesRedis ? await startFleet(context) : {};
    const { code, stdout, stderr } = await start(process.execPath, [`out/${name}.js`], { cwd: folder, env }).ended;
    const pattern = (output ?? "").replace(/[\\^$.*+?()[\]{}|]/g, "\\$&").replaceAll("…", ".*");
    // Newer versions of Node can follow a stack further out.
    assert.match(stdout + stderr, new RegExp(`^${pattern.replace(/^ {4}at .*\n/gm, "$&(?: {4}at .*\n)*?")}$`));
    assert.equal(code, 0);
  });
}
