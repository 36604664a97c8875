import assert from "node:assert/strict";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { loopTest, simTest, thrownBy } from "../support/harness.js";
import { block } from "../support/work.js";

const { CancelledError, createTask, currentTask, sleep, timeout, timeoutAt, TimeoutError } = aio;

simTest("gives the result in time, and TimeoutError after", async ({ loop }) => {
  assert.equal(await timeout(2, sleep(1, "ok")), "ok");
  assert.equal(await timeout(null, sleep(1, "ok")), "ok");
  const error = await thrownBy(timeoutAt(5, sleep(10)));
  assert.deepEqual([error.message, error.cause instanceof CancelledError], ["timed out after 3 s", true]);
  assert.deepEqual([loop.time(), currentTask().cancelling()], [5, 0]);
  await assert.rejects(timeout(0, sleep(0)), TimeoutError);
  await assert.rejects(timeout(1, Promise.resolve()), /pass the function/);
});

simTest("the body can read and move its deadline", async ({ loop }) => {
  let control;
  const work = timeout(undefined, async (given) => {
    control = given;
    assert.equal(control.when(), undefined);
    control.reschedule(1);
    control.reschedule(null);
    await sleep(2);
    control.reschedule(loop.time() + 3);
    const { signal } = control;
    try {
      await sleep(10);
    } finally {
      assert.deepEqual(
        [control.when(), control.expired(), signal.aborted, control.signal.aborted],
        [5, true, true, true],
      );
      assert.equal(currentTask().cancelling(), 1);
    }
  });
  await assert.rejects(work, TimeoutError);
  assert.throws(() => control.reschedule(9), /expired/);
});

simTest("of nested timeouts, the outermost that expired throws", async () => {
  const log = [];
  const inner = (delay) => () =>
    timeout(delay, sleep(10)).catch((error) => {
      log.push(error.name);
      throw error;
    });
  for (const delay of [1, 2, 3]) await assert.rejects(timeout(2, inner(delay)), TimeoutError);
  assert.deepEqual(log, ["TimeoutError", "CancelledError", "CancelledError"]);
});

simTest("timeouts side by side under Promise.all do not disturb each other", async () => {
  const helper = (limit, work) => timeout(limit, sleep(work, "done")).catch((error) => error.name);
  assert.deepEqual(await Promise.all([helper(1, 5), helper(9, 3), helper(2, 5), sleep(4, "plain")]), [
    "TimeoutError",
    "done",
    "TimeoutError",
    "plain",
  ]);
});

simTest("an outer cancellation is never taken for the timeout", async ({ loop }) => {
  const sameTurn = createTask(timeout(1, sleep(5)));
  loop.callAt(1, () => sameTurn.cancel());
  const beforeEntry = createTask(async () => (currentTask().cancel(), await timeout(0, sleep(5))));
  await aio.wait([sameTurn, beforeEntry]);
  assert.deepEqual([sameTurn.cancelled(), beforeEntry.cancelled()], [true, true]);
});

simTest("a timeout works in the cleanup of a cancelled task", async () => {
  let inCleanUp;
  const task = createTask(async () => {
    try {
      await sleep(5);
    } finally {
      inCleanUp = await thrownBy(timeout(1, sleep(5)));
    }
  });
  await sleep(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
  assert.ok(inCleanUp instanceof TimeoutError);
});

simTest("an error from the cleanup takes the place of TimeoutError", async () => {
  await assert.rejects(
    timeout(1, () => sleep(5).finally(() => Promise.reject(new Error("cleanup")))),
    /cleanup/,
  );
});

loopTest("a body that overruns on a foreign promise times out when it ends, and leaves nothing pending", async () => {
  await assert.rejects(
    timeout(0.001, () => nodeSleep(30)),
    TimeoutError,
  );
  assert.equal(await sleep(0.001, "undisturbed"), "undisturbed");
});

simTest("every branch of a Promise.all is cancelled, though the first ends the timeout", async () => {
  const log = [];
  const branch = async (work) => log.push((await thrownBy(work)).name);
  const body = () => Promise.all([sleep(9), branch(timeout(1, sleep(9))), branch(sleep(9))]);
  await assert.rejects(timeout(1, body), TimeoutError);
  const spinning = async () => {
    for (;;) await sleep(0);
  };
  await assert.rejects(
    timeout(0, () => Promise.all([sleep(0), branch(spinning()), branch(timeout(5, spinning))])),
    TimeoutError,
  );
  await sleep(1);
  assert.deepEqual(log, Array(4).fill("CancelledError"));
});

loopTest("when a blocked loop makes both nested deadlines pass, only the outer one throws", async () => {
  let inner;
  const body = async () => {
    inner = await thrownBy(timeout(0.001, () => (block(20), sleep(9))));
    throw inner;
  };
  await assert.rejects(timeout(0.01, body), TimeoutError);
  assert.ok(inner instanceof CancelledError);
});

simTest("a TimeoutError shows the chain of functions that was waiting", async () => {
  const names = (error) => [...error.stack.matchAll(/at (\w+) \(.*timeout\.test\.js/g)].map((match) => match[1]);
  async function leftOver() {
    await sleep(9);
  }
  async function query() {
    await new aio.Lock().hold(sleep(9));
  }
  async function load() {
    await timeout(8, async function inner() {
      await Promise.all([query(), Promise.race([Promise.resolve(), leftOver()])]);
    });
  }
  async function handler() {
    await timeout(1, load);
  }
  const error = await thrownBy(createTask(handler));
  assert.match(error.stack, /^TimeoutError: timed out after 1 s\n {4}at query /);
  assert.deepEqual(names(error), ["query", "inner", "load", "handler"]);
  assert.equal(structuredClone(error).stack, error.stack);

  function* innerSteps() {
    yield* sleep(9);
  }
  function* outerSteps() {
    yield* timeout(1, function* body() {
      yield* innerSteps();
    });
  }
  assert.deepEqual(names(await thrownBy(createTask(outerSteps))), ["innerSteps", "body", "outerSteps"]);
});
