import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { loopTest, simTest } from "../support/harness.js";
import { script } from "../support/programs.js";

const { sleep } = aio;

simTest("callbacks run in order, and those that a turn adds wait for the next", async ({ loop }) => {
  const log = [];
  loop.callSoon(() => (log.push("a"), loop.callSoon((...args) => log.push(args.join("")), "c", "!")));
  loop.callSoon(() => log.push("cancelled")).cancel();
  loop.callSoon(() => log.push("b"));
  await sleep(0);
  assert.deepEqual(log, ["a", "b"]);
  await sleep(0);
  assert.deepEqual(log, ["a", "b", "c!"]);
});

simTest("a callback that throws or rejects is reported, and the loop goes on", async ({ loop, takeReports }) => {
  const handle = loop.callSoon(function explode() {
    throw undefined;
  });
  loop.callSoon(async () => {
    throw new Error("later");
  });
  await sleep(1);
  const [first, second, ...rest] = takeReports();
  assert.deepEqual(first, { message: "Exception in callback explode", exception: undefined, handle });
  assert.equal(second.exception.message, "later");
  assert.deepEqual(rest, []);
});

test("a handler that throws falls back to the default one", async () => {
  const { code, stderr } = await script(`await aio.run(async () => {
    const loop = aio.getRunningLoop();
    loop.setExceptionHandler(() => { throw new Error("from the handler"); });
    loop.callSoon(() => { throw new Error("from the callback %s"); });
    await aio.sleep(0);
  })`).ended;
  assert.equal(code, 0);
  assert.match(stderr, /from the callback %s[^]*from the handler/);
});

loopTest("a callback that keeps scheduling itself does not starve Node", async ({ loop }) => {
  for (const budget of [loop.pollBudget, 0]) {
    loop.pollBudget = budget;
    let [handle, spins] = [undefined, 0];
    const spin = () => (spins++, (handle = loop.callSoon(spin)));
    spin();
    const spinner = aio.createTask(async () => {
      for (;;) await sleep(0);
    });
    await nodeSleep(5);
    await sleep(0.005);
    handle.cancel();
    spinner.cancel();
    assert.ok(spins > 1);
  }
});
