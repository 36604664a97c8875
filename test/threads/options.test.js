import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { loopTest } from "../support/harness.js";
import { job, jobsUrl } from "../support/jobs.js";
import { LOOPBACK, using } from "../support/net.js";
import { script } from "../support/programs.js";

test("an unknown option warns once, with the nearest real one, and the call goes on", async () => {
  const { code, stderr } = await script(`await aio.run(async () => {
    for (const _ of [1, 2]) await new aio.ThreadPoolExecutor({ max_workers: 1 }).shutdown({ cancel_futures: true });
    await new aio.ProcessPoolExecutor({ terminate: true }).shutdown();
    const pool = new aio.LoopPool({ poolSize: 1, resourceLimits: { maxOldGenerationSize: 64 } });
    const handler = aio.threadFunction(${JSON.stringify(jobsUrl)}, "tellThread");
    await pool.serve(handler, { host: "127.0.0.1", port: 0, backLog: 5 });
    await pool.shutdown({ waits: true });
    aio.wrapFuture(new aio.ConcurrentFuture({ oncancel() {} }), { eventLoop: null }).cancel();
  });`).ended;
  const warnings = [...stderr.matchAll(/has no option "(\w+)".*nearest is "(\w+)"/g)];
  assert.deepEqual(
    [code, warnings.map(([, typed, real]) => `${typed} ${real}`)],
    [
      0,
      [
        "max_workers maxWorkers",
        "cancel_futures cancelFutures",
        "terminate terminateOnCancel",
        "poolSize size",
        "maxOldGenerationSize maxOldGenerationSizeMb",
        "backLog backlog",
        "waits wait",
        "oncancel onCancel",
        "eventLoop loop",
      ],
    ],
  );
});

loopTest("a pool's server takes hostname and a port of digits, and refuses ssl", () =>
  using(new aio.LoopPool({ size: 1 }), async (pool) => {
    await using(pool.serve(job("tellThread"), { hostname: "127.0.0.1", port: "0" }), ({ addresses }) =>
      assert.deepEqual(
        addresses.map(({ host }) => host),
        ["127.0.0.1"],
      ),
    );
    await assert.rejects(pool.serve(job("tellThread"), { ...LOOPBACK, ssl: {} }), /called tls, not ssl/);
  }),
);
