import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { mapConcurrent, Queue, sleep, timeout, TimeoutError } from "asyncio-ts";
import { simTest } from "../support/harness.js";
import { failAfter } from "../support/work.js";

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
