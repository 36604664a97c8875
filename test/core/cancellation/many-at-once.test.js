// Scopes that are cancelled one after another are told apart in traces, although they may be given the same marker.
import assert from "node:assert/strict";
import { CancelledError, createTask, sleep, wait } from "asyncio-ts";
import { simTest } from "../../support/harness.js";

async function cancelTogether(works) {
  const tasks = works.map((work) => createTask(work));
  await sleep(0);
  for (const task of tasks) task.cancel();
  await wait(tasks);
  return tasks;
}

const endAtOnce = async () => await sleep(60);

simTest("tasks that end at once and tasks that clean up are each cancelled only once", async ({ loop }) => {
  const cleaned = [];
  const cleanUp = (seconds) => async () => {
    try {
      await sleep(60);
    } finally {
      await sleep(seconds);
      cleaned.push(loop.time());
    }
  };
  // Over 10 s, after which a delivery that was only assumed would be repeated.
  const tasks = await cancelTogether([endAtOnce, cleanUp(30), endAtOnce, endAtOnce, cleanUp(20), cleanUp(25)]);
  assert.deepEqual([cleaned, tasks.every((task) => task.cancelled())], [[20, 25, 30], true]);
});

simTest("a side wait that another cancelled task awaits does not use up its own task's cancellation", async () => {
  await cancelTogether([endAtOnce]);
  const log = [];
  let shared, open;
  const gate = new Promise((resolve) => (open = resolve));
  const owner = createTask(async () => {
    shared = (async () => await sleep(60))();
    await gate;
    await sleep(1).catch((error) => {
      log.push(error instanceof CancelledError);
      throw error;
    });
  });
  const borrower = createTask(async () => await Promise.all([sleep(60).catch(() => shared), gate]));
  await sleep(0);
  borrower.cancel();
  await sleep(1);
  owner.cancel();
  await sleep(1);
  open();
  await wait([owner, borrower]);
  assert.deepEqual([log, owner.cancelled()], [[true], true]);
});

simTest("a cancellation is traced through more awaiters than the stack trace limit", async ({ loop }) => {
  const limit = Error.stackTraceLimit;
  const descend = async (depth) => await (depth === 0 ? sleep(60) : descend(depth - 1));
  const [task] = await cancelTogether([
    async () => {
      try {
        await descend(300);
      } finally {
        await sleep(30);
      }
    },
  ]);
  assert.deepEqual([task.cancelled(), loop.time(), Error.stackTraceLimit], [true, 30, limit]);
});
