import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { simTest } from "../support/harness.js";
import { script } from "../support/programs.js";

const { Future, sleep } = aio;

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
