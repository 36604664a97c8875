import assert from "node:assert/strict";
import { eagerTaskFactory, mapConcurrent, sleep, taskGroup } from "asyncio-ts";
import { simTest } from "../support/harness.js";

simTest("a group cancels the children that remain oldest first, wherever others have left from", async () => {
  const cancelled = [];
  await taskGroup(async (group) => {
    const add = (name, seconds) =>
      group.createTask(function* () {
        try {
          yield* sleep(seconds);
        } catch (error) {
          cancelled.push(name);
          throw error;
        }
      });
    add("first", 1);
    add("a", 60);
    add("middle", 2);
    add("b", 60);
    add("last", 3);
    await sleep(4);
    add("c", 60);
    await sleep(1);
    group.cancel();
  });
  assert.deepEqual(cancelled, ["a", "b", "c"]);
});

simTest("a group that has been empty waits for a later child", async ({ loop }) => {
  await taskGroup(async (group) => {
    group.createTask(sleep(1));
    await sleep(2);
    group.createTask(sleep(3));
  });
  assert.equal(loop.time(), 5);
});

simTest("mapConcurrent keeps the results of tasks that are done as soon as they are made", async ({ loop }) => {
  loop.setTaskFactory(eagerTaskFactory);
  assert.deepEqual(await mapConcurrent([1, 2, 3, 4, 5], (n) => n * 2, { limit: 2 }), [2, 4, 6, 8, 10]);
});
