import assert from "node:assert/strict";
import { test } from "node:test";
import pLimit from "p-limit";
import ts from "typescript";
import * as aio from "asyncio-ts";
import { cancelAfter, deferred, foreign } from "../../support/cancellation.js";
import { simTest, thrownBy } from "../../support/harness.js";
import { script } from "../../support/programs.js";
import { census } from "./census.js";

const { cancellable, createTask, currentSignal, currentTask, sleep, taskGroup, timeout, TimeoutError } = aio;

/** Rejects with the signal's reason, and never takes its listener back, like most calls written by hand. */
function withSignal(delay) {
  const signal = currentSignal();
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => reject(signal.reason));
    foreign(delay).then(resolve);
  });
}

const sideWaits = {
  "the loser of a race": () => Promise.race([Promise.resolve(), sleep(50)]),
  "a timeout that lost a race": () => Promise.race([Promise.resolve(), timeout(60, async () => await sleep(50))]),
  "a helper that nobody awaits": () => void (async () => await sleep(50))(),
  "a helper that catches everything": () => void sleep(50).catch(() => {}),
  "a helper that cleans up": () => void sleep(50).finally(() => foreign(0.5)),
  "a call with a signal": () => void withSignal(50),
  "a listener that a finished call left": () => withSignal(0),
  "a helper that asks isCancellation": () => void withSignal(50).catch(aio.isCancellation),
};
for (const [name, leave] of Object.entries(sideWaits)) {
  simTest(`never lost: ${name} cannot use a cancellation up`, async () => {
    const work = async () => {
      await leave();
      await foreign(2);
      await sleep(5);
    };
    assert.deepEqual(await cancelAfter(1, work), ["cancelled", 2]);
    assert.deepEqual(await cancelAfter(1, () => timeout(60, work)), ["cancelled", 2]);
    const overran = async () => void (await leave(), await foreign(2));
    await assert.rejects(timeout(1, overran), TimeoutError);
  });

  simTest(`never lost: ${name}, with the main line resumed in the same tick`, async ({ loop }) => {
    for (const resumeFirst of [true, false]) {
      const gate = deferred();
      const task = createTask(async () => (await leave(), await gate.promise, await sleep(5)));
      await sleep(1);
      const began = loop.time();
      if (resumeFirst) gate.resolve();
      task.cancel();
      gate.resolve();
      await aio.wait([task]);
      assert.deepEqual([task.cancelled(), loop.time()], [true, began]);
    }
  });
}

simTest("never lost: a wait that only another task awaits is no main line of its maker", async () => {
  let prefetched;
  const same = async (makes) => {
    if (makes) prefetched = (async () => await sleep(50))();
    await (makes ? foreign(2) : prefetched.catch(() => {}));
    await sleep(5);
  };
  const [maker, user] = [true, false].map((makes) => createTask(() => timeout(60, () => same(makes))));
  await sleep(1);
  maker.cancel();
  await aio.wait([maker, user]);
  assert.deepEqual([maker.cancelled(), user.cancelled()], [true, false]);
});

simTest("never lost: a block that is still cleaning up when it loses a race has delivered nothing", async () => {
  const work = async () => {
    await Promise.race([foreign(2), timeout(60, () => sleep(50).finally(() => sleep(3)))]);
    await sleep(50);
  };
  assert.deepEqual(await cancelAfter(1, work), ["cancelled", 2]);
  await sleep(5);
});

simTest("never lost: a wrong guess is put right after ten seconds, or when the scope ends", async () => {
  const work = (delay) => async () => {
    const released = deferred();
    void sleep(50).finally(released.resolve);
    await released.promise;
    await sleep(delay);
  };
  assert.deepEqual(await cancelAfter(1, work(Infinity)), ["cancelled", 11]);
  assert.deepEqual(await cancelAfter(1, work(2)), ["cancelled", 3]);
});

simTest("never lost: the next job of a queue is not mistaken for the cleanup of the last", async () => {
  const limit = pLimit(1);
  const job = async () => await sleep(50);
  const work = async () => (void limit(job), await limit(job));
  assert.deepEqual(await cancelAfter(1, work), ["cancelled", 1]);
});

simTest("never lost: a wait whose rejection goes nowhere, or into Promise.any, has delivered nothing", async () => {
  const shapes = [
    () => new Promise((resolve) => (sleep(50).then(resolve), foreign(2).then(resolve))),
    () => Promise.any([foreign(2), sleep(50)]),
  ];
  for (const shape of shapes) {
    assert.deepEqual(await cancelAfter(1, async () => (await shape(), await sleep(50))), ["cancelled", 2]);
    await assert.rejects(timeout(1, shape), TimeoutError);
  }
});

simTest("never lost: nor is another call of the function that was cancelled", async () => {
  const sync = async (delay) => void (await foreign(delay), await sleep(50));
  const work = async () => (void sync(0), await pLimit(1)(() => sync(2)));
  assert.deepEqual(await cancelAfter(1, work), ["cancelled", 2]);
});

