import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { collectGarbage, loopTest, simTest, thrownBy } from "../support/harness.js";

const { coroutine, createTask, currentTask, Future, sleep, Task, timeout } = aio;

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
