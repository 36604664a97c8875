import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { simTest, thrownBy } from "../support/harness.js";
import { script } from "../support/programs.js";

const { coroutine, createTask, Future, sleep, timeout } = aio;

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

simTest("a Coroutine belongs to the scope that awaits it, wherever it was made", async () => {
  const [first, second] = [1, 2].map(() => new aio.Lock().hold(async () => await sleep(9)));
  await assert.rejects(
    timeout(1, async () => await first),
    aio.TimeoutError,
  );
  await assert.rejects(timeout(1, second), aio.TimeoutError);
});

simTest("a generator can run any number of blocks that never wait", async () => {
  const total = await createTask(function* () {
    let sum = 0;
    for (let count = 0; count < 30_000; count++) sum += yield* timeout(1, () => 1);
    return sum;
  });
  assert.equal(total, 30_000);
});

simTest("the callbacks of a future run in the order added, also across its finishing", async () => {
  const [future, log] = [new Future(), []];
  future.then(() => log.push(1));
  future.addDoneCallback(() => log.push(2));
  future.setResult();
  future.then(() => log.push(3));
  future.addDoneCallback(() => log.push(4));
  await future.then(() => log.push(5));
  assert.deepEqual(log, [1, 2, 3, 4, 5]);
});

test("futures pass Promises/A+", async () => {
  const { code, stdout } = await script(`
    const { default: check } = await import("promises-aplus-tests");
    aio.getEventLoop().setExceptionHandler(() => {});
    process.on("unhandledRejection", () => {});
    const deferred = () => {
      const promise = new aio.Future();
      const settle = (how) => (outcome) => promise.done() || promise[how](outcome);
      return { promise, resolve: settle("setResult"), reject: settle("setException") };
    };
    check({ deferred }, { reporter: "dot", timeout: 10_000 }, (error) => process.exit(error ? 1 : 0));`).ended;
  assert.deepEqual([code, /872 passing/.test(stdout)], [0, true], stdout);
});

test("a then that is saved or bound, and called later, behaves as a promise's", async () => {
  const ways = [
    (awaitable) => awaitable.then.bind(awaitable),
    (awaitable, { then } = awaitable) =>
      (...args) =>
        then.call(awaitable, ...args),
    (awaitable, { then } = awaitable) =>
      (...args) =>
        then.apply(awaitable, args),
  ];
  for (const save of ways) {
    const then = save(new aio.Queue().put(1));
    await null;
    let called = false;
    const chained = then(() => ((called = true), Promise.reject(new Error("from the callback"))), assert.fail);
    assert.deepEqual([called, chained instanceof Promise], [false, true], String(save));
    await assert.rejects(chained, /from the callback/);
  }
  const coroutine = sleep(0);
  const { then } = coroutine;
  await null;
  assert.throws(() => Reflect.apply(then, coroutine, [Number, Number]).then(), /use then\.call/);
});

simTest("a TimeoutError shows the chain of functions that was waiting", async () => {
  const names = (error) => [...error.stack.matchAll(/at (\w+) \(.*among-promises/g)].map((match) => match[1]);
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
