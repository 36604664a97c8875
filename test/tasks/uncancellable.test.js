import assert from "node:assert/strict";
import { createTask, currentSignal, sleep, timeout, TimeoutError, uncancellable } from "asyncio-ts";
import { simTest, thrownBy } from "../support/harness.js";

simTest("uncancellable holds a cancellation back until its body ends", async ({ loop }) => {
  const log = [];
  const task = createTask(async () => {
    log.push(
      await uncancellable(
        async () => (log.push((await thrownBy(timeout(2, sleep(9)))).name), await sleep(1, currentSignal().aborted)),
      ),
    );
    await sleep(9);
  });
  await sleep(1);
  task.cancel("held");
  await assert.rejects(task, { message: "held" });
  assert.deepEqual([log, loop.time()], [["TimeoutError", false], 3]);
  await assert.rejects(timeout(1, uncancellable(sleep(2))), TimeoutError);
  assert.equal(loop.time(), 5);
});
