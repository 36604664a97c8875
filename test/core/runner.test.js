import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { openDescriptors } from "../support/harness.js";
import { echo, LOOPBACK } from "../support/net.js";
import { script } from "../support/programs.js";

const { createTask, getRunningLoop, run, runForever, Runner, sleep } = aio;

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

test("runForever sets up, runs until stopped, and cleans up", async () => {
  const log = [];
  await runForever(async function* () {
    const loop = getRunningLoop();
    loop.callLater(0.005, () => (log.push("stop"), loop.stop()));
    try {
      yield;
      log.push("resumed");
    } finally {
      log.push(await sleep(0.001, "cleaned"));
    }
  });
  assert.deepEqual(log, ["stop", "resumed", "cleaned"]);
});

test("runForever takes exactly one bare yield, and still cleans up", async () => {
  let cleanUps = 0;
  const service = (...values) =>
    async function* () {
      getRunningLoop().stop();
      try {
        for (const value of values) yield value;
      } finally {
        cleanUps += await sleep(0, 1);
      }
    };
  await assert.rejects(runForever(service(undefined, undefined)), /yielded twice/);
  await assert.rejects(runForever(service(1)), /bare yield/);
  await assert.rejects(runForever(service()), /must yield once/);
  await assert.rejects(
    runForever(async () => {}),
    /async function\*/,
  );
  assert.equal(cleanUps, 3);
});

async function interrupt(code, ...signals) {
  const program = script(code);
  for (const [index, signal] of signals.entries()) {
    await program.saw(index === 0 ? /ready/ : /cleaning/);
    program.child.kill(signal);
  }
  return program.ended;
}

const waiting = (cleanUp) => `async () => {
  try { console.log("ready"); await new aio.Event().wait(); }
  finally { console.log("cleaning"); await aio.sleep(${cleanUp}); console.log("cleaned"); }
}`;

for (const signal of ["SIGINT", "SIGTERM"]) {
  test(`${signal} cancels the main task, and the process then dies of it, quietly`, async () => {
    const outcome = await interrupt(`await aio.run(${waiting(0.01)}); console.log("never")`, signal);
    assert.deepEqual(outcome, { code: null, signal, stdout: "ready\ncleaning\ncleaned\n", stderr: "" });
  });
}

test("a second signal acts at once", async () => {
  const outcome = await interrupt(`await aio.run(${waiting(60)})`, "SIGINT", "SIGINT");
  assert.deepEqual(outcome, { code: null, signal: "SIGINT", stdout: "ready\ncleaning\n", stderr: "" });
});

test("overlapping runs all clean up before the process dies", async () => {
  const { signal, stdout } = await interrupt(
    `await Promise.all([aio.run(${waiting(0.01)}), aio.run(${waiting(0.1)})])`,
    "SIGTERM",
  );
  assert.deepEqual([signal, stdout.match(/cleaned/g).length], ["SIGTERM", 2]);
});

test("the process lives on if the program has its own handler, or catches the cancellation", async () => {
  const own = await interrupt(
    `process.once("SIGINT", () => {}); await aio.run(${waiting(0)}).catch((error) => console.log(error.name))`,
    "SIGINT",
  );
  assert.deepEqual([own.code, own.stdout], [0, "ready\ncleaning\ncleaned\nCancelledError\n"]);
  const caught = await interrupt(`console.log(await aio.run(() => (${waiting(0)})().catch(() => "caught")))`, "SIGINT");
  assert.deepEqual([caught.code, caught.stdout], [0, "ready\ncleaning\ncleaned\ncaught\n"]);
});

test("with handleSignals: false the signal is left alone", async () => {
  const { signal, stdout } = await interrupt(`await aio.run(${waiting(0)}, { handleSignals: false })`, "SIGTERM");
  assert.deepEqual([signal, stdout], ["SIGTERM", "ready\n"]);
});

test("a signal is the normal end of runForever", async () => {
  const { code, stdout } = await interrupt(
    `await aio.runForever(async function* () {
    try { console.log("ready"); yield; } finally { await aio.sleep(0.01); console.log("cleaned"); }
  }); console.log("after")`,
    "SIGTERM",
  );
  assert.deepEqual([code, stdout], [0, "ready\ncleaned\nafter\n"]);
});

test("a loop's signal handler replaces the last one, and run's own", async () => {
  const { code, stdout } = await interrupt(
    `await aio.run(async () => {
    const loop = aio.getRunningLoop(), got = loop.createFuture();
    loop.addSignalHandler("SIGTERM", () => console.log("replaced"));
    loop.addSignalHandler(15, (word) => got.setResult(word), "handled");
    console.log("ready");
    console.log(await got, await aio.sleep(0.01, "alive"), loop.removeSignalHandler("SIGTERM"), loop.removeSignalHandler("SIGTERM"));
    loop.addSignalHandler("SIGHUP", () => {});
  }); console.log(process.listenerCount("SIGHUP"))`,
    "SIGTERM",
  );
  assert.deepEqual([code, stdout], [0, "ready\nhandled alive true false\n0\n"]);
});

test("an unknown or uncatchable signal is an error", () =>
  run(() => {
    assert.throws(() => getRunningLoop().addSignalHandler("TERM", () => {}), /not a signal here.*"SIGTERM"/);
    assert.throws(() => getRunningLoop().addSignalHandler("SIGKILL", () => {}), /cannot be caught/);
  }));

test("removing a reader or a writer after the loop has closed gives false", async () => {
  const loop = await run(() => getRunningLoop());
  assert.deepEqual([loop.removeReader(0), loop.removeWriter(1)], [false, false]);
});
