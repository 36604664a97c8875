import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { EventEmitter, once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { loopTest, simTest, thrownBy } from "../support/harness.js";

const {
  cancellable,
  CancelledError,
  createTask,
  currentSignal,
  isCancellation,
  run,
  sleep,
  timeout,
  TimeoutError,
  uncancellable,
} = aio;

async function listen(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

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

test("an outside signal cancels a task or a run", async () => {
  const controller = new AbortController();
  const task = createTask(sleep(60), { signal: controller.signal });
  const running = run(sleep(60), { signal: controller.signal });
  await nodeSleep(2);
  controller.abort(new Error("user left"));
  await Promise.all(
    [task, running].map((each) => assert.rejects(each, { name: "CancelledError", message: "user left" })),
  );
  await assert.rejects(
    run(() => assert.fail(), { signal: controller.signal }),
    CancelledError,
  );
  assert.throws(() => createTask(() => {}, { signal: controller }), /controller\.signal/);
  assert.equal(aio.allTasks().size, 0);
});

simTest("cancellable waits for a promise, in either style, until cancelled", async () => {
  assert.equal(
    await createTask(function* () {
      return yield* cancellable(nodeSleep(1, "real"));
    }),
    "real",
  );
  await assert.rejects(cancellable(Promise.reject(new Error("no"))), /no/);
  await assert.rejects(timeout(1, cancellable(new Promise(() => {}))), TimeoutError);
});

simTest("uncancellable holds a cancellation back until its body ends", async ({ loop }) => {
  const log = [];
  const task = createTask(async () => {
    log.push(
      await uncancellable(
        async () => (log.push((await thrownBy(timeout(2, sleep(9)))).name), await sleep(1, currentSignal().aborted)),
      ),
    );
    await sleep(9);
  });
  await sleep(1);
  task.cancel("held");
  await assert.rejects(task, { message: "held" });
  assert.deepEqual([log, loop.time()], [["TimeoutError", false], 3]);
  await assert.rejects(timeout(1, uncancellable(sleep(2))), TimeoutError);
  assert.equal(loop.time(), 5);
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

test("timeouts, groups and locks work in a node:http handler with no run()", async () => {
  const storage = new AsyncLocalStorage();
  const lock = new aio.Lock();
  let inside = 0;
  const url = await listen((request, response) =>
    storage.run(request.url, async () => {
      const slow = Number(request.url.slice(1)) % 2 === 1;
      const outcome = await timeout(
        slow ? 0.01 : 30,
        aio.taskGroup(async (group) => {
          const child = group.createTask(
            lock.hold(async () => {
              assert.equal(++inside, 1);
              return await sleep(0.001, storage.getStore()).finally(() => inside--);
            }),
          );
          if (slow) await sleep(30);
          return await child;
        }),
      ).catch((error) => error.name);
      response.end(`${storage.getStore()} ${outcome}`);
    }),
  );
  const ids = [...Array(30).keys()];
  const replies = await Promise.all(ids.map(async (id) => (await fetch(`${url}/${id}`)).text()));
  assert.deepEqual(
    replies,
    ids.map((id) => `/${id} ${id % 2 ? "TimeoutError" : `/${id}`}`),
  );
});
