import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { Readable } from "node:stream";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { collectGarbage, loopTest, simTest, thrownBy } from "../support/harness.js";

const {
  asCompleted,
  CancelledError,
  createTask,
  Future,
  gather,
  mapConcurrent,
  Queue,
  race,
  shield,
  sleep,
  timeout,
  TimeoutError,
  wait,
} = aio;
const failAfter = (delay, message) => async () => {
  await sleep(delay);
  throw new Error(message);
};

simTest("gather gives results in order, for any mix", async () => {
  const twice = sleep(1, "same");
  assert.deepEqual(await gather([sleep(2, 1), Promise.resolve(2), () => 3, twice, twice]), [1, 2, 3, "same", "same"]);
  assert.deepEqual(await gather([]), []);
  assert.deepEqual((await gather([failAfter(1, "x"), sleep(2, "y")], { returnExceptions: true })).map(String), [
    "Error: x",
    "y",
  ]);
  assert.throws(() => gather(sleep(1), sleep(1)), /one list/);
  assert.throws(() => gather([() => assert.fail(), 5]), TypeError);
});

simTest("gather throws the first error and lets the rest run; cancelling it cancels them", async ({ loop }) => {
  const survivor = createTask(sleep(5));
  await assert.rejects(gather([failAfter(1, "x"), survivor]), /x/);
  assert.equal(survivor.done(), false);
  const gathering = gather([survivor, sleep(9)], { returnExceptions: true });
  gathering.cancel("stop");
  await assert.rejects(gathering, { name: "CancelledError", message: "stop" });
  assert.deepEqual([survivor.cancelled(), loop.time()], [true, 1]);
});

test("errors that gather, shield, wait and race leave behind are each reported once", async () => {
  const reported = [];
  await simulate(async () => {
    aio.getRunningLoop().setExceptionHandler((_loop, { exception }) => reported.push(exception.message));
    await thrownBy(gather([failAfter(1, "seen"), failAfter(2, "gather")]));
    await thrownBy(timeout(1, () => shield(failAfter(2, "shield"))));
    await wait([createTask(failAfter(1, "wait"))], { returnWhen: aio.FIRST_EXCEPTION });
    await race([sleep(1), () => sleep(9).finally(failAfter(1, "race"))]);
    await gather([failAfter(1, "returned")], { returnExceptions: true });
  });
  assert.deepEqual(reported.sort(), ["gather", "race", "shield", "wait"]);
});

simTest("wait sorts futures by its condition, and cancels nothing", async ({ loop }) => {
  const [quick, failing, slow] = [sleep(1), failAfter(2, "x"), sleep(9)].map((work) => createTask(work));
  const all = [quick, failing, slow];
  assert.deepEqual(await wait(all, { returnWhen: aio.FIRST_COMPLETED }), {
    done: new Set([quick]),
    pending: new Set([failing, slow]),
  });
  assert.deepEqual((await wait(all, { returnWhen: aio.FIRST_EXCEPTION })).pending, new Set([slow]));
  assert.deepEqual((await wait(all, { timeout: 1 })).pending, new Set([slow]));
  await assert.rejects(timeout(1, wait(all)), TimeoutError);
  assert.deepEqual([(await wait(new Set(all))).done.size, loop.time(), failing.exception().message], [3, 9, "x"]);
  await assert.rejects(wait([]), RangeError);
  await assert.rejects(wait([sleep(1)]), /ensureFuture/);
  await assert.rejects(wait(all, { returnWhen: "soon" }), RangeError);
});

simTest("asCompleted gives results or futures as they finish", async () => {
  const results = [];
  for (const next of asCompleted([sleep(2, "b"), sleep(1, "a")])) results.push(await next);
  const tasks = [createTask(sleep(2)), createTask(sleep(1))];
  for await (const task of asCompleted(tasks)) results.push(tasks.indexOf(task));
  assert.deepEqual(results, ["a", "b", 1, 0]);

  const slow = createTask(sleep(5));
  const [first, second] = asCompleted([slow, sleep(1, "quick")], { timeout: 2 });
  assert.equal(await first, "quick");
  await assert.rejects(second, TimeoutError);
  await slow;
});

simTest("shield keeps its work from the waiter's cancellation, but not from its own", async () => {
  const inner = createTask(sleep(2, "finished"));
  await assert.rejects(
    timeout(1, () => shield(inner)),
    TimeoutError,
  );
  assert.equal(await shield(inner), "finished");
  const doomed = createTask(sleep(9));
  const outer = shield(doomed);
  doomed.cancel();
  await assert.rejects(outer, CancelledError);
});

loopTest("short waits leave nothing on a long-lived future, promise or signal", async () => {
  const [future, promise, { signal }] = [new Future(), new Promise(() => {}), new AbortController()];
  const waits = [
    () => shield(future),
    () => wait([future]),
    () => race([shield(future)]),
    () => aio.cancellable(promise),
    () => gather([promise]),
  ];
  const references = waits.map((work) => new WeakRef(createTask(work, { signal })));
  await sleep(0);
  assert.equal(getEventListeners(signal, "abort").length, 1);
  references.forEach((reference) => reference.deref().cancel());
  await collectGarbage();
  assert.deepEqual(
    references.map((reference) => reference.deref()),
    waits.map(() => undefined),
  );
  assert.deepEqual([getEventListeners(signal, "abort").length, future.done()], [0, false]);
});

