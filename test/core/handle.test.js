import assert from "node:assert/strict";
import { createTask, sleep } from "asyncio-ts";
import { simTest } from "../support/harness.js";

simTest("a task that a callback returns is not taken for the callback's own promise", async ({ loop }) => {
  const reports = [];
  loop.setExceptionHandler((_loop, context) => reports.push(context.message));
  let task;
  loop.callSoon(() => (task = createTask(() => assert.fail("its own"))));
  await sleep(1);
  await assert.rejects(task, /its own/);
  assert.deepEqual(reports, []);
});
