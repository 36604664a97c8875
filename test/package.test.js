// The package as users get it, outside the checkout.
import assert from "node:assert/strict";
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { copyOfCheckout, pack, slow, succeed } from "./support/package.js";
import { root, scratchFolder, script, start } from "./support/programs.js";
import { needsRedis, startRedis } from "./support/redis.js";

const PROGRAM = `import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { formatTaskTree } from "asyncio-ts/inspect";
const data = Buffer.alloc(3_000_000, "abcdefg");
await aio.run(async () => {
  const pool = new aio.LoopPool({ size: 2 });
  const server = await pool.serve(aio.threadFunction(new URL("./net.mjs", import.meta.url), "echo"), { host: "127.0.0.1", port: 0 });
  const [busy, idle] = await aio.gather([1, 2].map(() => aio.openConnection(server.addresses[0])));
  busy.writer.write(data);
  busy.writer.writeEof();
  const echoed = (await busy.reader.read()).equals(data);
  await server.shutdown();
  let socket = "Socket";
  try { new aio.Socket().close(); } catch (error) { socket = error.message; }
  console.log([aio.getRunningLoop().driverName, echoed, (await idle.reader.read()).length, formatTaskTree().slice(0, 4), socket].join());
});
console.log(await simulate(aio.sleep("1h", "simulated")));`;

async function installAndRun(source, ...flags) {
  const folder = scratchFolder();
  writeFileSync(join(folder, "package.json"), '{ "type": "module" }');
  writeFileSync(join(folder, "main.js"), PROGRAM);
  cpSync(join(root, "test/support/net.js"), join(folder, "net.mjs"));
  await succeed(folder, "npm", "install", "--prefer-offline", "--no-audit", source, ...flags);
  return { folder, output: await succeed(folder, process.execPath, "main.js") };
}

const NATIVE = process.platform === "linux" ? /^(uring|epoll),true,0,main,Socket\nsimulated$/ : /^node,true/;

test("from npm pack: import, require, the command, and declarations that check strictly", async () => {
  const { folder, output } = await installAndRun(await pack());
  assert.match(output, NATIVE);
  assert.equal(
    await succeed(
      folder,
      process.execPath,
      "--input-type=commonjs",
      "-p",
      'typeof require("asyncio-ts").run + typeof require("asyncio-ts/testing").simulate',
    ),
    "functionfunction",
  );
  assert.match(await succeed(folder, "npx", "--no-install", "asyncio-ts", "help"), /pstree/);
  assert.ok(existsSync(join(folder, "node_modules/asyncio-ts/dist/chunk-library.js.map")));
  cpSync(join(root, "test/types/inference.ts"), join(folder, "inference.ts"));
  const flags = [
    "--noEmit",
    "--strict",
    "--skipDefaultLibCheck",
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "--types",
    "node",
    "--typeRoots",
    join(root, "node_modules/@types"),
  ];
  await succeed(folder, process.execPath, join(root, "node_modules/typescript/bin/tsc"), ...flags, "inference.ts");
});

test("with --omit=optional it runs on the portable driver, and says what needs koffi", async () => {
  const { output } = await installAndRun(await pack(), "--omit=optional");
  assert.match(output, /^node,true,0,main,Socket is not available: .*(koffi|not Linux).*\nsimulated$/);
});

const QUEUE_PROGRAM = `import { run, threadFunction, wrapFuture } from "asyncio-ts";
import { BullMQExecutor } from "asyncio-ts/bullmq";
const executor = new BullMQExecutor({ queue: "jobs", connection: { url: process.argv[2] } });
console.log(await run(() => wrapFuture(executor.submit(threadFunction(new URL("./jobs.js", import.meta.url), "add"), 1, 2))));`;

test(
  "BullMQ is not installed with it, errors say what to install, and then a job runs",
  { skip: slow.skip || needsRedis.skip },
  async (context) => {
    const { folder } = await installAndRun(await pack());
    const { url, stop } = await startRedis();
    context.after(() => stop());
    writeFileSync(join(folder, "jobs.js"), "export const add = (a, b) => a + b;");
    writeFileSync(join(folder, "queue.js"), QUEUE_PROGRAM);
    const node = (...args) => start(process.execPath, args, { cwd: folder, env: { NODE_PATH: undefined } });
    const work = () => node("node_modules/.bin/asyncio-ts", "worker", "./jobs.js", "--queue", "jobs", "--redis", url);
    const install = (name) => succeed(folder, "npm", "install", "--prefer-offline", "--no-audit", name);
    const bothSay = async (message) => {
      for (const { code, stderr } of await Promise.all([node("queue.js", url).ended, work().ended])) {
        assert.deepEqual([code, message.test(stderr)], [1, true], stderr);
      }
    };
    await bothSay(/needs BullMQ, which is not installed: npm install bullmq@6 ioredis/);
    await install("bullmq@6");
    await bothSay(/npm install ioredis/);
    await install("ioredis");
    const worker = work();
    context.after(() => worker.child.kill("SIGKILL"));
    assert.equal(await succeed(folder, process.execPath, "queue.js", url), "3");
  },
);

test("only asyncio-ts/bullmq loads BullMQ, and only when it is used", async () => {
  const { stdout } = await script(`const { cache } = (await import("node:module")).createRequire(import.meta.url);
    const isLoaded = () => Object.keys(cache).some((file) => /node_modules.(bullmq|ioredis)/.test(file));
    const [{ BullMQExecutor }] = await Promise.all(["bullmq", "testing", "inspect"].map((name) => import("asyncio-ts/" + name)));
    const before = isLoaded();
    new BullMQExecutor({ queue: "jobs", connection: { path: "/no/such.sock" } });
    console.log([before, isLoaded()].join());`).ended;
  assert.equal(stdout, "false,true\n");
});

test("from a git URL", slow, async () => {
  const folder = copyOfCheckout(
    "src",
    "scripts",
    "package.json",
    "package-lock.json",
    "rolldown.config.ts",
    "tsconfig.json",
    "tsconfig.build.json",
  );
  await succeed(
    folder,
    "sh",
    "-c",
    "git init -q && git add . && git -c user.name=test -c user.email=test@example.invalid commit -qm test",
  );
  assert.match((await installAndRun(`git+file://${folder}`)).output, NATIVE);
});

test("no declaration says any", () => {
  const folder = join(root, "dist/types");
  const files = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith(".d.ts"));
  const offenders = files.filter((file) =>
    /\bany\b/.test(readFileSync(join(folder, file), "utf8").replace(/\/\*[^]*?\*\//g, "")),
  );
  assert.deepEqual([files.length > 50, offenders], [true, []]);
});
