import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { script } from "../../support/programs.js";
import { assertPrinted, WITH_JOBS } from "../../support/thread-programs.js";

/** Enough to fill a pipe, and a thread's backlog. */
const MANY = 8000;

const pools = {
  ThreadPoolExecutor: "aio.wrapFuture(pool.submit(job(name), ...args))",
  ProcessPoolExecutor: "aio.wrapFuture(pool.submit(job(name), ...args))",
  LoopPool: "pool.createTask(job(name), ...args)",
};

for (const [Pool, calling] of Object.entries(pools)) {
  const program = (main, ending = "await main()") =>
    script(`${WITH_JOBS}
      async function main() {
        const pool = new aio.${Pool}();
        const call = (name, ...args) => ${calling};
        ${main}
      }
      ${ending}`);

  describe(Pool, () => {
    for (const ending of ["await main()", "await aio.run(main)"]) {
      test(`all that a job prints is printed, for a slow reader, after ${ending}`, async () => {
        const { child, saw, ended } = program(`await call("print", ${MANY});`, ending);
        await saw(/out 0/);
        child.stdout.pause();
        await setTimeout(100);
        child.stdout.resume();
        assertPrinted(await ended, MANY);
      });
    }

    test("it is printed before the result is known", async () => {
      const { stdout } = await program(`await call("printEncoded"); console.log("done"); process.exit();`).ended;
      assert.equal(stdout, "hi\nab\ndone\n");
    });

    test("it is printed though the job ends its worker", async () => {
      assertPrinted(await program(`await call("printThen", 300, "exit").catch(() => {});`).ended, 300);
    });
  });
}

describe("a thread that never finishes", () => {
  /** The main thread is blocked for as long as the job prints. */
  const program = (count, then) =>
    script(`${WITH_JOBS}
      const flags = new Int32Array(new SharedArrayBuffer(4));
      const future = new aio.ThreadPoolExecutor({ terminateOnCancel: 0 }).submit(job("printThen"), ${count}, "spin", flags);
      Atomics.wait(flags, 0, 0);
      ${then}`).ended;

  test("has its output printed when the process exits", async () => {
    assertPrinted(await program(100, "process.exit();"), 100);
  });

  test("has its output printed when it is killed, and does not wait for a parent that waits for it", async () => {
    assertPrinted(await program(MANY, "future.cancel(); await aio.sleep(0.01);"), MANY);
  });

  test("can print without end, and still be timed out", async () => {
    const { code, stderr } = await script(`${WITH_JOBS}
      process.stdout.write = () => true;
      const pool = new aio.ThreadPoolExecutor({ terminateOnCancel: true });
      await aio.waitFor(aio.wrapFuture(pool.submit(job("printForEver"))), 0.5).catch(({ name }) => console.error(name));
      await pool.shutdown();`).ended;
    assert.deepEqual([code, stderr], [0, "TimeoutError\n"]);
  });
});
