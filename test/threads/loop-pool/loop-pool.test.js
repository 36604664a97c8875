import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { loopTest, onDrivers, REAL_DRIVERS, until } from "../../support/harness.js";
import { job, sharedFlags } from "../../support/jobs.js";
import { ask, LOOPBACK, using } from "../../support/net.js";
import { ca, identity } from "../../support/programs.js";

const { gather, LoopPool, openConnection, sleep } = aio;

loopTest("tasks run many at once on each loop, spread evenly, and cancel like any task", () =>
  using(new LoopPool({ size: 2 }), async (pool) => {
    const places = await gather(Array.from({ length: 40 }, () => pool.createTask(job("nap"), 0.01)));
    assert.deepEqual(
      [...new Set(places)].map((place) => places.filter((each) => each === place).length),
      [20, 20],
    );
    const flags = sharedFlags();
    const tasks = [
      ...Array.from({ length: 9 }, () => pool.createTask(job("untilCancelled"), flags)),
      pool.createTask(job("refuse"), flags),
    ];
    await until(() => flags[0] === 10);
    for (const task of tasks) task.cancel("now");
    await aio.wait(tasks);
    assert.deepEqual([flags[1], tasks[0].cancelled(), tasks[9].result()], [10, true, "refused now"]);
    await assert.rejects(pool.createTask(job("fail")), { name: "QuotaError" });
    await assert.rejects(
      pool.createTask(job("identity"), () => {}),
      /could not be cloned/,
    );
  }),
);

loopTest("a thread that dies fails its tasks, and is replaced", () =>
  using(new LoopPool({ size: 1 }), async (pool) => {
    const outcomes = await gather([pool.createTask(job("nap"), 600), pool.createTask(job("exit"))], {
      returnExceptions: true,
    });
    assert.deepEqual(
      outcomes.map((error) => error.name),
      ["BrokenExecutorError", "BrokenExecutorError"],
    );
    assert.equal(await pool.createTask(job("add"), 1, 2), 3);
  }),
);

loopTest("shutdown waits for tasks, and disposal cancels them", async () => {
  const pool = new LoopPool({ size: 1 });
  const finishing = pool.createTask(job("nap"), 0.02);
  await pool.shutdown();
  assert.match(await finishing, /\d/);
  assert.throws(() => pool.createTask(job("add")), /shut down/);
  const [endless] = await using(new LoopPool({ size: 1 }), (other) => [other.createTask(job("nap"), 600)]);
  assert.ok(endless.cancelled());
});

onDrivers(REAL_DRIVERS, (it, driver) => {
  const serving = (body, options) =>
    using(new LoopPool({ size: 2, driver }), (pool) =>
      using(pool.serve(job("tellThread"), { ...LOOPBACK, ...options }), (server) => body(server, pool)),
    );

  it("one port is served by every thread, and each connection by one", () =>
    serving(async (server) => {
      const clients = await gather(Array.from({ length: 10 }, () => openConnection(server.addresses[0])));
      const threads = [];
      for (const { reader, writer } of clients) {
        writer.write("a\nb\n");
        const [first, second] = [String(await reader.readLine()), String(await reader.readLine())];
        assert.deepEqual([second, Number(first.split(" ")[1])], [first, writer.getExtraInfo("sockname").port]);
        threads.push(first.split(" ")[0]);
      }
      assert.equal(new Set(threads).size, 2);
      server.close();
      const closed = aio.createTask(server.waitClosed());
      await sleep(0.01);
      assert.equal(closed.done(), false);
      for (const { writer } of clients) writer.close();
      await closed;
    }));

  it("it shuts down as a Server does, though a client never reads", () =>
    serving(async (server) => {
      const [idle, flooded] = await gather([openConnection(server.addresses[0]), openConnection(server.addresses[0])]);
      flooded.writer.write("flood\n");
      await flooded.reader.read(1);
      await server.shutdown({ grace: "30ms" });
      assert.equal((await idle.reader.read()).length, 0);
      for (const { writer } of [idle, flooded]) writer.transport.abort();
    }));

  it("it speaks TLS, reports a handler's failure here, and survives a thread's death", ({ takeReports }) =>
    serving(
      async (server) => {
        const options = { ...server.addresses[0], tls: { ca } };
        const reports = [];
        for (const command of ["fail", "exit"]) assert.equal(await ask(options, command).catch(() => ""), "");
        await until(() => reports.push(...takeReports()) === 2);
        assert.deepEqual(reports.map(({ exception }) => exception.message).sort(), [
          "handler bug",
          "the worker exited with code 1",
        ]);
        for (const answer of await gather([1, 2, 3, 4].map(() => () => ask(options, "hello"))))
          assert.match(answer, /^\d+ \d+$/);
      },
      { tls: identity("localhost") },
    ));

  it("a handler that cannot be loaded is an error before anything listens", () =>
    using(new LoopPool({ size: 2, driver }), (pool) =>
      assert.rejects(pool.serve(job("missing"), LOOPBACK), /no export 'missing'/),
    ));
});
