import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { loopTest, thrownBy } from "../../support/harness.js";
import { listen } from "../../support/listen.js";

const { CancelledError, createTask, currentSignal, isCancellation, run, sleep, timeout, TimeoutError } = aio;

const url = await listen((request, response) => {
  if (request.url === "/endless") response.write("more");
  else if (request.url !== "/never") response.end("ok");
});

async function stops(call, delay) {
  let cleanUps = 0;
  const work = async () => {
    try {
      await call();
    } finally {
      await sleep(0.001); // The cancellation has been delivered, so this wait is left alone.
      cleanUps++;
    }
  };
  await assert.rejects(timeout(delay, work), TimeoutError);
  const task = createTask(work);
  await sleep(delay);
  task.cancel();
  await assert.rejects(task, CancelledError);
  assert.deepEqual([task.cancelled(), cleanUps], [true, 2]);
}

const foreignCalls = {
  "timers/promises": () => nodeSleep(60_000, 0, { signal: currentSignal() }),
  "events.once": () => once(new EventEmitter(), "never", { signal: currentSignal() }),
  "fs/promises": () => readFile("/dev/zero", { signal: currentSignal() }),
  "a loop of throwIfAborted": async () => {
    for (const signal = currentSignal(); ; await nodeSleep(1)) signal.throwIfAborted();
  },
};
for (const [name, call] of Object.entries(foreignCalls))
  loopTest(`currentSignal() stops ${name}`, () => stops(call, 0.01));

loopTest("many calls can share one signal with no warning", async () => {
  const warnings = [];
  const note = (warning) => warnings.push(warning.name);
  process.on("warning", note);
  await Promise.all(Array.from({ length: 50 }, () => nodeSleep(1, 0, { signal: currentSignal() })));
  process.off("warning", note);
  assert.deepEqual(warnings, []);
});

loopTest("a signal taken outside a timeout still counts once", async () => {
  const task = createTask(async () => {
    const signal = currentSignal();
    const error = await thrownBy(timeout(60, () => nodeSleep(60_000, 0, { signal })));
    return [isCancellation(error), await sleep(0.001, "cleaned")];
  });
  await sleep(0.005);
  task.cancel();
  assert.deepEqual(await task, [true, "cleaned"]);
});

loopTest("a task that caught its cancellation gets a fresh signal", async () => {
  const task = createTask(async () => {
    const first = currentSignal();
    assert.equal(currentSignal(), first);
    await thrownBy(sleep(9));
    return [first.aborted, currentSignal().aborted];
  });
  await sleep(0);
  task.cancel();
  assert.deepEqual(await task, [true, false]);
});

loopTest("a signal taken after the cancellation is already aborted", async () => {
  const task = createTask(() => (aio.currentTask().cancel(), nodeSleep(60_000, 0, { signal: currentSignal() })));
  await assert.rejects(task, CancelledError);
});

loopTest("somebody else's AbortError is an ordinary error", async () => {
  const foreign = () => nodeSleep(60_000, 0, { signal: AbortSignal.abort() });
  const error = await thrownBy(createTask(timeout(9, foreign)));
  assert.deepEqual(
    [error.name, isCancellation(error), isCancellation(new CancelledError()), isCancellation(undefined)],
    ["AbortError", false, true, false],
  );
});

// These use fetch, whose pool keeps sockets of its own, so they come last and go without the descriptor check.
const fetching = {
  "fetch's headers": () => fetch(`${url}/never`, { signal: currentSignal() }),
  "fetch's body": async () => (await fetch(`${url}/endless`, { signal: currentSignal() })).text(),
};
for (const [name, call] of Object.entries(fetching))
  test(`currentSignal() stops ${name}`, () => run(() => stops(call, 0.15)));

test("a listener that a finished fetch left behind does not swallow a later cancellation", () =>
  run(async () => {
    const fetched = new aio.Event();
    const task = createTask(async () => {
      await (await fetch(url, { signal: currentSignal() })).text();
      fetched.set();
      await nodeSleep(30);
      await sleep(Infinity);
    });
    await fetched.wait();
    task.cancel();
    await assert.rejects(task, CancelledError);
  }));
