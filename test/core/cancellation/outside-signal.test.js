import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";

const { CancelledError, createTask, run, sleep } = aio;

test("an outside signal cancels a task or a run", async () => {
  const controller = new AbortController();
  const task = createTask(sleep(60), { signal: controller.signal });
  const running = run(sleep(60), { signal: controller.signal });
  await nodeSleep(2);
  controller.abort(new Error("user left"));
  await Promise.all(
    [task, running].map((each) => assert.rejects(each, { name: "CancelledError", message: "user left" })),
  );
  await assert.rejects(
    run(() => assert.fail(), { signal: controller.signal }),
    CancelledError,
  );
  assert.throws(() => createTask(() => {}, { signal: controller }), /controller\.signal/);
  assert.equal(aio.allTasks().size, 0);
});
