import assert from "node:assert/strict";
import { EventEmitter, on } from "node:events";
import { PassThrough } from "node:stream";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { afterForeignCleanUp, cancelAfter, foreign, stopsExactly } from "../../support/cancellation.js";
import { loopTest, simTest, until } from "../../support/harness.js";

const { cancellable, createTask, detached, sleep, timeout, TimeoutError } = aio;

simTest(
  "cancellable(function) gives a signal of its own, and throws CancelledError whatever the call does",
  async () => {
    const signals = [];
    const call = (signal) =>
      new Promise((resolve, reject) => {
        signals.push(signal);
        signal.onabort = () => reject(new Error("a library's own idea"));
        foreign(2, "done").then(resolve);
      });
    assert.deepEqual(await cancelAfter(3, async () => (await cancellable(call), await cancellable(call))), [
      "cancelled",
      3,
    ]);
    assert.deepEqual(
      signals.map((signal) => signal.reason?.name),
      ["CancelledError", "CancelledError"],
    );
    assert.equal(await cancellable(() => 5), 5);
    await assert.rejects(cancellable(assert.fail.bind(null, "thrown")), /thrown/);
    await assert.rejects(cancellable(5), /a promise, a function or an async iterable/);
    for (const take of [cancellable, detached]) assert.throws(() => take(function* () {}), /coroutine\(\)/);
    assert.throws(() => cancellable(call, { discard: 5 }), /discard option/);
  },
);

simTest("discard gets every result that its wait did not, and no other", async ({ takeReports }) => {
  const discarded = [];
  const options = { discard: async (result) => (await sleep(0.1), discarded.push(result)) };
  await cancelAfter(1, () => cancellable(foreign(2, "late"), options));
  await cancelAfter(1, () => cancellable(() => foreign(2, "late call"), options));
  await cancelAfter(1, async () => (await foreign(2), await cancellable(Promise.resolve("already due"), options)));
  const sameTurn = new aio.Future();
  const task = createTask(() => cancellable(sameTurn.then(), options));
  await sleep(1);
  sameTurn.setResult("same turn");
  await sleep(0);
  task.cancel();
  assert.equal(await cancellable(foreign(1, "in time"), options), "in time");
  let runs = 0;
  const lazyQuery = { then: (resolve) => (runs++, foreign(2, "lazy").then(resolve)) };
  await cancelAfter(1, () => cancellable(lazyQuery, options));
  await cancelAfter(1, () => cancellable(foreign(2), { discard: () => assert.fail("cannot release") }));
  await sleep(5);
  assert.deepEqual([discarded.sort(), runs], [["already due", "late", "late call", "lazy", "same turn"], 1]);
  assert.match(String(takeReports()[0].exception), /cannot release/);
});

simTest("a result that has left its wait is not overtaken by a deadline of the same turn", async ({ loop }) => {
  const arrival = new aio.Future();
  const acquire = async (control) => {
    loop.callLater(1, () => (arrival.setResult("client"), control.reschedule(0)));
    const client = await arrival;
    void (async () => await sleep(0))(); // Lets the turn go on.
    for (let hop = 0; hop < 5; hop++) await null;
    return client;
  };
  assert.equal(await timeout(null, acquire), "client");
});

simTest("cancellable(iterable) gives the same items, and ends its source however the loop ends", async () => {
  const log = [];
  async function* source() {
    try {
      for (let item = 0; item < 3; item++) yield await foreign(2, item);
    } finally {
      log.push("ended");
    }
  }
  const consume = (last) => async () => {
    for await (const item of cancellable(source(), { discard: (late) => log.push(`dropped ${late}`) })) {
      log.push(item);
      if (item === last) break;
    }
  };
  await consume()();
  await consume(0)();
  assert.deepEqual(log.splice(0), [0, 1, 2, "ended", 0, "ended"]);
  assert.deepEqual(await cancelAfter(3, consume()), ["cancelled", 3]);
  await sleep(2);
  assert.deepEqual(log.sort(), [0, "dropped 1", "ended"]);
});

const sources = {
  "for await over a Node stream": () => {
    const stream = new PassThrough();
    return [stream, () => stream.destroyed];
  },
  "for await over a Web stream": () => {
    let cancelled = false;
    const stream = new ReadableStream({ cancel: () => void (cancelled = true) });
    return [stream, () => cancelled && !stream.locked];
  },
  "for await over events.on": () => {
    const emitter = new EventEmitter();
    return [on(emitter, "never"), () => emitter.eventNames().length === 0];
  },
};
for (const [name, make] of Object.entries(sources)) {
  loopTest(`${name} stops, and lets go`, async () => {
    const checks = [];
    await stopsExactly(async (underWay) => {
      const [source, released] = make();
      checks.push(released);
      underWay();
      for await (const item of cancellable(source)) assert.fail(item);
    }, afterForeignCleanUp);
    await until(() => checks.every((released) => released()));
  });
}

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
