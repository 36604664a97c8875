import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { after, before, describe, test } from "node:test";
import { ContextVar, getRunningLoop, sleep, timeout, TimeoutError } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { deferred, foreign } from "../support/cancellation.js";
import { loopTest, simTest, thrownBy } from "../support/harness.js";

/** `DATALOADER` names another installed copy, for the test of other versions. */
const { default: DataLoader } = await import(process.env.DATALOADER ?? "dataloader");

describe("DataLoader", () => {
  let instrumented;
  before(() => (instrumented = instrument({ dataloader: DataLoader })));
  after(() => instrumented.dispose());

  const doubled = (keys) => keys.map((key) => key * 2);
  const BATCHES = {
    "an async function": async (keys) => await sleep(1, doubled(keys)),
    "a Coroutine": (keys) => sleep(1, doubled(keys)),
    "a lazy thenable": (keys) => ({ then: (...handlers) => sleep(1, doubled(keys)).then(...handlers) }),
  };
  for (const [kind, batch] of Object.entries(BATCHES)) {
    simTest(`the first caller's deadline ends only that caller, with ${kind}`, async ({ loop }) => {
      const batches = [];
      const loader = new DataLoader((keys) => (batches.push([...keys]), batch(keys)));
      const began = loop.time();
      const first = thrownBy(timeout(0.1, () => loader.load(1))).then((error) => [error.name, loop.time() - began]);
      const others = Promise.all([timeout(5, () => loader.load(1)), timeout(5, () => loader.load(2))]);
      assert.deepEqual([await first, await others, await loader.load(1)], [["TimeoutError", 0.1], [2, 4], 2]);
      assert.deepEqual(batches, [[1, 2]]);
    });
  }

  simTest("loadMany fails as a whole, and still gives a key's own error as its value", async () => {
    const failure = new Error("no such key");
    const loader = new DataLoader((keys) =>
      sleep(
        1,
        keys.map((key) => key || failure),
      ),
    );
    let error;
    const load = async () => void (error = await thrownBy(loader.loadMany([0, 1])));
    await timeout(0.1, load).catch(() => {});
    assert.deepEqual([error.name, error.cause.name], ["AbortError", "CancelledError"]);
    assert.deepEqual(await timeout(5, () => loader.loadMany([0, 1])), [failure, 1]);
    await assert.rejects(
      timeout(5, () => loader.load(0)),
      failure,
    );
    assert.throws(() => loader.load(null), TypeError);
  });

  simTest("the batch has its first caller's async context, variables and loop", async ({ loop }) => {
    const [storage, variable] = [new AsyncLocalStorage(), new ContextVar("user")];
    const loader = new DataLoader(async () => [[storage.getStore(), variable.get(), getRunningLoop() === loop]]);
    variable.set("ada");
    assert.deepEqual(await timeout(1, () => storage.run("trace", () => loader.load(1))), ["trace", "ada", true]);
  });

  simTest("a scheduler of the program's own can wait, or run the batch from a scope that is cancelled", async () => {
    const waiting = new DataLoader(BATCHES["a Coroutine"], { batchScheduleFn: (run) => void sleep(1).then(run) });
    await assert.rejects(
      timeout(0.1, () => waiting.load(1)),
      TimeoutError,
    );
    assert.equal(await waiting.load(1), 2);

    let dispatch;
    const manual = new DataLoader(BATCHES["a Coroutine"], { batchScheduleFn: (run) => (dispatch = run) });
    const loading = manual.load(2);
    await assert.rejects(
      timeout(0.1, () => (dispatch(), sleep(5))),
      TimeoutError,
    );
    assert.equal(await loading, 4);
  });

  simTest("a loader that is primed with a cancelled caller's load still gets the value", async () => {
    const [source, primed] = [1, 2].map(() => new DataLoader(BATCHES["a Coroutine"]));
    await assert.rejects(
      timeout(0.1, () => primed.prime("k", source.load(4)).load("k")),
      TimeoutError,
    );
    assert.equal(await primed.load("k"), 8);
  });

  loopTest("a load in a scope with a cancellation pending is refused after a turn, and cleanup may load", async () => {
    const loader = new DataLoader(async (keys) => doubled(keys));
    const seen = [];
    const done = deferred();
    await timeout(0, async () => {
      await foreign(0.01);
      setImmediate(() => seen.push("turn"));
      seen.push((await thrownBy(loader.load(1))).name, await loader.load(2));
      done.resolve();
    }).catch(() => {});
    await done.promise;
    assert.deepEqual(seen, ["turn", "AbortError", 4]);
  });

  test("outside any scope, load gives the promise that is in the cache", async () => {
    const cacheMap = new Map();
    const loading = new DataLoader(async (keys) => doubled(keys), { cacheMap }).load(1);
    assert.equal(loading, cacheMap.get(1));
    assert.equal(await loading, 2);
  });
});
