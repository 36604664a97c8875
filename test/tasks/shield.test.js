import assert from "node:assert/strict";
import { CancelledError, createTask, shield, sleep, timeout, TimeoutError } from "asyncio-ts";
import { simTest } from "../support/harness.js";

simTest("shield keeps its work from the waiter's cancellation, but not from its own", async () => {
  const inner = createTask(sleep(2, "finished"));
  await assert.rejects(
    timeout(1, () => shield(inner)),
    TimeoutError,
  );
  assert.equal(await shield(inner), "finished");
  const doomed = createTask(sleep(9));
  const outer = shield(doomed);
  doomed.cancel();
  await assert.rejects(outer, CancelledError);
});
