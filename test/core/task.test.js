import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { collectGarbage, loopTest, simTest, thrownBy } from "../support/harness.js";
import { script } from "../support/programs.js";

const { CancelledError, coroutine, createTask, currentTask, Event, Future, sleep, Task, timeout } = aio;

simTest("every kind of work gives its result", async () => {
  function* steps() {
    return yield* sleep(1, 1);
  }
  const kinds = [
    async () => await sleep(1, 1),
    () => 1,
    steps,
    steps(),
    sleep(1, 1),
    () => sleep(1, 1),
    coroutine(steps)(),
    () => ({ then: (resolve) => resolve(1) }),
  ];
  assert.deepEqual(
    await aio.gather(kinds.map((work) => createTask(work))),
    kinds.map(() => 1),
  );
});

simTest("what is not work is refused with the fix", async () => {
  assert.throws(() => createTask(Promise.resolve()), { name: "TypeError", message: /pass the function/ });
  assert.throws(() => createTask(new Future()), /ensureFuture/);
  assert.throws(() => createTask(5), /function or a Coroutine/);
  await assert.rejects(
    createTask(async function* () {}),
    /async generator/,
  );
  await assert.rejects(
    createTask(function* () {
      yield Promise.resolve();
    }),
    /cancellable\(promise\)/,
  );
  assert.throws(() => coroutine(async () => {})(), /generator function/);
});

simTest("a coroutine does nothing until awaited, and runs once", async () => {
  const log = [];
  const greet = coroutine(function* (name) {
    log.push(name);
    return yield* sleep(0, name);
  });
  const pending = greet("a");
  await sleep(1);
  assert.deepEqual(log, []);
  assert.equal(await pending, "a");
  await assert.rejects(pending, /runs once/);
  assert.deepEqual([greet, async () => {}, function* () {}, () => {}].map(aio.isCoroutineFunction), [
    true,
    true,
    true,
    false,
  ]);
  assert.deepEqual([pending, Promise.resolve(), greet].map(aio.isCoroutine), [true, false, false]);
});

simTest("names, currentTask and allTasks", async ({ loop }) => {
  const task = createTask(async () => (await sleep(1), [currentTask()]));
  assert.match(task.getName(), /^Task-\d+$/);
  task.setName("renamed");
  assert.equal(String(task), '<Task "renamed" pending>');
  assert.deepEqual(aio.allTasks(), new Set([currentTask(), task]));
  assert.throws(() => task.setResult(1), aio.RuntimeError);
  assert.throws(() => task.setException(1), aio.RuntimeError);
  assert.equal((await task)[0], task);
  const inCallback = loop.createFuture();
  loop.callSoon(() => inCallback.setResult([currentTask(), aio.getRunningLoop() === loop]));
  assert.deepEqual(await inCallback, [undefined, true]);
});

const cleanUps = {
  async: (log) => async () => {
    try {
      await sleep(10);
    } finally {
      await sleep(1);
      log.push("cleaned");
    }
    log.push("carried on");
  },
  generator: (log) =>
    function* () {
      try {
        yield* sleep(10);
      } finally {
        yield* sleep(1);
        log.push("cleaned");
      }
      log.push("carried on");
    },
};
for (const [style, make] of Object.entries(cleanUps)) {
  simTest(`${style}: cancel throws once, finally may wait, and the task then unwinds`, async ({ loop }) => {
    const log = [];
    const task = createTask(make(log));
    await sleep(2);
    assert.equal(task.cancel("enough"), true);
    await assert.rejects(task, { name: "CancelledError", message: "enough" });
    assert.deepEqual(
      [log, loop.time(), task.cancelled(), task.cancelling(), task.cancel()],
      [["cleaned"], 3, true, 1, false],
    );
  });
}

simTest("a task cancelled before its first step never runs; uncancel takes that back", async () => {
  const [doomed, reprieved] = [createTask(() => assert.fail()), createTask(sleep(1, "ran"))];
  doomed.cancel();
  reprieved.cancel();
  assert.equal(reprieved.uncancel(), 0);
  await assert.rejects(doomed, CancelledError);
  assert.equal(await reprieved, "ran");
});

simTest("a task may refuse, and count its cancellations", async () => {
  const task = createTask(async () => {
    await thrownBy(sleep(10));
    return [
      currentTask().cancelling(),
      currentTask().uncancel(),
      currentTask().uncancel(),
      currentTask().uncancel(),
      await sleep(1, "on"),
    ];
  });
  await sleep(0);
  task.cancel();
  task.cancel();
  assert.deepEqual(await task, [2, 1, 0, 0, "on"]);
});

simTest("a cancellation wins over a result of the same turn, and reaches the awaited future", async () => {
  const [first, second] = [new Future(), new Future()];
  const tasks = [createTask(() => first), createTask(async () => await second)];
  await sleep(0);
  first.setResult(1);
  for (const task of tasks) task.cancel();
  await aio.wait(tasks);
  assert.deepEqual(
    [...tasks, second].map((each) => each.cancelled()),
    [true, true, true],
  );
});

simTest("a cancellation during a foreign promise lands at the next wait, or at the end", async () => {
  const log = [];
  const tasks = [
    createTask(async () => (await nodeSleep(5), log.push("resumed"), await sleep(1), log.push("never"))),
    createTask(() => nodeSleep(5)),
  ];
  await sleep(0);
  for (const task of tasks) task.cancel();
  await aio.wait(tasks);
  assert.deepEqual([log, tasks.map((task) => task.cancelled())], [["resumed"], [true, true]]);
});

