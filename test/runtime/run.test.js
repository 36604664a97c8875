import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { openDescriptors } from "../support/harness.js";
import { echo, LOOPBACK } from "../support/net.js";

const { createTask, getRunningLoop, run, Runner, sleep } = aio;

test("run gives the result or the error, closes its loop, and leaves no listener", async () => {
  const listeners = process.listenerCount("SIGINT");
  const loop = await run(() => getRunningLoop(), { debug: true });
  assert.ok(loop.isClosed());
  await assert.rejects(
    run(function* () {
      throw new Error("main");
    }),
    /main/,
  );
  await assert.rejects(run(Promise.resolve()), /pass the function/);
  await assert.rejects(
    run(() => run(() => {})),
    /cannot be called inside/,
  );
  await assert.rejects(
    run(() => (getRunningLoop().stop(), sleep(9))),
    /stopped before/,
  );
  const made = aio.newEventLoop();
  assert.equal(await run(() => getRunningLoop(), { loopFactory: () => made }), made);
  assert.equal(process.listenerCount("SIGINT"), listeners);
});

test("runs may overlap, each on its own loop", async () => {
  const work = async () => {
    const loop = getRunningLoop();
    for (let i = 0; i < 50; i++) await sleep(i % 10 ? 0 : 0.001);
    return loop === getRunningLoop() && aio.allTasks().size;
  };
  assert.deepEqual(await Promise.all([run(work), run(work), run(work)]), [1, 1, 1]);
});

test("leaving run cancels tasks, and theirs, then closes servers, transports, children and executors", async () => {
  const before = openDescriptors();
  const log = [];
  const { server, writer, child } = await run(async () => {
    const server = await aio.startServer(echo, LOOPBACK);
    const { writer } = await aio.openConnection(server.addresses[0]);
    const child = await aio.createSubprocessExec("sleep", ["60"], { stdout: aio.PIPE });
    await aio.toThread(aio.threadFunction("node:os", "platform"));
    createTask(() =>
      sleep(60).finally(async () => {
        createTask(() => sleep(60).finally(() => log.push("second round")));
        log.push(await sleep(0.001, writer.isClosing()));
      }),
    );
    await sleep(0);
    return { server, writer, child };
  });
  assert.deepEqual(
    [log, server.isServing(), writer.isClosing(), child.returnCode],
    [[false, "second round"], false, true, -9],
  );
  await sleep(0.02);
  assert.deepEqual(
    openDescriptors().filter((fd) => !before.includes(fd) && !fd.endsWith("/dev/null")),
    [],
  );
});

test("after shutdownTimeout it names what refuses to end, and moves on", async () => {
  const reports = [];
  const result = await run(
    async () => {
      getRunningLoop().setExceptionHandler((_loop, { message }) => reports.push(message));
      createTask(() => new Promise(() => {}), { name: "stubborn" });
      return await sleep(0, "result");
    },
    { shutdownTimeout: "20ms" },
  );
  assert.equal(result, "result");
  assert.deepEqual(reports, [
    'Task "stubborn" did not end within 20 ms (shutdownTimeout); it waits for a foreign promise',
  ]);
});

test("an error in the cleanup of a task that run cancels is reported", async () => {
  const reported = [];
  await run(async () => {
    getRunningLoop().setExceptionHandler((_loop, { exception }) => reported.push(exception.message));
    createTask(() => sleep(60).finally(() => Promise.reject(new Error("in cleanup"))));
    await sleep(0);
  });
  assert.deepEqual(reported, ["in cleanup"]);
});

test("a Runner keeps its loop, tasks and context between runs", async () => {
  const runner = new Runner();
  const variable = new aio.ContextVar("v");
  const [background] = await runner.run(() => (variable.set(1), [createTask(sleep(0.001, "later"))]));
  assert.deepEqual(await runner.run(async () => [variable.get(), await background]), [1, "later"]);
  const loop = runner.getLoop();
  await runner[Symbol.asyncDispose]();
  assert.ok(loop.isClosed());
  await assert.rejects(
    runner.run(() => {}),
    /closed/,
  );
});
