import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { executorContract } from "../support/executor-contract.js";
import { loopTest, until } from "../support/harness.js";
import { job, jobsUrl, sharedFlags } from "../support/jobs.js";
import { using } from "../support/net.js";
import { script, start } from "../support/programs.js";

const { createTask, ThreadPoolExecutor, threadFunction, timeout, TimeoutError, toThread, transfer } = aio;

function release(flags) {
  Atomics.store(flags, 1, 1);
  Atomics.notify(flags, 1);
}

for (const Pool of [ThreadPoolExecutor, aio.ProcessPoolExecutor]) {
  executorContract(Pool.name, (maxWorkers, body) => using(new Pool({ maxWorkers }), body), {
    missing: [/no export 'missing'; it has add/, /must be a function/, /Cannot find module/],
    exited: /^the job exit did not finish: the worker exited with code 3$/,
    crashHasCause: Pool === ThreadPoolExecutor,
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
