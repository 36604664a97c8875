import assert from "node:assert/strict";
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import * as aio from "asyncio-ts";
import { loopTest, until } from "../../support/harness.js";
import { job } from "../../support/jobs.js";

const { callSoonThreadsafe, runCoroutineThreadsafe, sleep, toThread, wrapFuture } = aio;

/** A plain worker that runs `body(aio, handle, post)`, and posts its result. */
function plainWorker(body, handle) {
  const code = `const { parentPort, workerData } = require("node:worker_threads");
    const post = (value) => parentPort.postMessage(value);
    import(${JSON.stringify(import.meta.resolve("asyncio-ts"))}).then((aio) => (${body})(aio, workerData, post)).then(post);`;
  return new Worker(code, { eval: true, workerData: handle });
}

async function inPlainWorker(body, handle) {
  const worker = plainWorker(body, handle);
  const [[result]] = await Promise.all([once(worker, "message"), once(worker, "exit")]);
  return result;
}

loopTest("callSoonThreadsafe wakes the loop, in each thread's order", async ({ loop }) => {
  const seen = {};
  const handle = loop.threadsafeHandle({ note: (thread, n) => (seen[thread] ??= []).push(n) });
  const body = (aio, handle) => {
    for (let thread = Math.random(), n = 0; n < 3000; n++) aio.callSoonThreadsafe(handle, "note", thread, n);
  };
  await Promise.all([1, 2, 3].map(() => inPlainWorker(body, handle)));
  await until(() => Object.values(seen).flat().length === 9000);
  for (const numbers of Object.values(seen)) assert.deepEqual(numbers, [...Array(3000).keys()]);
});

loopTest("a plain worker blocks for a result, an error, a timeout or a cancellation", async ({ loop }) => {
  let cleanedUp = false;
  const handle = loop.threadsafeHandle({
    double: (n) => sleep(0.002, n * 2),
    fail() {
      throw Object.assign(new Error("no"), { code: 7 });
    },
    hang: () => sleep(Infinity).finally(() => (cleanedUp = true)),
    giveUp: () => aio.currentTask().cancel(),
  });
  const outcomes = await inPlainWorker((aio, handle) => {
    const attempt = (future, timeout) => {
      try {
        return future.result(timeout);
      } catch (error) {
        return error.code ?? error.name;
      }
    };
    const [doubled, failed, hanging, givenUp] = ["double", "fail", "hang", "giveUp"].map((name) =>
      aio.runCoroutineThreadsafe(handle, name, 21),
    );
    return [
      attempt(doubled),
      attempt(failed),
      attempt(givenUp),
      attempt(hanging, "20ms"),
      hanging.cancel(),
      attempt(hanging),
    ];
  }, handle);
  assert.deepEqual(outcomes, [42, 7, "CancelledError", "TimeoutError", true, "CancelledError"]);
  await until(() => cleanedUp);
});

loopTest("a job awaits the loop through wrapFuture, and cancellation goes there and back", async ({ loop }) => {
  const log = [];
  const handle = loop.threadsafeHandle({
    add: async (a, b) => a + b,
    hang: () => (log.push("began"), sleep(Infinity).finally(() => log.push("cleaned"))),
  });
  assert.equal(await toThread(job("askLoop"), handle, "add", 1, 2), 3);
  const task = aio.createTask(toThread(job("askLoop"), handle, "hang"));
  await until(() => log.length === 1);
  task.cancel();
  await until(() => log.length === 2);
});

loopTest("blocking on one's own loop is an error, and so is a name not on offer", async ({ loop }) => {
  const handle = loop.threadsafeHandle({ one: () => 1 });
  const future = runCoroutineThreadsafe(handle, "one");
  assert.throws(() => future.result(1), { name: "RuntimeError", message: /would deadlock/ });
  assert.equal(await wrapFuture(future), 1);
  assert.throws(() => callSoonThreadsafe(handle, "toString"), /does not offer 'toString'.*one/);
  assert.throws(() => callSoonThreadsafe(handle, "one", () => {}), /could not be cloned/);
  assert.throws(() => callSoonThreadsafe(loop, "one"), /threadsafeHandle/);
});

loopTest("a task factory that throws fails the caller's future", async ({ loop }) => {
  loop.setTaskFactory(() => assert.fail("no tasks today"));
  await assert.rejects(
    wrapFuture(runCoroutineThreadsafe(loop.threadsafeHandle({ one: () => 1 }), "one")),
    /no tasks today/,
  );
  loop.setTaskFactory(null);
});

const owner = (aio, _data, post) => {
  return aio.run(async () => {
    const finished = new aio.Event();
    post(
      aio.getRunningLoop().threadsafeHandle({
        hang: () => aio.sleep(Infinity),
        one: () => 1,
        finish: () => finished.set(),
        exit: () => process.exit(),
      }),
    );
    await finished.wait();
  });
};

const endings = {
  "a loop that closes": (handle) => callSoonThreadsafe(handle, "finish"),
  "a thread that exits": (handle) => callSoonThreadsafe(handle, "exit"),
  "a thread that is killed": (_handle, worker) => void worker.terminate(),
};
for (const [name, end] of Object.entries(endings)) {
  for (const how of ["awaited", "blocked on"]) {
    loopTest(
      `${name} fails a future that is ${how}`,
      async () => {
        const worker = plainWorker(owner);
        const exited = new Promise((resolve) => worker.on("exit", resolve));
        const [handle] = await once(worker, "message");
        const future = runCoroutineThreadsafe(handle, "hang");
        assert.equal(runCoroutineThreadsafe(handle, "one").result(10), 1);
        end(handle, worker);
        await assert.rejects(async () => (how === "awaited" ? await wrapFuture(future) : future.result(10)), {
          name: "RuntimeError",
          message: /closed/,
        });
        await exited;
        assert.throws(() => runCoroutineThreadsafe(handle, "one"), /has closed/);
      },
      { skip: name.endsWith("killed") && process.platform !== "linux" },
    );
  }
}
