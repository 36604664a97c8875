// What every Executor of the library promises.
import assert from "node:assert/strict";
import { describe } from "node:test";
import * as aio from "asyncio-ts";
import { loopTest, thrownBy } from "./harness.js";
import { job } from "./jobs.js";

const { BrokenExecutorError, gather, sleep, threadFunction, TimeoutError, wrapFuture } = aio;

/**
 * `withExecutor(workers, body)` calls `body` with an executor whose workers have test/fixtures/jobs/jobs.js. The options
 * are the wording of its errors, and `nap`: how long a job must last for the next to go to another worker.
 */
export function executorContract(
  title,
  withExecutor,
  { missing, exited: exitMessage, crashHasCause, nap = 0.01, skip },
) {
  const poolTest = (name, body, { maxWorkers = 1 } = {}) =>
    loopTest(name, ({ loop }) =>
      withExecutor(maxWorkers, (pool) => body((name, ...args) => loop.runInExecutor(pool, job(name), ...args), pool)),
    );

  describe(title, { skip }, () => {
    poolTest(
      "runs plain, generator and default jobs on at most maxWorkers workers",
      async (call) => {
        assert.deepEqual(
          await gather([call("add", 1, 2), call("default"), call("identity", new Map([[1n, new Date(0)]]))]),
          [3, "default", new Map([[1n, new Date(0)]])],
        );
        assert.deepEqual(await call("identity", Buffer.from("still a Buffer")), Buffer.from("still a Buffer"));
        const places = new Set(await gather([1, 2, 3, 4].map(() => call("nap", nap))));
        assert.deepEqual([places.size, places.has(`${process.pid}/0`)], [2, false]);
      },
      { maxWorkers: 2 },
    );

    poolTest("errors keep their class, name, message, stack, cause and fields", async (call) => {
      const error = await thrownBy(call("fail"));
      assert.deepEqual(
        [error instanceof RangeError, error.name, error.message, error.limit],
        [true, "QuotaError", "over quota", { bytes: 5 }],
      );
      assert.match(error.stack, /at fail .*jobs\.js:\d+/);
      assert.ok(error.cause instanceof aio.ExceptionGroup && error.cause.errors[0] instanceof TimeoutError);
      assert.equal(await thrownBy(call("fail", undefined)), undefined);
    });

    poolTest("what cannot be cloned or found fails its own job only", async (call, pool) => {
      const worker = await call("whereAmI");
      const calls = [
        call("identity", () => {}),
        call("uncloneable"),
        call("missing"),
        call("notAFunction"),
        wrapFuture(pool.submit(threadFunction("/no/such/module.js"))),
        call("whereAmI"),
      ];
      const outcomes = (await gather(calls, { returnExceptions: true })).map(String);
      [/argument of identity could not be cloned/, /result of .*uncloneable.* could not be cloned/, ...missing].forEach(
        (expected, i) => assert.match(outcomes[i], expected),
      );
      assert.equal(outcomes[5], worker);
    });

    poolTest("a worker that exits or crashes fails its own job, and is replaced", async (call) => {
      const [exited, after] = await gather([call("exit"), call("add", 1, 1)], { returnExceptions: true });
      assert.deepEqual([exited instanceof BrokenExecutorError, after], [true, 2]);
      assert.match(exited.message, exitMessage);
      if (crashHasCause) await assert.rejects(call("crash"), (error) => error.cause.message === "stray");
    });

    poolTest("cancelling removes a queued job, and frees the worker of an async one", async (call) => {
      const worker = await call("whereAmI");
      const [running, queued] = [call("nap", 600), call("exit")];
      await sleep(0.01);
      queued.cancel();
      running.cancel();
      assert.equal(await call("whereAmI"), worker);
    });

    poolTest("shutdown waits for every job, then takes no more", async (_call, pool) => {
      const futures = [1, 2, 3].map((n) => pool.submit(job("add"), n, n));
      assert.throws(() => futures[0].result(), /would deadlock/);
      await pool.shutdown();
      assert.deepEqual(
        futures.map((future) => future.result()),
        [2, 4, 6],
      );
      assert.throws(() => pool.submit(job("add")), /shut down/);
    });

    poolTest("shutdown can cancel instead, and leaves no future pending", async (_call, pool) => {
      const futures = [1, 2].map(() => pool.submit(job("nap"), 600));
      await pool.shutdown({ cancelFutures: true });
      assert.deepEqual(
        futures.map((future) => future.cancelled()),
        [true, true],
      );
    });
  });
}
