import assert from "node:assert/strict";
import {
  CancelledError,
  createTask,
  currentTask,
  ExceptionGroup,
  sleep,
  taskGroup,
  timeout,
  TimeoutError,
  wait,
} from "asyncio-ts";
import { simTest, thrownBy } from "../support/harness.js";
import { failAfter } from "../support/work.js";

const failInCleanUp = (message) => () => sleep(99).finally(failAfter(1, message));

simTest("waits for its children, and theirs, and gives the body's result", async ({ loop }) => {
  let kept;
  const result = await taskGroup((group) => {
    kept = group;
    group.createTask(async () => (await sleep(1), void group.createTask(sleep(2))));
    return "result";
  });
  assert.deepEqual([result, loop.time()], ["result", 3]);
  assert.throws(() => kept.createTask(sleep(1)), /has ended/);
});

simTest("a failure cancels the rest and the body, and every error is kept", async ({ loop }) => {
  const error = await thrownBy(
    taskGroup(async (group) => {
      group.createTask(failAfter(1, "first"));
      group.createTask(failInCleanUp("second"));
      try {
        await sleep(99);
      } finally {
        assert.throws(() => group.createTask(sleep(1)), /shutting down/);
      }
    }),
  );
  assert.ok(error instanceof ExceptionGroup && error instanceof AggregateError);
  assert.deepEqual(
    [error.errors.map((each) => each.message), loop.time(), currentTask().cancelling()],
    [["first", "second"], 2, 0],
  );
});

simTest("the body's own error joins the group, even undefined", async () => {
  const error = await thrownBy(
    taskGroup(function* (group) {
      group.createTask(sleep(9));
      throw undefined;
    }),
  );
  assert.deepEqual(error.errors, [undefined]);
});

simTest("an outer cancellation or timeout passes through, after the children end", async ({ loop }) => {
  const slowToEnd = (group) => void group.createTask(() => sleep(9).finally(() => sleep(1)));
  await assert.rejects(timeout(1, taskGroup(slowToEnd)), TimeoutError);
  assert.equal(loop.time(), 2);
});

simTest("a cancellation that the group's errors displaced is thrown by the next wait", async () => {
  const task = createTask(async () => {
    assert.ok(
      (await thrownBy(taskGroup((group) => void group.createTask(failInCleanUp("x"))))) instanceof ExceptionGroup,
    );
    await sleep(99);
  });
  await sleep(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
});

simTest("groups side by side do not disturb each other", async () => {
  const outcomes = await Promise.allSettled([
    taskGroup((group) => (group.createTask(failAfter(1, "x")), sleep(5))),
    taskGroup((group) => (group.createTask(sleep(2)), sleep(3, "fine"))),
  ]);
  assert.deepEqual([outcomes[0].status, outcomes[1].value], ["rejected", "fine"]);
});

simTest("cancel() ends the group quietly", async ({ loop }) => {
  let late;
  const result = await taskGroup(async (group) => {
    group.createTask(sleep(99));
    group.createTask(async () => (await sleep(1), group.cancel(), void (late = group.createTask(() => assert.fail()))));
    return await sleep(99, "never");
  });
  assert.deepEqual([result, late.cancelled(), loop.time(), currentTask().cancelling()], [undefined, true, 1, 0]);
  assert.equal(await taskGroup((group) => (group.cancel(), "kept")), "kept");
  assert.equal(await sleep(1, "undisturbed"), "undisturbed");
});

simTest("cancel() never swallows an outer cancellation", async ({ loop }) => {
  const plans = [
    (group, task) => loop.callLater(1, () => (group.cancel(), task.cancel())),
    (group, task) => loop.callLater(1, () => (task.cancel(), group.cancel())),
    (group, task) => (loop.callLater(1, () => group.cancel()), loop.callLater(1.5, () => task.cancel())),
  ];
  const tasks = plans.map((plan) =>
    createTask(() =>
      taskGroup(async (group) => {
        group.createTask(() => sleep(99).finally(() => sleep(1)));
        plan(group, currentTask());
        await sleep(99);
      }),
    ),
  );
  tasks.push(createTask(() => (currentTask().cancel(), taskGroup((group) => (group.cancel(), sleep(99))))));
  await wait(tasks);
  assert.deepEqual(
    tasks.map((task) => task.cancelled()),
    [true, true, true, true],
  );
});

simTest("start() waits until the child is ready, which then runs on", async ({ loop }) => {
  await taskGroup(async (group) => {
    const port = await group.start(async (ready) => (await sleep(1), ready(80), await sleep(2)));
    assert.deepEqual([port, loop.time()], [80, 1]);
  });
  assert.equal(loop.time(), 3);
});

simTest("start() throws what goes wrong before then, and the group goes on", async () => {
  await taskGroup(async (group) => {
    await assert.rejects(group.start(failAfter(1, "early")), /early/);
    await assert.rejects(
      group.start(async () => {}),
      /before it said that it was ready/,
    );
    await assert.rejects(
      timeout(
        1,
        group.start(() => sleep(Infinity)),
      ),
      TimeoutError,
    );
  });
  const late = await thrownBy(taskGroup((group) => group.start(async (ready) => (ready(), failAfter(0, "late")()))));
  assert.equal(late.errors[0].message, "late");
});

simTest("nested groups that fail in the same turn keep both errors", async () => {
  const error = await thrownBy(
    taskGroup(async (outer) => {
      outer.createTask(failAfter(1, "outer"));
      await taskGroup((inner) => (inner.createTask(failAfter(1, "inner")), sleep(9)));
    }),
  );
  assert.deepEqual(
    [error.errors[0].message, error.errors[1].errors[0].message, await sleep(1, "on")],
    ["outer", "inner", "on"],
  );
});
