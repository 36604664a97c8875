import assert from "node:assert/strict";
import { createTask, every, gather, sleep, timeout, TimeoutError } from "asyncio-ts";
import { loopTest, simTest } from "../support/harness.js";

simTest("ticks do not drift, and those that were missed are skipped", async ({ loop }) => {
  const ticks = every("1s");
  await sleep(10);
  const work = [0.25, 2.5, 1, 0];
  const seen = [];
  for await (const tick of ticks) {
    seen.push([tick, loop.time()]);
    if (work.length === 0) break;
    await sleep(work.shift());
  }
  assert.deepEqual(
    seen,
    [1, 2, 5, 6, 7].map((tick) => [tick, 10 + tick]),
  );
});

simTest("a body that takes exactly the interval misses nothing to rounding", async ({ loop }) => {
  await createTask(function* () {
    const ticks = every(0.1);
    for (let expected = 1; expected <= 1000; expected++) {
      assert.equal((yield* ticks.next()).value, expected);
      yield* sleep(0.1);
    }
  });
  assert.ok(Math.abs(loop.time() - 100.1) < 1e-6);
});

simTest("a cancellation ends the loop, and leaves the schedule as it was", async ({ loop }) => {
  const ticks = every(1);
  const seen = [];
  const body = async () => {
    for await (const tick of ticks) seen.push(tick);
  };
  await assert.rejects(timeout(2.5, body), TimeoutError);
  assert.deepEqual([seen, (await ticks.next()).value, loop.time()], [[1, 2], 3, 3]);
});

simTest("two callers never get the same tick", async () => {
  const ticks = every(1);
  const values = (await gather([ticks.next(), ticks.next()])).map(({ value }) => value);
  assert.deepEqual(values, [1, 2]);
});

loopTest("a process that has stood still gets one tick, not a burst", async ({ loop }) => {
  const ticks = every("5ms");
  const first = createTask(ticks.next());
  await sleep(0);
  for (const end = loop.time() + 0.03; loop.time() < end;);
  assert.ok((await first).value >= 6);
});

simTest("a bad interval is named", async () => {
  assert.throws(() => every(0), /RangeError: the interval of every\(\) must be more than zero/);
  assert.throws(() => every(), /TypeError: undefined is not a duration/);
});
