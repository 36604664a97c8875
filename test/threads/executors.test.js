import assert from "node:assert/strict";
import { describe, test } from "node:test";
import * as aio from "asyncio-ts";
import { loopTest, thrownBy, until } from "../support/harness.js";
import { job, jobsUrl, sharedFlags } from "../support/jobs.js";
import { using } from "../support/net.js";
import { script, start } from "../support/programs.js";

const {
  BrokenExecutorError,
  createTask,
  gather,
  sleep,
  ThreadPoolExecutor,
  threadFunction,
  timeout,
  TimeoutError,
  toThread,
  transfer,
  wrapFuture,
} = aio;

function release(flags) {
  Atomics.store(flags, 1, 1);
  Atomics.notify(flags, 1);
}

for (const Pool of [ThreadPoolExecutor, aio.ProcessPoolExecutor]) {
  const poolTest = (name, body, options) =>
    loopTest(name, (context) =>
      using(new Pool({ maxWorkers: 1, ...options }), (pool) =>
        body((name, ...args) => context.loop.runInExecutor(pool, job(name), ...args), pool, context),
      ),
    );

  describe(Pool.name, () => {
    poolTest(
      "runs plain, generator and default jobs on at most maxWorkers workers",
      async (call) => {
        assert.deepEqual(
          await gather([call("add", 1, 2), call("default"), call("identity", new Map([[1n, new Date(0)]]))]),
          [3, "default", new Map([[1n, new Date(0)]])],
        );
        assert.deepEqual(await call("identity", Buffer.from("still a Buffer")), Buffer.from("still a Buffer"));
        const places = new Set(await gather([1, 2, 3, 4].map(() => call("nap", 0.01))));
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
      [
        /argument of identity could not be cloned/,
        /result of .*uncloneable.* could not be cloned/,
        /no export 'missing'; it has add/,
        /must be a function/,
        /Cannot find module/,
      ].forEach((expected, i) => assert.match(outcomes[i], expected));
      assert.equal(outcomes[5], worker);
    });

    poolTest("a worker that exits or crashes fails its own job, and is replaced", async (call) => {
      const [exited, after] = await gather([call("exit"), call("add", 1, 1)], { returnExceptions: true });
      assert.deepEqual(
        [exited instanceof BrokenExecutorError, exited.message, after],
        [true, "the job exit did not finish: the worker exited with code 3", 2],
      );
      if (Pool === ThreadPoolExecutor) await assert.rejects(call("crash"), (error) => error.cause.message === "stray");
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

loopTest("a cancelled async job runs its cleanup inside the worker", async ({ loop }) => {
  const flags = sharedFlags();
  const task = createTask(toThread(job("untilCancelled"), flags));
  await until(() => flags[0] === 1);
  task.cancel();
  await assert.rejects(task, aio.CancelledError);
  await until(() => flags[1] === 1);
  await loop.shutdownDefaultExecutor();
  await assert.rejects(toThread(job("add")), /has been shut down/);
});

loopTest("timers fire while a worker is busy, and a busy job is abandoned, not awaited", async () => {
  const flags = sharedFlags();
  await assert.rejects(timeout(0.05, toThread(job("block"), flags)), TimeoutError);
  release(flags);
});

loopTest("terminateOnCancel kills a busy worker, and its descriptors go with it", ({ loop }) =>
  using(new ThreadPoolExecutor({ maxWorkers: 1, terminateOnCancel: true }), async (pool) => {
    const flags = sharedFlags();
    const spinning = loop.runInExecutor(pool, job("spinWithServer"), flags);
    await until(() => flags[0] === 1);
    spinning.cancel();
    assert.equal(await loop.runInExecutor(pool, job("add"), 2, 2), 4);
  }),
);

loopTest("a worker that runs out of memory says so", ({ loop }) =>
  using(new ThreadPoolExecutor({ maxWorkers: 1, resourceLimits: { maxOldGenerationSizeMb: 32 } }), async (pool) => {
    await assert.rejects(loop.runInExecutor(pool, job("hoard")), {
      name: "BrokenExecutorError",
      message: /ran out of memory/,
    });
    assert.equal(await loop.runInExecutor(pool, job("add"), 2, 2), 4);
  }),
);

loopTest("transfer moves a buffer both ways, and copies a view of a shared one", async () => {
  const [own, pooled] = [Buffer.alloc(100_000), Buffer.from("ab")];
  const filled = await toThread(job("fill"), transfer(own));
  assert.deepEqual([own.length, filled.length, filled.at(-1), Buffer.isBuffer(filled)], [0, 100_000, 7, true]);
  const copy = await toThread(job("fill"), transfer(pooled));
  assert.deepEqual([String(pooled), copy.buffer.byteLength], ["ab", 2]);
});

loopTest("a closure is refused with the right form, and signals belong to the main thread", async () => {
  await assert.rejects(
    toThread(() => 1),
    { name: "TypeError", message: /cannot cross threads.*threadFunction<typeof fn>\(new URL/ },
  );
  assert.throws(() => threadFunction("./jobs.js", "add"), /URL or absolute path/);
  await assert.rejects(toThread(job("addSignalHandler")), /only the main thread/);
});

test("others can implement Executor, and the loop shuts its default one down", async () => {
  const log = [];
  class Inline extends aio.Executor {
    submit({ moduleUrl, exportName }, ...args) {
      const future = new aio.ConcurrentFuture({ onCancel: () => log.push("cancel") });
      import(moduleUrl).then((module) => future.setResult(module[exportName](...args)));
      return future;
    }
    shutdown() {
      log.push("shutdown");
    }
  }
  await aio.run(async () => {
    aio.getRunningLoop().setDefaultExecutor(new Inline());
    aio.getRunningLoop().runInExecutor(null, job("add"), 0, 0).cancel();
    log.push(await toThread(job("whereAmI")));
  });
  assert.deepEqual(log, ["cancel", `${process.pid}/0`, "shutdown"]);
});

test("a job keeps the process alive, and an idle pool does not", async () => {
  const { code, stdout } = await script(`const job = aio.threadFunction(${JSON.stringify(jobsUrl)}, "add");
    const pool = new aio.ProcessPoolExecutor();
    console.log([await aio.toThread(job, 1, 2), await aio.wrapFuture(pool.submit(job, 3, 4))].join());`).ended;
  assert.deepEqual([code, stdout], [0, "3,7\n"]);
});

const launchers = {
  "the tsx command": ["node_modules/tsx/dist/cli.mjs"],
  "--import tsx": ["--import", "tsx"],
  "Node's type stripping": [],
};
for (const [name, args] of Object.entries(launchers)) {
  test(`TypeScript jobs work under ${name}`, { skip: args.length === 0 && !process.features.typescript }, async () => {
    const { stdout, stderr } = await start(process.execPath, [...args, "test/fixtures/jobs/typed-main.ts"]).ended;
    assert.deepEqual([stdout, stderr], ["2,4\n", ""]);
  });
}
