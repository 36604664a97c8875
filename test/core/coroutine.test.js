import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { simTest } from "../support/harness.js";

const { coroutine, createTask, sleep, timeout } = aio;

simTest("a coroutine does nothing until awaited, and runs once", async () => {
  const log = [];
  const greet = coroutine(function* (name) {
    log.push(name);
    return yield* sleep(0, name);
  });
  const pending = greet("a");
  await sleep(1);
  assert.deepEqual(log, []);
  assert.equal(await pending, "a");
  await assert.rejects(pending, /runs once/);
  assert.deepEqual([greet, async () => {}, function* () {}, () => {}].map(aio.isCoroutineFunction), [
    true,
    true,
    true,
    false,
  ]);
  assert.deepEqual([pending, Promise.resolve(), greet].map(aio.isCoroutine), [true, false, false]);
});

simTest("a Coroutine belongs to the scope that awaits it, wherever it was made", async () => {
  const [first, second] = [1, 2].map(() => new aio.Lock().hold(async () => await sleep(9)));
  await assert.rejects(
    timeout(1, async () => await first),
    aio.TimeoutError,
  );
  await assert.rejects(timeout(1, second), aio.TimeoutError);
});

simTest("a generator can run any number of blocks that never wait", async () => {
  const total = await createTask(function* () {
    let sum = 0;
    for (let count = 0; count < 30_000; count++) sum += yield* timeout(1, () => 1);
    return sum;
  });
  assert.equal(total, 30_000);
});