for (const when of ["in the very next callback", "before they begin"]) {
  simTest(`cancel reaches every wait of a Promise.all, ${when}`, async ({ loop }) => {
    let outcomes;
    const task = createTask(async () => {
      if (when === "before they begin") currentTask().cancel();
      outcomes = await Promise.allSettled([sleep(5), new Future(), timeout(9, sleep(6))]);
    });
    if (when !== "before they begin") loop.callSoon(() => task.cancel());
    await task;
    assert.deepEqual([outcomes.map(({ reason }) => reason.name), loop.time()], [Array(3).fill("CancelledError"), 0]);
  });
}

simTest("a wait begun in a scope that has ended belongs to the nearest open one, or to none", async () => {
  const emitter = new EventEmitter();
  const { AsyncResource } = await import("node:async_hooks");
  const listen = (name, outcomes) =>
    emitter.on(
      name,
      AsyncResource.bind(() => outcomes.push(sleep(5, "slept").catch((error) => error.name))),
    );
  const outcomes = [];
  const task = createTask(async () => {
    await timeout(1, () => listen("go", outcomes));
    await new Event().wait();
  });
  await sleep(2);
  emitter.emit("go");
  task.cancel();
  await thrownBy(task);
  emitter.emit("go");
  assert.deepEqual(await Promise.all(outcomes), ["CancelledError", "slept"]);
});

test("a wait begun after its run() has ended still works", async () => {
  let late;
  await aio.run(() => void (late = nodeSleep(20).then(() => sleep(0.001, "works"))));
  assert.equal(await late, "works");
});

test("cancelling the waits of foreign callbacks does not crash the process, but other rejections still do", async () => {
  const program = (extra) =>
    script(`await aio.run(async () => {
    const task = aio.createTask(async () => { setImmediate(async () => await aio.sleep(100)); await aio.sleep(100); });
    await aio.sleep(0.02);
    task.cancel();
    await aio.sleep(0.02);
    ${extra};
    await aio.sleep(0.02);
  }); setTimeout(() => console.log(process.listenerCount("unhandledRejection")), 10);`).ended;
  assert.deepEqual(await program(""), { code: 0, signal: null, stdout: "0\n", stderr: "" });
  const { code, stderr } = await program('Promise.reject(new Error("a real bug"))');
  assert.equal(code, 1);
  assert.match(stderr, /a real bug/);
});

simTest("eager tasks run to their first wait at once", async ({ loop }) => {
  const log = [];
  const done = createTask(
    function* () {
      return 1;
    },
    { eagerStart: true },
  );
  assert.equal(done.result(), 1);
  const parent = currentTask();
  loop.setTaskFactory(aio.eagerTaskFactory);
  assert.equal(loop.getTaskFactory(), aio.eagerTaskFactory);
  const eager = createTask(async () => (log.push(currentTask() === parent), await sleep(1), log.push("resumed")));
  const lazy = createTask(() => log.push("lazy"), { eagerStart: false });
  log.push(currentTask() === parent);
  await aio.gather([eager, lazy]);
  assert.deepEqual(log, [false, true, "lazy", "resumed"]);
});

simTest("a task factory makes every task", async ({ loop }) => {
  class Traced extends Task {}
  loop.setTaskFactory((loop, work, options) => new Traced(work, { ...options, loop }));
  const task = await aio.taskGroup((group) => [group.createTask(() => 1, { name: "child" })]);
  assert.deepEqual([task[0] instanceof Traced, task[0].getName()], [true, "child"]);
  loop.setTaskFactory(null);
  assert.throws(() => loop.setTaskFactory(1), TypeError);
});

loopTest("the loop holds a waiting task, and drops a finished one", async () => {
  const reference = new WeakRef(createTask(async () => await new Future()));
  await collectGarbage();
  assert.ok(reference.deref().cancel());
  await collectGarbage();
  assert.equal(reference.deref(), undefined);
});

simTest("an error's stack shows the user's line and callers, through timeouts, in both styles", async () => {
  async function innerAsync() {
    await sleep(1);
    throw new Error("x");
  }
  async function outerAsync() {
    await timeout(5, async function body() {
      await innerAsync();
    });
  }
  function* innerSteps() {
    yield* sleep(1);
    throw new Error("x");
  }
  function* outerSteps() {
    yield* timeout(5, function* body() {
      yield* innerSteps();
    });
  }
  async function impatient() {
    await timeout("1500ms", async () => await sleep(5));
  }
  assert.match((await thrownBy(createTask(outerAsync))).stack, /innerAsync .*task\.test\.js[^]*body[^]*outerAsync/);
  assert.match((await thrownBy(createTask(outerSteps))).stack, /innerSteps .*task\.test\.js[^]*body[^]*outerSteps/);
  assert.match((await thrownBy(createTask(impatient))).stack, /timed out after 1\.5 s[^]*impatient/);
});

simTest("tasks that await each other, or in a very long chain, can be cancelled", async () => {
  for (const length of [2, 20_000]) {
    for (const circle of [false, true]) {
      const tasks = Array.from({ length }, (_, i) =>
        createTask(() => tasks[i + 1] ?? (circle ? tasks[0] : sleep(Infinity))),
      );
      await sleep(0);
      tasks[0].cancel();
      await aio.wait(tasks);
      assert.ok(tasks.every((task) => task.cancelled()));
    }
  }
});