simTest("race cancels the losers and waits for their cleanup", async ({ loop }) => {
  const slowToEnd = () => sleep(9).finally(() => sleep(2));
  assert.equal(await race([slowToEnd, sleep(1, "won"), new Promise(() => {})]), "won");
  assert.equal(loop.time(), 3);
  await assert.rejects(race([slowToEnd, failAfter(1, "lost first")]), /lost first/);
  await assert.rejects(timeout(1, race([slowToEnd, slowToEnd])), TimeoutError);
  assert.equal(loop.time(), 9);
  await assert.rejects(race([]), RangeError);
});

simTest("race takes one item, even when two are ready in the same turn", async ({ loop }) => {
  const queues = [new Queue(), new Queue()];
  const fill = () => queues.forEach((queue, index) => queue.putNowait(index));
  loop.callLater(1, fill);
  assert.equal(await race(queues.map((queue) => queue.get())), 0);
  fill();
  assert.equal(await race(queues.map((queue) => queue.get())), 0);
  assert.deepEqual(
    queues.map((queue) => queue.qsize()),
    [0, 2],
  );
});

for (const kind of ["sync", "async"]) {
  const source = (log) => {
    function* numbers() {
      try {
        for (let n = 0; n < 8; n++) yield (log.push(n), n);
      } finally {
        log.push("closed");
      }
    }
    return kind === "sync"
      ? numbers()
      : (async function* () {
          yield* numbers();
        })();
  };

  simTest(`mapConcurrent pulls a ${kind} source lazily, keeps its limit and its order`, async () => {
    const pulled = [];
    let [running, most, finished] = [0, 0, 0];
    const square = async (n, index) => {
      most = Math.max(most, ++running);
      assert.ok(index === n && pulled.filter(Number.isInteger).length <= finished + 3);
      await sleep(8 - n);
      running--;
      finished++;
      return n * n;
    };
    assert.deepEqual(
      [await mapConcurrent(source(pulled), square, { limit: 3 }), most],
      [[0, 1, 4, 9, 16, 25, 36, 49], 3],
    );
  });

  simTest(`mapConcurrent cancels the rest and closes a ${kind} source on the first failure`, async ({ loop }) => {
    const log = [];
    const mapper = (n) => (n === 1 ? failAfter(1, "bad item")() : sleep(9).finally(() => sleep(1)));
    await assert.rejects(mapConcurrent(source(log), mapper, { limit: 2 }), /bad item/);
    assert.deepEqual([log, loop.time()], [[0, 1, "closed"], 2]);
  });
}

simTest("mapConcurrent stops while its source is waiting", async ({ loop }) => {
  let cleaned = false;
  async function* slow() {
    try {
      yield 1;
      await sleep(99);
    } finally {
      cleaned = await sleep(1, true);
    }
  }
  await assert.rejects(mapConcurrent(slow(), failAfter(1, "x"), { limit: 2 }), /x/);
  assert.deepEqual([cleaned, loop.time()], [true, 2]);
  const stalled = new Readable({ objectMode: true, read() {} });
  stalled.push(1);
  await assert.rejects(mapConcurrent(stalled, failAfter(1, "y"), { limit: 2 }), /y/);
  const queue = new Queue();
  await assert.rejects(
    timeout(
      1,
      mapConcurrent(queue, (n) => n, { limit: 2 }),
    ),
    TimeoutError,
  );
});

simTest("mapConcurrent checks its arguments, and loses no error", async ({ takeReports }) => {
  await assert.rejects(
    mapConcurrent([1], (n) => n, { limit: 0 }),
    /limit/,
  );
  await assert.rejects(
    mapConcurrent([1], (n) => n),
    /limit/,
  );
  await assert.rejects(
    mapConcurrent(5, (n) => n, { limit: 1 }),
    /iterable/,
  );
  assert.deepEqual(await mapConcurrent([], (n) => n, { limit: Infinity }), []);
  await assert.rejects(
    mapConcurrent(
      ["a", "b"],
      (text) => {
        throw new Error(text);
      },
      { limit: 2 },
    ),
    /^Error: a/,
  );
  assert.deepEqual(
    takeReports().map(({ exception }) => exception.message),
    ["b"],
  );
});

simTest("a cancelled child fails gather without cancelling it or its siblings", async () => {
  const [doomed, sibling] = [createTask(sleep(9)), createTask(sleep(2, "fine"))];
  const [strict, lenient] = [gather([doomed, sibling]), gather([doomed, sibling], { returnExceptions: true })];
  doomed.cancel();
  await assert.rejects(strict, CancelledError);
  assert.deepEqual([strict.cancelled(), (await lenient).map(String)], [false, ["CancelledError", "fine"]]);
});

simTest("a cancellation is not lost between gather's last child and its own end", async () => {
  const child = new Future();
  const task = createTask(() => gather([child]));
  await sleep(0);
  child.setResult(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
});
