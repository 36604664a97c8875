import assert from "node:assert/strict";
import { once } from "node:events";
import { describe } from "node:test";
import { types } from "node:util";
import { Worker } from "node:worker_threads";
import * as aio from "asyncio-ts";
import { depthOf, nested } from "../../fixtures/jobs/awkward.js";
import { loopTest, thrownBy, until } from "../../support/harness.js";
import { awkward, awkwardUrl, job } from "../../support/jobs.js";
import { using } from "../../support/net.js";

const { gather, wrapFuture } = aio;

/** Where writing or reading a value gives out depends on the engine, so these straddle it. */
const DEPTHS = [1000, 2000, 2500, 3000, 4000, 6000, 100_000];
const TOO_DEEP = /^TypeError: .* could not be cloned \(.*stack/;
const SMALL_STACK = { resourceLimits: { stackSizeMb: 0.5 } };

/** Each call gives its depth or fails for that depth. */
function assertOnlyTheDeepFailed(outcomes) {
  outcomes.forEach((outcome, i) => {
    if (outcome instanceof Error) assert.match(String(outcome), TOO_DEEP);
    else assert.equal(outcome, DEPTHS[i]);
  });
  assert.ok(outcomes.at(-1) instanceof Error);
}

const submitting =
  (pool) =>
  (...call) =>
    wrapFuture(pool.submit(...call));
const creating =
  (pool) =>
  (...call) =>
    pool.createTask(...call);
const pools = {
  ThreadPoolExecutor: [(options) => new aio.ThreadPoolExecutor({ maxWorkers: 1, ...options }), submitting],
  ProcessPoolExecutor: [() => new aio.ProcessPoolExecutor({ maxWorkers: 1 }), submitting],
  LoopPool: [(options) => new aio.LoopPool({ size: 1, ...options }), creating],
};

for (const [name, [make, calling]] of Object.entries(pools)) {
  const poolTest = (title, body, options) => loopTest(title, () => using(make(options), (pool) => body(calling(pool))));

  describe(name, () => {
    poolTest("a result that is too deep to read fails its job alone", async (call) => {
      const worker = await call(job("whereAmI"));
      const neighbour = call(job("nap"), 0.2);
      const calls = DEPTHS.map((depth) => call(awkward("nested"), depth).then(depthOf));
      assertOnlyTheDeepFailed(await gather(calls, { returnExceptions: true }));
      assert.deepEqual([await neighbour, await call(job("whereAmI"))], [worker, worker]);
    });

    poolTest(
      "so does an argument",
      async (call) => {
        const worker = await call(job("whereAmI"));
        const neighbour = call(job("nap"), 0.2);
        const calls = DEPTHS.map((depth) => call(awkward("depthOf"), nested(depth)));
        assertOnlyTheDeepFailed(await gather(calls, { returnExceptions: true }));
        assert.deepEqual([await neighbour, await call(job("whereAmI"))], [worker, worker]);
      },
      SMALL_STACK,
    );

    poolTest("an error's field keeps its data, whatever sits beside it", async (call) => {
      const { message, response } = await thrownBy(call(awkward("failRichly")));
      const [one, callback, first] = response.attempts;
      assert.deepEqual(
        [message, response.status, response.headers.get("retry").after, [...response.body], response.at, one],
        ["request failed", 503, 5, [...Buffer.from("busy")], new Date(0), 1],
      );
      assert.deepEqual([first instanceof TypeError, types.isNativeError(first), first.code], [true, true, "E1"]);
      assert.deepEqual(
        [response.json, callback, response.broken, response.self === response],
        ["[Function: json]", "[Function (anonymous)]", "[unreadable]", true],
      );
      assert.match(response.pending, /^Promise/);
      assert.equal(typeof response.shared, name === "ProcessPoolExecutor" ? "string" : "object");
      assert.equal(depthOf(response.list), 499);
    });

    poolTest("a chain of causes can be of any length", async (call) => {
      let [error, length] = [await thrownBy(call(awkward("failWithCauses"), 5000)), 0];
      for (; error.cause !== undefined; error = error.cause) length++;
      assert.deepEqual([length, error.message], [5000, "root"]);
    });
  });
}

describe("through a loop's handle", () => {
  async function inWorker(body, handle, options) {
    const source = `const { parentPort, workerData } = require("node:worker_threads");
      Promise.all(${JSON.stringify([import.meta.resolve("asyncio-ts"), awkwardUrl])}.map((url) => import(url)))
        .then(([aio, jobs]) => (${body})(aio, jobs, workerData, ${JSON.stringify(DEPTHS)}))
        .then((result) => parentPort.postMessage(result));`;
    const worker = new Worker(source, { eval: true, workerData: handle, ...options });
    const [[result]] = await Promise.all([once(worker, "message"), once(worker, "exit")]);
    return result;
  }

  loopTest("an argument that is too deep fails its call alone", async ({ loop }) => {
    const body = (aio, { nested }, handle, depths) =>
      aio.gather(
        depths.map((depth) => async () => aio.wrapFuture(aio.runCoroutineThreadsafe(handle, "depthOf", nested(depth)))),
        { returnExceptions: true },
      );
    assertOnlyTheDeepFailed(await inWorker(body, loop.threadsafeHandle({ depthOf })));
  });

  loopTest("so does a result, for a caller that blocks", async ({ loop }) => {
    const body = (aio, { depthOf }, handle, depths) =>
      depths
        .map((depth) => aio.runCoroutineThreadsafe(handle, "nested", depth))
        .map((future) => future.exception(30) ?? depthOf(future.result()));
    assertOnlyTheDeepFailed(await inWorker(body, loop.threadsafeHandle({ nested }), SMALL_STACK));
  });

  loopTest("a call with no future is reported, and the next is made", async ({ loop, takeReports }) => {
    const depths = [];
    const body = (aio, { nested }, handle) => {
      for (const depth of [6000, 1]) aio.callSoonThreadsafe(handle, "note", nested(depth));
    };
    await inWorker(body, loop.threadsafeHandle({ note: (list) => depths.push(depthOf(list)) }));
    const reports = [];
    await until(() => reports.push(...takeReports()) > 0 && depths.length > 0);
    assert.deepEqual([depths, reports.length], [[1], 1]);
    assert.match(String(reports[0].exception), TOO_DEEP);
  });
});

loopTest("wrapFuture of a finished future is finished at once", async () => {
  const source = new aio.ConcurrentFuture();
  source.setResult(1);
  const wrapped = wrapFuture(source);
  assert.deepEqual([wrapped.done(), wrapped.cancel(), await wrapped], [true, false, 1]);
});
