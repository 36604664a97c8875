// Each piece of work here takes at least a fixed time, so a slow machine only gives Node more turns.
import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { loopTest } from "../support/harness.js";

const COUNT = 600;
const INDEXES = Array.from({ length: COUNT }, (_, index) => index);

function compute() {
  for (const until = performance.now() + 0.2; performance.now() < until;);
}

/** Gives the lengths of `log` that Node's timers saw while `work` ran, other than none and all. */
async function seenByNode(log, work) {
  const lengths = new Set();
  const timer = setInterval(() => lengths.add(log.length), 1);
  try {
    await work();
  } finally {
    clearInterval(timer);
  }
  return [...lengths].filter((length) => length > 0 && length < COUNT);
}

const note = (log, entry) => (compute(), log.push(entry));

const STYLES = {
  "async functions": (log, index) => async () => {
    const timed = aio.timeout(null, async (control) => (log.controls.push(control), await aio.sleep(60)));
    await assert.rejects(timed, aio.TimeoutError);
    note(log, index);
  },
  generators: (log, index) =>
    function* () {
      try {
        yield* aio.timeout(null, (control) => (log.controls.push(control), aio.sleep(60)));
      } catch {
        note(log, index);
      }
    },
};

for (const [style, work] of Object.entries(STYLES)) {
  loopTest(`timeouts that expire together in ${style} keep their order, and let Node run`, async () => {
    const log = Object.defineProperty([], "controls", { value: [] });
    const tasks = INDEXES.map((index) => aio.createTask(work(log, index)));
    await aio.sleep(0);
    for (const control of log.controls) control.reschedule(0);
    assert.notDeepEqual(await seenByNode(log, () => aio.gather(tasks)), []);
    assert.deepEqual(log, INDEXES);
  });
}

loopTest("a long turn ends before any job that Node's callbacks add meanwhile", async ({ loop }) => {
  const log = [];
  const late = [];
  const timer = setInterval(() => {
    if (log.length === 0 || log.length === COUNT) return;
    loop.callSoon(() => late.push(log.length));
    loop.callLater(0, () => late.push(log.length));
  }, 1);
  for (const index of INDEXES) loop.callSoon(note, log, index);
  await aio.sleep(0);
  clearInterval(timer);
  await aio.sleep(0.001);
  assert.deepEqual([log, [...new Set(late)]], [INDEXES, [COUNT]]);
});

test("stop() waits for the whole of a long turn, and for no more", async () => {
  const loop = aio.newEventLoop();
  const log = [];
  loop.callSoon(() => (loop.stop(), loop.callSoon(note, log, "next turn")));
  for (const index of INDEXES) loop.callSoon(note, log, index);
  assert.notDeepEqual(await seenByNode(log, () => loop.runForever()), []);
  assert.deepEqual(log, INDEXES);
  loop.close();
});

/** Tasks that wait for their signals. */
function listeningTasks(log) {
  const listen = (index, signal) =>
    new Promise((_, reject) => signal.addEventListener("abort", () => (note(log, index), reject(signal.reason))));
  return INDEXES.map((index) => aio.createTask(async () => await listen(index, aio.currentSignal())));
}

const CANCELLERS = {
  "a task": (cancel) => cancel(),
  "a callback of the loop's": (cancel, loop) => loop.callSoon(cancel),
  "a callback of Node's": (cancel) => setImmediate(cancel),
};

for (const [name, call] of Object.entries(CANCELLERS)) {
  loopTest(`signals that ${name} aborts together let Node run, and no job before the last`, async ({ loop }) => {
    const log = [];
    const tasks = listeningTasks(log);
    await aio.sleep(0);
    let seenByJob;
    const cancel = () => {
      for (const task of tasks) task.cancel();
      loop.callSoon(() => (seenByJob = log.length));
    };
    assert.notDeepEqual(await seenByNode(log, () => (call(cancel, loop), aio.wait(tasks))), []);
    assert.deepEqual([log, seenByJob, tasks.every((task) => task.cancelled())], [INDEXES, COUNT, true]);
  });
}

loopTest("a task whose signal waits its turn is not reported as stuck", async ({ loop }) => {
  const tasks = listeningTasks([]);
  await aio.sleep(0);
  // Debug mode looks for a stuck task after this long.
  loop.slowCallbackDuration = 0.02;
  const stuck = [];
  loop.setExceptionHandler((_, { message }) => message.includes("stuck") && stuck.push(message));
  loop.setDebug(true);
  for (const task of tasks) task.cancel();
  await aio.wait(tasks);
  assert.deepEqual(stuck, []);
});

test("a simulation splits nothing, however long it takes in real time", async () => {
  const log = [];
  const seen = [];
  const look = () => setImmediate(() => seen.push(log.length));
  await simulate(async () => {
    const tasks = listeningTasks(log);
    await aio.sleep(1);
    look();
    for (const task of tasks) task.cancel();
    await aio.sleep(1);
    aio.getRunningLoop().callSoon(look);
    for (const index of INDEXES) aio.getRunningLoop().callSoon(note, log, index);
    await aio.sleep(1);
  });
  assert.deepEqual(seen, [COUNT, 2 * COUNT]);
});