simTest("never lost: looking at the signal's reason is not taking the cancellation", async () => {
  const work = async () => {
    const signal = currentSignal();
    await foreign(2);
    assert.ok(signal.reason instanceof aio.CancelledError);
  };
  await assert.rejects(timeout(1, work), TimeoutError);
});

simTest(
  "a poller that is chained by callbacks does not spin for ever while the main line's cancellation is pending",
  async () => {
    let polling = true;
    const poll = () => polling && void sleep(1).then(poll, poll);
    assert.deepEqual(await cancelAfter(1.5, async () => (poll(), await foreign(4))), ["cancelled", 4]);
    polling = false;
  },
);

simTest("a generator that is asked for its call site is still refused its call", async () => {
  const task = createTask(function* () {
    yield* timeout(null, function* (control) {
      yield* aio.uncancellable(sleep(2));
      control.reschedule(0);
      yield* cancellable(assert.fail);
    });
  });
  await sleep(1);
  task.cancel();
  await assert.rejects(task, aio.CancelledError);
});

simTest("prompt: a call that need not wait throws, and has no effect", async () => {
  const [lock, queue, done, event] = [new aio.Lock(), new aio.Queue(), new aio.Future(), new aio.Event()];
  done.setResult();
  event.set();
  const calls = [
    () => lock.acquire(),
    () => lock.hold(assert.fail),
    () => queue.put(1),
    () => done,
    () => event.wait(),
    () => new aio.Condition().waitFor(assert.fail),
    () => aio.startServer(assert.fail, { host: "127.0.0.1", port: 0 }),
    () => aio.runProcess("no such program"),
    () => timeout(1, assert.fail),
    () => taskGroup(assert.fail),
    () => cancellable(assert.fail),
    () => aio.mapConcurrent([1], assert.fail, { limit: 1 }),
  ];
  for (const call of calls) {
    let passed = false;
    const asyncWork = async () => (await foreign(2), await call(), (passed = true));
    function* generatorWork() {
      yield* aio.uncancellable(sleep(2));
      yield* call();
      passed = true;
    }
    for (const work of [asyncWork, generatorWork]) assert.deepEqual(await cancelAfter(1, work), ["cancelled", 2]);
    assert.equal(passed, false, String(call));
  }
  assert.deepEqual([lock.locked(), queue.qsize()], [false, 0]);
});

simTest("prompt: it is passed on to a task that is awaited only afterwards", async () => {
  for (const waitOn of [(task) => task, (task) => aio.waitFor(task, 60)]) {
    const child = createTask(sleep(50));
    assert.deepEqual(await cancelAfter(1, async () => (await foreign(2), await waitOn(child))), ["cancelled", 2]);
    await aio.wait([child]);
    assert.ok(child.cancelled());
  }
});

simTest("prompt: a task that cancels itself goes on until it has to wait", async () => {
  const queue = new aio.Queue();
  await thrownBy(createTask(async () => (currentTask().cancel(), await queue.put(1), await sleep(0), queue.put(2))));
  assert.equal(queue.qsize(), 1);
});

simTest("prompt: a timeout never takes a cancellation from before it for its own", async () => {
  const slowCleanUp = () => timeout(1, () => sleep(9).finally(() => sleep(5))).catch((error) => error.name);
  assert.deepEqual(
    await cancelAfter(
      1,
      async () =>
        void (await foreign(2), assert.equal(await slowCleanUp(), "CancelledError"), currentTask().uncancel()),
    ),
    [undefined, 2],
  );
});

const deliveries = {
  "nested functions": async () => await (async () => sleep(50))(),
  "then and finally": () =>
    sleep(50)
      .then(() => {})
      .finally(() => {}),
  "Promise.all": () => Promise.all([foreign(50), sleep(50), timeout(60, () => foreign(3))]),
  "Promise.any": () => Promise.any([sleep(50), sleep(50)]),
  "a live Promise.race": () => Promise.race([foreign(50), sleep(50)]),
  "for await": async () => {
    async function* source() {
      yield await sleep(50);
    }
    for await (const item of source()) assert.fail(item);
  },
  "p-limit": () => pLimit(1)(() => sleep(50)),
  "a promise settled by hand": () => new Promise((_, reject) => void sleep(50).catch((error) => reject(error))),
  "a signal": () => withSignal(50),
  "a signal from outside a timeout": () => {
    const signal = currentSignal();
    return timeout(60, () => new Promise((_, reject) => (signal.onabort = () => reject(signal.reason))));
  },
};
for (const [name, call] of Object.entries(deliveries)) {
  simTest(`once: finally may wait after ${name}`, async () => {
    const work = async () => {
      try {
        await call();
      } finally {
        await sleep(2);
        await timeout(5, sleep(2));
        assert.equal(currentSignal().aborted, false);
      }
    };
    assert.deepEqual(await cancelAfter(1, work), ["cancelled", 5]);
  });
}

simTest("once: finally may wait after a call that was given a signal which had already aborted", async () => {
  const work = async () => {
    await foreign(2);
    try {
      await withSignal(50);
    } finally {
      await sleep(1);
    }
  };
  assert.deepEqual(await cancelAfter(1, work), ["cancelled", 3]);
});

