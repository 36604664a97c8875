import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { describe, test } from "node:test";
import * as aio from "asyncio-ts";
import { hasEpoll, loopTest, until } from "../../support/harness.js";
import { awkward, sharedFlags } from "../../support/jobs.js";
import { using } from "../../support/net.js";
import { isAlive, processesWith, survivorsOf } from "../../support/processes.js";
import { script } from "../../support/programs.js";
import { endParent, PARENT_ENDINGS, WITH_JOBS } from "../../support/thread-programs.js";

for (const underRun of [true, false]) {
  describe(underRun ? "under run()" : "without run()", { skip: process.platform !== "linux" && "needs /proc" }, () => {
    for (const [name, end] of Object.entries(PARENT_ENDINGS)) {
      test(`a busy pool process ends with its parent, on ${name}`, async () => {
        const { stderr } = await endParent(end, { underRun });
        assert.match(stderr, name === "an uncaught error" ? /Error: bug/ : /^$/);
      });
    }
  });
}

describe("the child of a busy job in a pool's process", { skip: process.platform !== "linux" && "needs /proc" }, () => {
  for (const [name, end] of Object.entries(PARENT_ENDINGS)) {
    test(`ends with the pool's parent, on ${name}`, () =>
      endParent(end, { underRun: true, busyJob: "tellChildAndSpin" }));
  }

  for (const processGroup of [false, true]) {
    test(`is killed by terminateOnCancel${processGroup ? ", with its group" : ""}`, async () => {
      const parent = script(`${WITH_JOBS}
        const pool = new aio.ProcessPoolExecutor({ terminateOnCancel: true });
        const future = pool.submit(job("tellChildAndSpin"), ${processGroup});
        process.stdin.on("data", () => future.cancel());`);
      const pid = Number((await parent.saw(/worker (\d+)\n/))[1]);
      parent.child.stdin.write("cancel");
      const survivors = await survivorsOf([pid]);
      parent.child.stdin.end();
      const { code, stderr } = await parent.ended;
      assert.deepEqual([survivors, code, stderr], [[], 0, ""]);
    });
  }
});

describe("the child of a job on a thread", { skip: !hasEpoll && "needs Linux and koffi" }, () => {
  loopTest("is killed and reaped with the thread", () =>
    using(new aio.ThreadPoolExecutor({ terminateOnCancel: true }), async (pool) => {
      const flags = sharedFlags();
      const future = pool.submit(awkward("startChildAndSpin"), flags);
      await until(() => flags[0] !== 0);
      assert.ok(isAlive(flags[0]));
      future.cancel();
      await until(() => !existsSync(`/proc/${flags[0]}`));
    }),
  );

  loopTest("is killed when the process exits", async () => {
    const { stdout } = await script(`${WITH_JOBS}
      const flags = new Int32Array(new SharedArrayBuffer(4));
      new aio.ThreadPoolExecutor().submit(job("startChildAndSpin"), flags);
      while (flags[0] === 0) await aio.sleep(0.005);
      console.log(flags[0]);
      process.exit();`).ended;
    assert.match(stdout, /^\d+\n$/);
    assert.deepEqual(await survivorsOf([Number(stdout)]), []);
  });
});

for (const Pool of [aio.ThreadPoolExecutor, aio.ProcessPoolExecutor]) {
  loopTest(
    `a ${Pool.name}'s worker that is killed while it starts a child leaves none`,
    async () => {
      const mark = `60.${process.pid}`;
      for (let round = 0; round < 4; round++) {
        await using(new Pool({ terminateOnCancel: 0 }), async (pool) => {
          const future = pool.submit(awkward("startChildren"), mark);
          await until(() => processesWith(mark).length > 2);
          future.cancel();
        });
        assert.deepEqual(await survivorsOf(processesWith(mark)), []);
      }
    },
    { skip: process.platform !== "linux" && "needs /proc" },
  );
}
