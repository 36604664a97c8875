import assert from "node:assert/strict";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { simTest, thrownBy } from "../../support/harness.js";

const { CancelledError, createTask, currentTask, Future, sleep, timeout } = aio;

const cleanUps = {
  async: (log) => async () => {
    try {
      await sleep(10);
    } finally {
      await sleep(1);
      log.push("cleaned");
    }
    log.push("carried on");
  },
  generator: (log) =>
    function* () {
      try {
        yield* sleep(10);
      } finally {
        yield* sleep(1);
        log.push("cleaned");
      }
      log.push("carried on");
    },
};
for (const [style, make] of Object.entries(cleanUps)) {
  simTest(`${style}: cancel throws once, finally may wait, and the task then unwinds`, async ({ loop }) => {
    const log = [];
    const task = createTask(make(log));
    await sleep(2);
    assert.equal(task.cancel("enough"), true);
    await assert.rejects(task, { name: "CancelledError", message: "enough" });
    assert.deepEqual(
      [log, loop.time(), task.cancelled(), task.cancelling(), task.cancel()],
      [["cleaned"], 3, true, 1, false],
    );
  });
}

simTest("a task cancelled before its first step never runs; uncancel takes that back", async () => {
  const [doomed, reprieved] = [createTask(() => assert.fail()), createTask(sleep(1, "ran"))];
  doomed.cancel();
  reprieved.cancel();
  assert.equal(reprieved.uncancel(), 0);
  await assert.rejects(doomed, CancelledError);
  assert.equal(await reprieved, "ran");
});

simTest("a task may refuse, and count its cancellations", async () => {
  const task = createTask(async () => {
    await thrownBy(sleep(10));
    return [
      currentTask().cancelling(),
      currentTask().uncancel(),
      currentTask().uncancel(),
      currentTask().uncancel(),
      await sleep(1, "on"),
    ];
  });
  await sleep(0);
  task.cancel();
  task.cancel();
  assert.deepEqual(await task, [2, 1, 0, 0, "on"]);
});

simTest("a cancellation wins over a result of the same turn, and reaches the awaited future", async () => {
  const [first, second] = [new Future(), new Future()];
  const tasks = [createTask(() => first), createTask(async () => await second)];
  await sleep(0);
  first.setResult(1);
  for (const task of tasks) task.cancel();
  await aio.wait(tasks);
  assert.deepEqual(
    [...tasks, second].map((each) => each.cancelled()),
    [true, true, true],
  );
});

simTest("a cancellation during a foreign promise lands at the next wait, or at the end", async () => {
  const log = [];
  const tasks = [
    createTask(async () => (await nodeSleep(5), log.push("resumed"), await sleep(1), log.push("never"))),
    createTask(() => nodeSleep(5)),
  ];
  await sleep(0);
  for (const task of tasks) task.cancel();
  await aio.wait(tasks);
  assert.deepEqual([log, tasks.map((task) => task.cancelled())], [["resumed"], [true, true]]);
});

for (const when of ["in the very next callback", "before they begin"]) {
  simTest(`cancel reaches every wait of a Promise.all, ${when}`, async ({ loop }) => {
    let outcomes;
    const task = createTask(async () => {
      if (when === "before they begin") currentTask().cancel();
      outcomes = await Promise.allSettled([sleep(5), new Future(), timeout(9, sleep(6))]);
    });
    if (when !== "before they begin") loop.callSoon(() => task.cancel());
    await task;
    assert.deepEqual([outcomes.map(({ reason }) => reason.name), loop.time()], [Array(3).fill("CancelledError"), 0]);
  });
}

simTest("tasks that await each other, or in a very long chain, can be cancelled", async () => {
  for (const length of [2, 20_000]) {
    for (const circle of [false, true]) {
      const tasks = Array.from({ length }, (_, i) =>
        createTask(() => tasks[i + 1] ?? (circle ? tasks[0] : sleep(Infinity))),
      );
      await sleep(0);
      tasks[0].cancel();
      await aio.wait(tasks);
      assert.ok(tasks.every((task) => task.cancelled()));
    }
  }
});
