import assert from "node:assert/strict";
import { asCompleted, createTask, sleep, TimeoutError } from "asyncio-ts";
import { simTest } from "../support/harness.js";

simTest("asCompleted gives results or futures as they finish", async () => {
  const results = [];
  for (const next of asCompleted([sleep(2, "b"), sleep(1, "a")])) results.push(await next);
  const tasks = [createTask(sleep(2)), createTask(sleep(1))];
  for await (const task of asCompleted(tasks)) results.push(tasks.indexOf(task));
  assert.deepEqual(results, ["a", "b", 1, 0]);

  const slow = createTask(sleep(5));
  const [first, second] = asCompleted([slow, sleep(1, "quick")], { timeout: 2 });
  assert.equal(await first, "quick");
  await assert.rejects(second, TimeoutError);
  await slow;
});
