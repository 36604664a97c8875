import assert from "node:assert/strict";
import { test } from "node:test";
import { CancelledError, createTask, Future, InvalidStateError, isFuture, newEventLoop, run, sleep } from "asyncio-ts";
import { simTest, thrownBy } from "../support/harness.js";

simTest("a future is settled once", async ({ loop }) => {
  const future = new Future();
  assert.deepEqual([isFuture(future), isFuture(Promise.resolve()), future.getLoop() === loop], [true, false, true]);
  assert.throws(() => future.result(), InvalidStateError);
  assert.throws(() => future.exception(), InvalidStateError);
  future.setResult(1);
  assert.deepEqual([future.done(), future.result(), future.exception(), future.cancel()], [true, 1, undefined, false]);
  assert.throws(() => future.setResult(2), InvalidStateError);
  assert.throws(() => future.setException(new Error()), InvalidStateError);
  assert.deepEqual([await future, await future], [1, 1]);
});

simTest("a cancelled future throws its message", async () => {
  const future = new Future();
  assert.deepEqual([future.cancel("why"), future.cancel(), future.cancelled()], [true, false, true]);
  assert.throws(() => future.exception(), CancelledError);
  await assert.rejects(future, { name: "CancelledError", message: "why" });
});

simTest("any value can be thrown", async () => {
  for (const value of [undefined, null, 0, "text"]) {
    assert.equal(await thrownBy(createTask(async () => Promise.reject(value))), value);
    assert.equal(
      await thrownBy(
        createTask(function* () {
          throw value;
        }),
      ),
      value,
    );
  }
});

simTest("done callbacks run in order in a later turn, and can be removed", async () => {
  const future = new Future();
  const log = [];
  const removed = () => log.push("removed");
  for (const callback of [(done) => log.push(done.result()), removed, () => log.push("last"), removed])
    future.addDoneCallback(callback);
  assert.deepEqual([future.removeDoneCallback(removed), future.removeDoneCallback(removed)], [2, 0]);
  future.setResult("first");
  future.addDoneCallback(() => log.push("late"));
  assert.deepEqual(log, []);
  await sleep(0);
  assert.deepEqual(log, ["first", "last", "late"]);
});

simTest("then, catch and finally give real promises", async () => {
  const log = [];
  const chained = sleep(1, 2).then(
    (value) => value * 2,
    () => 0,
  );
  assert.ok(chained instanceof Promise);
  assert.equal(await chained.finally(() => log.push("promise")), 4);
  assert.equal(await createTask(() => Promise.reject(new Error("no"))).catch((error) => error.message), "no");
  assert.equal(await sleep(1, "kept").finally(() => log.push("coroutine")), "kept");
  assert.deepEqual(log, ["promise", "coroutine"]);
});

simTest("calling then() by hand never runs other callbacks in the middle of a task", async ({ loop }) => {
  const log = [];
  await sleep(0);
  loop.callSoon(() => log.push("callback"));
  const adapted = new Promise((resolve, reject) =>
    sleep(1)
      .then(resolve, reject)
      .finally(() => log.push("finally")),
  );
  log.push("task");
  await adapted;
  await sleep(0);
  assert.deepEqual(log, ["task", "callback", "finally"]);
});

test("a task cannot await itself, or a future of another loop", async () => {
  const other = newEventLoop();
  await run(async () => {
    const task = createTask(async () => await task);
    await assert.rejects(task, { name: "RuntimeError", message: /cannot await itself/ });
    await assert.rejects(other.createFuture(), { name: "RuntimeError", message: /another loop/ });
  });
  other.close();
});
