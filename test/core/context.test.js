import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { simTest } from "../support/harness.js";

const { Context, ContextVar, copyContext, coroutine, createTask, currentTask, Future, gather, Lock, sleep, timeout } =
  aio;

simTest("a variable has a value, a fallback or a default, and a token undoes a set", () => {
  const [bare, withDefault] = [new ContextVar("bare"), new ContextVar("other", { default: undefined })];
  assert.throws(() => bare.get(), /"?bare'? has no value/);
  assert.deepEqual([bare.get(1), withDefault.get()], [1, undefined]);
  const [first, second] = [bare.set("a"), bare.set("b")];
  assert.throws(() => withDefault.reset(second), RangeError);
  assert.throws(() => copyContext().run(() => bare.reset(second)), /another context/);
  second[Symbol.dispose]();
  assert.deepEqual([bare.get(), [...copyContext()]], ["a", [[bare, "a"]]]);
  bare.reset(first);
  assert.equal(copyContext().has(bare), false);
  assert.throws(() => bare.reset(first), /only once/);
});

simTest("tasks and callbacks copy their creator's variables", async ({ loop }) => {
  const variable = new ContextVar("v");
  const seen = [];
  variable.set("parent");
  const task = createTask(
    async () => (seen.push(variable.get()), variable.set("child"), await nodeSleep(1), variable.get()),
  );
  loop.callSoon(() => (seen.push(variable.get()), variable.set("callback")));
  variable.set("changed");
  assert.deepEqual(
    [await task, task.getContext().get(variable), variable.get(), seen],
    ["child", "child", "changed", ["parent", "parent"]],
  );
  await timeout(1, () => void variable.set("in a timeout"));
  assert.equal(variable.get(), "in a timeout");
});

simTest("a given context is used as it is, and run() keeps the task and its cancellation", async () => {
  const variable = new ContextVar("v");
  const context = new Context();
  await createTask(() => void variable.set(1), { context });
  const future = new Future();
  future.addDoneCallback(() => variable.set(variable.get() + 1), { context });
  future.setResult();
  await sleep(0);
  const task = currentTask();
  assert.deepEqual(await context.run(async (n) => (await sleep(1), [variable.get() + n, currentTask() === task]), 1), [
    3,
    true,
  ]);
  await assert.rejects(
    timeout(1, () => context.run(async () => await sleep(9))),
    { name: "TimeoutError" },
  );
});

simTest("other people's AsyncLocalStorage follows tasks and callbacks, and never leaks", async ({ loop }) => {
  const storage = new AsyncLocalStorage();
  const lock = new Lock();
  const peek = coroutine(function* () {
    yield* sleep(0);
    return storage.getStore();
  });
  const styles = [
    async () => (
      await lock.hold(sleep(1)),
      [storage.getStore(), await peek(), await timeout(5, () => sleep(1).then(() => storage.getStore()))]
    ),
    function* () {
      yield* lock.hold(sleep(1));
      return [storage.getStore(), yield* peek(), yield* timeout(5, async () => (await sleep(1), storage.getStore()))];
    },
    () => {
      const future = new Future();
      loop.callLater(1, () => future.setResult(Array(3).fill(storage.getStore())));
      return future;
    },
  ];
  const ids = ["a", undefined, "b"];
  const tasks = styles.flatMap((work) =>
    ids.map((id) => (id ? storage.run(id, () => createTask(work)) : createTask(work))),
  );
  assert.deepEqual(
    await gather(tasks),
    styles.flatMap(() => ids.map((id) => [id, id, id])),
  );
  assert.equal(storage.getStore(), undefined);
});

simTest("enterWith in a generator task lasts across its waits, and stays in that task", async () => {
  const storage = new AsyncLocalStorage();
  const work = (id) =>
    function* () {
      if (id) storage.enterWith(id);
      yield* sleep(1);
      return storage.getStore();
    };
  assert.deepEqual(await gather([work("a"), work(), work("b")]), ["a", undefined, "b"]);
});

const storage = new AsyncLocalStorage();
const reads = {
  async: async () => (await sleep(1), storage.getStore()),
  generator: function* () {
    yield* timeout(5, sleep(1));
    return storage.getStore();
  },
};
const callers = {
  timeout: (read) => timeout(5, read),
  taskGroup: (read) => aio.taskGroup((group) => group.createTask(read)),
  uncancellable: aio.uncancellable,
  hold: (read) => new aio.Lock().hold(read),
  waitFor: (read) => aio.waitFor(read, 5),
  race: (read) => aio.race([read]),
  cancellable: (read) => aio.cancellable(() => createTask(read)),
  coroutine: coroutine(function* (read) {
    return yield* createTask(read);
  }),
};
for (const [name, call] of Object.entries(callers)) {
  simTest(`the body of ${name} sees the AsyncLocalStorage of its call, and its waiter keeps its own`, async () => {
    for (const read of Object.values(reads)) {
      const made = () => storage.run("call", call, read);
      const waiters = [
        async () => [await made(), await reads.async()],
        function* () {
          return [yield* made(), yield* reads.generator()];
        },
        async () => [await createTask(made()), storage.getStore()],
      ];
      for (const waiter of waiters)
        assert.deepEqual(await storage.run("waiter", createTask, waiter), ["call", "waiter"]);
    }
  });
}
