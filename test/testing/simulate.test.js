import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { pbkdf2, pbkdf2Sync, randomBytes } from "node:crypto";
import { lookup } from "node:dns/promises";
import { readFile as readFileWithCallback } from "node:fs";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import * as aio from "asyncio-ts";
import { DeadlockError, explore, simulate } from "asyncio-ts/testing";
import { simTest, thrownBy } from "../support/harness.js";
import { job } from "../support/jobs.js";
import { start } from "../support/programs.js";

const { createTask, gather, getRunningLoop, sleep, timeout } = aio;

test("simulations run side by side, each with its own clock, and patch nothing", async () => {
  const globals = () => [setTimeout, Date.now, performance.now, Math.random, Promise.prototype.then];
  const before = globals();
  const day = (step) =>
    simulate(async () => {
      for (let i = 0; i < 24; i++) await sleep(step);
      assert.deepEqual(globals(), before);
      return getRunningLoop().time();
    });
  assert.deepEqual(await Promise.all([day("1h"), day("1m"), day(1)]), [86_400, 1440, 24]);
});

const realWork = {
  "a file read": () => readFile(import.meta.filename),
  "a file read with a callback": () => {
    const future = new aio.Future();
    readFileWithCallback(import.meta.filename, () => future.setResult());
    return future;
  },
  "a wrapped promise": () => aio.cancellable(nodeSleep(10)),
  "a real timer": () => nodeSleep(10),
  "a crypto job": () => promisify(pbkdf2)("a", "b", 20_000, 32, "sha256"),
  "Web Crypto": () => crypto.subtle.digest("SHA-256", Buffer.alloc(1e6)),
  "synchronous crypto": () => (randomBytes(8), pbkdf2Sync("a", "b", 1, 8, "sha1"), sleep(0)),
  compression: () => promisify(gzip)(Buffer.alloc(1e6)),
  "a lookup": () => lookup("localhost"),
  "a child of Node's": () => promisify(execFile)("sleep", ["0.02"]),
  "a child of ours": async () =>
    (await aio.createSubprocessExec("sleep", ["0.02"], { stdout: aio.PIPE })).communicate(),
  "a thread's job": () => aio.toThread(job("nap"), 0.01),
};
for (const [name, work] of Object.entries(realWork)) {
  simTest(`the clock does not jump past ${name}`, async ({ loop }) => {
    await timeout(0.001, work);
    assert.equal(loop.time(), 0);
    await sleep(5);
  });
}

simTest("a plain promise that another task resolves after a sleep is no hang", async ({ loop }) => {
  const interval = setInterval(() => {}, 1);
  await new Promise((resolve) => createTask(async () => resolve(await sleep("1h"))));
  clearInterval(interval);
  assert.equal(loop.time(), 3600);
});

test("when nothing can move it throws the task tree, after cleaning up", async () => {
  let cleanedUp = false;
  const error = await thrownBy(
    simulate(async () => {
      createTask(sleep(Infinity), { name: "sleeper" });
      await sleep(3);
      await new aio.Event().wait().finally(() => (cleanedUp = true));
    }),
  );
  assert.ok(error instanceof DeadlockError && cleanedUp);
  assert.equal(
    error.message,
    "no task can move, at 3 s:\nmain (3 s) waits for Event\nsleeper (3 s) waits for sleep, forever",
  );
  const never = () => (getRunningLoop().setExceptionHandler(() => {}), new Promise(() => {}));
  await assert.rejects(simulate(never), /main \(0 ms\) waits for a foreign promise/);
});

test("a seed shuffles tasks, never callbacks, and repeats exactly", async () => {
  const order = (seed) =>
    simulate(
      async ({ random }) => {
        const [tasks, callbacks] = [[], []];
        await gather(
          [...Array(8).keys()].map(
            (id) => (getRunningLoop().callSoon(() => callbacks.push(id)), async () => (await sleep(1), tasks.push(id))),
          ),
        );
        assert.equal(callbacks.join(""), "01234567");
        return `${tasks.join("")} ${random()}`;
      },
      { seed },
    );
  assert.match(await order(), /^01234567 /);
  assert.equal(await order(5), await order(5));
  assert.equal(new Set(await Promise.all([0, 1, 2, 2 ** 40].map(order))).size, 4);
  await assert.rejects(order(1.5), RangeError);
});

test("explore throws the first failure with its seed, and how to replay it", async () => {
  const seeds = [];
  const work = ({ seed }) => (seeds.push(seed), assert.notEqual(seed, 4));
  const error = await thrownBy(explore(work, { runs: 9, network: { latency: 1 } }));
  assert.deepEqual([error instanceof assert.AssertionError, error.seed, seeds], [true, 4, [1, 2, 3, 4]]);
  for (const text of [error.message, error.stack])
    assert.match(text, /simulate\(work, \{ seed: 4, network: \{"latency":1\} \}\)/);
  await assert.rejects(
    explore(() => Promise.reject("text"), { firstSeed: 7 }),
    { seed: 7, cause: "text" },
  );
});

test("it works under vitest", async () => {
  const { code, stdout } = await start(
    process.execPath,
    ["node_modules/vitest/vitest.mjs", "run", "--root", "test/fixtures/vitest"],
    { env: { NO_COLOR: "1" } },
  ).ended;
  assert.deepEqual([code, /7 passed/.test(stdout)], [0, true], stdout);
});
