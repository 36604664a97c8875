import assert from "node:assert/strict";
import { Queue, race, sleep, timeout, TimeoutError } from "asyncio-ts";
import { simTest } from "../support/harness.js";
import { failAfter } from "../support/work.js";

simTest("race cancels the losers and waits for their cleanup", async ({ loop }) => {
  const slowToEnd = () => sleep(9).finally(() => sleep(2));
  assert.equal(await race([slowToEnd, sleep(1, "won"), new Promise(() => {})]), "won");
  assert.equal(loop.time(), 3);
  await assert.rejects(race([slowToEnd, failAfter(1, "lost first")]), /lost first/);
  await assert.rejects(timeout(1, race([slowToEnd, slowToEnd])), TimeoutError);
  assert.equal(loop.time(), 9);
  await assert.rejects(race([]), RangeError);
});

simTest("race takes one item, even when two are ready in the same turn", async ({ loop }) => {
  const queues = [new Queue(), new Queue()];
  const fill = () => queues.forEach((queue, index) => queue.putNowait(index));
  loop.callLater(1, fill);
  assert.equal(await race(queues.map((queue) => queue.get())), 0);
  fill();
  assert.equal(await race(queues.map((queue) => queue.get())), 0);
  assert.deepEqual(
    queues.map((queue) => queue.qsize()),
    [0, 2],
  );
});