simTest(
  "once: a side line is cancelled only once, and may clean up while the main line's cancellation is pending",
  async () => {
    let thrown = 0;
    async function stubborn() {
      for (let round = 0; round < 3; round++) await sleep(2).catch(() => thrown++);
    }
    assert.deepEqual(await cancelAfter(1, async () => (void stubborn(), await foreign(8))), ["cancelled", 8]);
    assert.equal(thrown, 1);
  },
);

simTest("once: the blocks in a side line's cleanup are spared with it", async () => {
  let cleaned = false;
  async function side() {
    try {
      await sleep(50);
    } finally {
      await new aio.Lock().hold(async () => void (await foreign(1), await sleep(1)));
      cleaned = await timeout(5, async () => await sleep(1, true));
    }
  }
  assert.deepEqual(
    [await cancelAfter(1, async () => (void side(), await foreign(8))), cleaned],
    [["cancelled", 8], true],
  );
});

simTest("once: async functions that were compiled to generators clean up too", async () => {
  const source = `const inner = async () => { await sleep(50); };
    return async () => { try { await inner(); } finally { await sleep(1); await sleep(1); } };`;
  const work = new Function("sleep", ts.transpile(source, { target: ts.ScriptTarget.ES2016 }))(sleep);
  assert.deepEqual(await cancelAfter(1, work), ["cancelled", 3]);
});

test("once: an engine with no async stack traces falls back on the plain rule", async () => {
  const program = `const task = aio.createTask(async () => {
      try { await aio.sleep(60); } finally { await aio.sleep(0); console.log("cleaned"); }
    });
    await aio.sleep(0);
    task.cancel();
    await aio.wait([task]);`;
  for (const flag of ["--no-async-stack-traces", "--frozen-intrinsics"]) {
    assert.equal((await script(program, { flags: [flag] }).ended).stdout, "cleaned\n", flag);
  }
});

simTest("nobody else's: a task that shares a cancelled promise fails, and so does its group", async () => {
  for (const share of [(memo) => memo, cancellable, (memo) => timeout(60, () => memo)]) {
    let memo;
    const token = () => (memo ??= (async () => await sleep(5))());
    const first = createTask(() => timeout(1, token), { name: "first" });
    await sleep(0);
    const { errors } = await thrownBy(
      taskGroup((group) => void group.createTask(async () => await share(token()), { name: "second" })),
    );
    assert.ok(errors[0] instanceof aio.RuntimeError && errors[0].cause instanceof aio.CancelledError);
    assert.match(errors[0].message, /"second" was not cancelled.*a timeout in Task "first".*detached\(\)/);
    await assert.rejects(first, TimeoutError);
  }
});

simTest("nobody else's: nor is the cancellation of a task's own earlier timeout", async () => {
  const task = createTask(async () => {
    let memo;
    await thrownBy(timeout(1, () => (memo = (async () => await sleep(5))())));
    await memo;
  });
  await assert.rejects(task, /was not cancelled/);
});

simTest("nobody else's: asking a cancelled task for its result still cancels, as in CPython", async () => {
  const victim = createTask(async () => await sleep(5));
  const askers = [
    async () => await victim,
    async () => (await aio.wait([victim]), victim.result()),
    async () => await aio.shield(aio.gather([victim])),
    async () => Promise.reject((await aio.gather([victim], { returnExceptions: true }))[0]),
    async () => Promise.reject(new aio.CancelledError()),
  ].map((work) => createTask(work));
  await sleep(1);
  victim.cancel();
  await aio.wait(askers);
  assert.deepEqual(
    askers.map((task) => task.cancelled()),
    askers.map(() => true),
  );
});

simTest("nobody else's: a promise that a group's body gave to its children is cancelled with the group", async () => {
  const shared = () =>
    taskGroup((group) => {
      const promise = (async () => await sleep(5))();
      group.createTask(() => promise);
    });
  await assert.rejects(timeout(1, shared), TimeoutError);
});

simTest("a group whose body is on a foreign promise adds no error to its child's", async () => {
  const { errors } = await thrownBy(
    taskGroup(async (group) => {
      group.createTask(() => Promise.reject(new Error("child")));
      for (;;) (await foreign(1), group.createTask(assert.fail));
    }),
  );
  assert.deepEqual(errors.map(String), ["Error: child"]);
});

test("random programs lose nothing, and with exact forms the main line is never late or doubled", async () => {
  const runs = Number(process.env.RUNS ?? (process.env.TEST_FULL ? 6000 : 3000));
  const found = await census(runs);
  const known = /^(late|doubled), (any forms|requests)|^doubled aside|^dropped by Promise.race/;
  const unknown = Object.entries(found).filter(([kind]) => !known.test(kind));
  assert.deepEqual(unknown, []);
  assert.ok(found["doubled, any forms"].count > 0, "the referee sees faults");
  const total = Object.values(found).reduce((sum, { count }) => sum + count, 0);
  assert.ok(total < 0.01 * runs, JSON.stringify(found, null, 1));
});
