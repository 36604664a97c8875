import assert from "node:assert/strict";
import { Condition, createTask, Lock, sleep, wait } from "asyncio-ts";
import { simTest, thrownBy } from "../support/harness.js";

simTest("a condition notifies in order, and passes on a notification whose waiter is cancelled", async () => {
  const condition = new Condition(new Lock());
  const woken = [];
  const tasks = [0, 1, 2, 3].map((id) =>
    createTask(condition.hold(async () => (await condition.wait(), woken.push(id)))),
  );
  await sleep(1);
  await condition.hold(() => (condition.notify(2), tasks[0].cancel()));
  await sleep(1);
  assert.deepEqual(woken, [1, 2]);
  await condition.hold(() => condition.notifyAll());
  await wait(tasks);
  assert.deepEqual(woken, [1, 2, 3]);
});

simTest("a cancelled condition wait has the lock again before it throws", async ({ loop }) => {
  const condition = new Condition();
  let items = 0;
  const task = createTask(condition.hold(() => condition.waitFor(() => items)));
  await sleep(0);
  await condition.hold(
    async () => (task.cancel(), await sleep(1), task.cancel(), await sleep(1), assert.ok(!task.done())),
  );
  await thrownBy(task);
  loop.callLater(1, () => condition.hold(() => ((items = 5), condition.notify())).then());
  assert.equal(await condition.hold(() => condition.waitFor(() => items)), 5);
});

simTest("a cancellation keeps its message while a condition takes its lock again", async () => {
  const lock = new Lock();
  const condition = new Condition(lock);
  assert.equal(await condition.waitFor(() => "true without the lock"), "true without the lock");
  const waiter = createTask(condition.hold(condition.wait()));
  await sleep(1);
  await lock.hold(async () => {
    condition.notify();
    await sleep(1);
    waiter.cancel("why");
    await sleep(1);
    assert.deepEqual([waiter.done(), condition.locked()], [false, true]);
  });
  await assert.rejects(waiter, { name: "CancelledError", message: "why" });
  assert.equal(lock.locked(), false);
});
