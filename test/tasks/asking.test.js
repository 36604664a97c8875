// timeRemaining(), isCancelled() and CancelledError.reason, and that no question changes a cancellation.
import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { cancelAfter, foreign } from "../support/cancellation.js";
import { loopTest, simTest, thrownBy } from "../support/harness.js";
import { script } from "../support/programs.js";

const { createTask, currentSignal, currentTask, isCancellation, isCancelled, sleep, taskGroup, timeout } = aio;
const { timeRemaining, TimeoutError } = aio;

simTest("timeRemaining() is that of the nearest deadline, and follows reschedule()", async ({ loop }) => {
  await timeout(10, async (outer) => {
    await sleep(1);
    assert.deepEqual([await timeout(3, timeRemaining), await timeout(30, timeRemaining)], [3, 9]);
    outer.reschedule(loop.time() + 20);
    assert.equal(timeRemaining(), 20);
  });
});

simTest("timeRemaining() counts a parent's deadline exactly when that would cancel the task", async () => {
  const inGroup = (options) => taskGroup(async (group) => await group.createTask(timeRemaining, options));
  const counted = [
    async () => await createTask(timeRemaining),
    async () => (await aio.gather([timeRemaining]))[0],
    () => aio.race([timeRemaining]),
    () => aio.waitFor(createTask(timeRemaining), 60),
    async () => (await aio.mapConcurrent([1], timeRemaining, { limit: 1 }))[0],
    async () => await createTask(() => inGroup()),
    () => inGroup({ eagerStart: true }),
  ];
  for (const body of counted) assert.equal(await timeout(5, body), 5, String(body));
  const free = [
    () => aio.uncancellable(timeRemaining),
    () => aio.uncancellable(inGroup),
    () => aio.shield(timeRemaining),
    () => aio.detached(timeRemaining),
    async () => [...(await aio.wait([createTask(timeRemaining)])).done][0].result(),
  ];
  for (const body of free) assert.ok((await timeout(5, body)) > 5, String(body));
  assert.equal(await timeout(5, () => aio.uncancellable(timeout(7, timeRemaining))), 7);
});

test("outside any scope there is no deadline and no cancellation", () => {
  assert.deepEqual([timeRemaining(), isCancelled()], [Infinity, false]);
});

simTest("tasks that await each other do not make it hang", async () => {
  const tasks = [0, 1].map((index) => createTask(async () => await tasks[1 - index]));
  const asker = createTask(async () => (await sleep(1), timeRemaining()));
  tasks.push(createTask(() => aio.gather([asker, tasks[2]])));
  await aio.wait([asker]);
  assert.equal(asker.result(), Infinity);
  for (const task of tasks) task.cancel();
  await aio.wait(tasks);
});

simTest("a caught cancellation is still seen, until uncancel()", async () => {
  const seen = [];
  const look = () => seen.push([isCancelled(), timeRemaining()]);
  const body = async () => {
    look();
    await thrownBy(sleep(60));
    look();
    await aio.uncancellable(look);
    currentTask().uncancel();
    look();
  };
  await createTask(timeout(1, body));
  assert.deepEqual(seen, [
    [false, 1],
    [true, 0],
    [false, Infinity],
    [false, Infinity],
  ]);
});

loopTest("isCancelled() ends a loop that never waits, and its partial result is not a success", async () => {
  const compute = () => {
    while (!isCancelled());
    assert.ok(isCancelled());
    return undefined;
  };
  const bodies = [compute, () => aio.gather([compute]), () => taskGroup((group) => void group.createTask(compute))];
  for (const body of bodies) await assert.rejects(timeout("20ms", body), TimeoutError, String(body));
});

simTest("a task that cleanup starts is not cancelled", async () => {
  let seen;
  const body = () => sleep(60).finally(async () => (await sleep(1), (seen = await aio.gather([isCancelled]))));
  await assert.rejects(timeout(1, body), TimeoutError);
  assert.deepEqual(seen, [false]);
});

for (const [name, ask] of Object.entries({
  isCancellation: ({ sideError }) => assert.ok(isCancellation(sideError)),
  isCancelled: () => assert.ok(isCancelled()),
  timeRemaining: () => assert.equal(timeRemaining(), 0),
  "a signal": ({ signal }) => assert.ok(signal.aborted && isCancellation(signal.reason)),
  "a new signal": () => assert.ok(currentSignal().reason),
  "a signal, before a promise that fails": ({ signal }) =>
    Promise.reject(new Error(signal.reason.reason)).catch(String),
})) {
  simTest(`asking ${name} does not put the next wait's cancellation off`, async () => {
    const body = async () => {
      const known = { signal: currentSignal() };
      sleep(60).catch((error) => (known.sideError = error));
      await foreign(2);
      await ask(known);
      await sleep(60);
    };
    assert.deepEqual(await cancelAfter(5, () => timeout(1, body).catch((error) => error.name)), ["TimeoutError", 5]);
  });
}

simTest("a listener that reads the reason, and resolves, has delivered nothing", async () => {
  const body = async () => {
    const signal = currentSignal();
    await new Promise((resolve) => (signal.onabort = () => resolve(signal.reason)));
    await sleep(60);
  };
  assert.deepEqual(await cancelAfter(1, body), ["cancelled", 1]);
});

simTest("the reason reaches every wait and task that a cancellation is passed on to", async () => {
  const reasons = [];
  const note = () => sleep(60).catch((error) => (reasons.push(error.reason), Promise.reject(error)));
  const nested = [
    note,
    () => aio.gather([note]),
    () => aio.race([note]),
    () => taskGroup((group) => void group.createTask(() => timeout(60, note))),
    () => new aio.Future().catch((error) => reasons.push(error.reason) && Promise.reject(error)),
  ];
  const failing = () => sleep(1).then(() => Promise.reject(new Error("a bug")));
  const ways = {
    timeout: (work) => thrownBy(timeout(1, work)),
    cancel: (work) => cancelAfter(1, work),
    failure: (work) => thrownBy(aio.mapConcurrent([work, failing], (each) => each(), { limit: 2 })),
  };
  for (const [reason, cancel] of Object.entries(ways)) {
    for (const work of nested) await cancel(work);
    assert.deepEqual(reasons.splice(0), Array(nested.length).fill(reason));
  }
  assert.equal(new aio.CancelledError().reason, "cancel");
});

test("leaving run(), and a signal, are a shutdown", async () => {
  const { stdout } =
    await script(`const note = () => aio.sleep(60).catch((error) => { console.log(error.reason); throw error; });
    await aio.run(async () => { aio.createTask(note); await aio.sleep(0); });
    await aio.run(async () => { process.kill(process.pid, "SIGTERM"); await note(); });`).ended;
  assert.equal(stdout, "shutdown\nshutdown\n");
});
