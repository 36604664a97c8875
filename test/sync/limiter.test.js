import assert from "node:assert/strict";
import { test } from "node:test";
import { CancelledError, createTask, Event, gather, Limiter, OverloadError, Semaphore, sleep } from "asyncio-ts";
import { taskGroup, timeout, TimeoutError, wait } from "asyncio-ts";
import { explore } from "asyncio-ts/testing";
import { published } from "../support/channels.js";
import { loopTest, simTest, thrownBy } from "../support/harness.js";

/** A Limiter of one, which is taken until `open()`. `order` has the names of those who got in after that. */
async function blocked(options) {
  const limiter = new Limiter(1, options);
  const gate = new Event();
  const tasks = [createTask(limiter.hold(() => gate.wait()))];
  const order = [];
  const enter = (name) => limiter.hold(() => void order.push(name));
  const start = async (work) => (tasks.push(createTask(work)), await sleep(0.001));
  await sleep(0);
  return {
    limiter,
    enter,
    start,
    tasks,
    /** Names in lower case have a deadline. */
    async join(names) {
      for (const name of names) await start(timeout(name === name.toLowerCase() ? 10 : null, enter(name)));
    },
    async open() {
      gate.set();
      await gather(tasks, { returnExceptions: true });
      assert.deepEqual([limiter.active, limiter.waiting], [0, 0]);
      return order.join("");
    },
  };
}

simTest("hold gives the body's result or error, in both styles, and frees its place", async () => {
  const limiter = new Limiter(2);
  assert.equal(await limiter.hold(async () => limiter.active), 1);
  const nested = function* () {
    return yield* limiter.hold(() => limiter.hold(() => sleep(1, limiter.active)));
  };
  assert.equal(await createTask(nested), 2);
  await assert.rejects(
    limiter.hold(() => Promise.reject(new SyntaxError())),
    SyntaxError,
  );
  assert.equal(limiter.active, 0);
});

for (const [names, stood, expected] of [
  ["abCd", 0.09, "abCd"],
  ["abcd", 0.1, "dcba"],
  ["ABCD", 0.1, "ABCD"],
  ["aBcd", 0.1, "dBca"],
  ["AbcDe", 0.1, "AecDb"],
]) {
  simTest(`${names}, after ${stood} s, go in as ${expected}`, async () => {
    const { join, open } = await blocked();
    await join(names);
    await sleep(stood);
    assert.equal(await open(), expected);
  });
}

simTest("it is first come, first served again once those who stood have gone", async () => {
  const { join, start, enter, open } = await blocked();
  await start(timeout(0.2, enter("x")));
  await sleep(0.19);
  await join("abc");
  await sleep(0.02);
  assert.equal(await open(), "abc");
});

simTest("the waiters of one request keep their order, and go in together", async () => {
  const { join, start, enter, open } = await blocked();
  await join("a");
  await start(
    timeout(10, () => gather([enter(1), sleep(0.01).then(() => enter(2)), sleep(0.03).then(() => enter(3))])),
  );
  await sleep(0.015);
  await join("b");
  await sleep(0.1);
  assert.equal(await open(), "123ba");
});

simTest("a request that has held it goes before newer ones", async () => {
  const limiter = new Limiter(1);
  const order = [];
  const use = (name, seconds) => limiter.hold(() => (order.push(name), sleep(seconds)));
  const request = (at, body) => async () => (await sleep(at), await timeout(10, body));
  await gather([
    request(0, async () => (await use("a", 0.01), await sleep(0.05), await use("a again", 0))),
    request(0.02, () => use("b", 0.5)),
    request(0.03, () => use("c", 0)),
    request(0.1, () => use("d", 0)),
  ]);
  assert.deepEqual(order, ["a", "b", "a again", "d", "c"]);
});

simTest("a waiter whose deadline is taken away does not starve", async () => {
  const { join, start, enter, open } = await blocked();
  let control;
  await start(timeout(10, (given) => ((control = given), enter("a"))));
  await join("bc");
  control.reschedule(null);
  await sleep(0.1);
  assert.equal(await open(), "acb");
});

for (const inChild of [false, true]) {
  loopTest(
    `a waiter${inChild ? " in a child task" : ""} is passed over before its deadline's timer has fired`,
    async () => {
      const limiter = new Limiter(1);
      const order = [];
      const enter = (name) => limiter.hold(() => void order.push(name));
      let control, late, other;
      await limiter.hold(async () => {
        const body = () => (inChild ? taskGroup((group) => void group.createTask(enter("late"))) : enter("late"));
        late = createTask(timeout(60, (given) => ((control = given), body())));
        while (limiter.waiting < 1) await sleep(0);
        other = createTask(enter("other"));
        while (limiter.waiting < 2) await sleep(0);
        control.reschedule(0);
      });
      assert.equal(control.expired(), false);
      await assert.rejects(late, TimeoutError);
      await other;
      assert.deepEqual([order, limiter.active], [["other"], 0]);
    },
  );
}

simTest("a caller whose deadline has passed does not get a free place either", async () => {
  const limiter = new Limiter(1, { maxWaiting: 0 });
  await assert.rejects(timeout(0, limiter.hold(assert.fail)), TimeoutError);
  assert.deepEqual([limiter.active, limiter.waiting], [0, 0]);
});

simTest("cleanup after a deadline gets in", async ({ loop }) => {
  const limiter = new Limiter(1);
  let cleanedAt;
  const work = function* () {
    try {
      yield* sleep(5);
    } finally {
      yield* limiter.hold(() => (cleanedAt = loop.time()));
    }
  };
  await assert.rejects(timeout(1, work), TimeoutError);
  assert.equal(cleanedAt, 1);
});

simTest("a late waiter whose cancellation waits for its own result gets in after all", async ({ loop }) => {
  const limiter = new Limiter(1);
  const holder = createTask(limiter.hold(() => sleep(2)));
  const body = (group) => new Promise((resolve) => group.createTask(limiter.hold(resolve)));
  await assert.rejects(timeout(1, taskGroup(body)), TimeoutError);
  assert.equal(loop.time(), 2.1);
  await holder;
});

simTest("past maxWaiting it throws OverloadError, and subscribers hear of each who goes without", async () => {
  const { limiter, start, tasks, enter, open } = await blocked({ maxWaiting: 2 });
  const messages = await published("waiter:rejected", async () => {
    await start(timeout(1, enter("a")));
    await start(enter("b"));
    const error = await thrownBy(enter("c"));
    assert.ok(error instanceof OverloadError);
    assert.match(String(error), /^OverloadError: .*1 active and 2 waiting/);
    await sleep(2);
    tasks.at(-1).cancel();
    assert.equal(limiter.waiting, 0);
    await start(enter("d"));
    assert.equal(await open(), "d");
  });
  assert.deepEqual(
    messages.map((message) => ({ ...message, waited: Math.round(message.waited) })),
    [
      { queue: "Limiter", reason: "full", waited: 0, waiting: 2 },
      { queue: "Limiter", reason: "timeout", waited: 1, waiting: 1 },
      { queue: "Limiter", reason: "cancel", waited: 2, waiting: 0 },
    ],
  );
});

simTest("a waiter that is cancelled just as it is chosen passes its place on", async () => {
  const limiter = new Limiter(1);
  let first, second;
  await limiter.hold(async () => {
    [first, second] = [createTask(limiter.hold(assert.fail)), createTask(limiter.hold(() => "in"))];
    await sleep(1);
  });
  first.cancel();
  await assert.rejects(first, CancelledError);
  assert.deepEqual([await second, limiter.active], ["in", 0]);
});

const isFailure = (error) => error instanceof TimeoutError || error instanceof OverloadError;

test("under random deadlines and cancellations it is never over its size, and loses no place", async () => {
  await explore(
    async ({ random }) => {
      const pick = (...choices) => choices[Math.floor(random() * choices.length)];
      const size = pick(1, 2, 5);
      const limiter = new Limiter(size, { maxWaiting: pick(0, 5, null, null) });
      let inside = 0;
      let fault;
      function* body() {
        if (++inside > size || limiter.active > size) fault = "over its size";
        try {
          yield* sleep(pick(0, 0.05, 0.1));
        } finally {
          inside--;
        }
      }
      const use = () => timeout(pick(null, null, 0.05, 0.2), limiter.hold(body));
      const inChild = () => use().catch((error) => (isFailure(error) ? undefined : Promise.reject(error)));
      const request = async () => {
        await sleep(pick(0, 0.05, 0.1, 0.3));
        await timeout(
          pick(null, 0, 0.1, 0.25, 1),
          pick(
            use,
            async () => (await use(), await use()),
            () => gather([inChild, inChild]),
          ),
        );
      };
      const tasks = Array.from({ length: 30 }, () => createTask(request));
      for (let round = 0; round < 15; round++) {
        await sleep(pick(0, 0, 0.05));
        pick(...tasks).cancel();
      }
      for (const outcome of await gather(tasks, { returnExceptions: true })) {
        if (outcome instanceof Error && !isFailure(outcome) && !(outcome instanceof CancelledError)) throw outcome;
      }
      await sleep(100);
      assert.deepEqual([fault, inside, limiter.active, limiter.waiting], [undefined, 0, 0, 0]);
    },
    { runs: 100 },
  );
});

test("bad arguments are named", async () => {
  assert.throws(() => new Limiter(), /TypeError: a Limiter's size must be a number, not undefined/);
  assert.throws(() => new Limiter(0), /RangeError: a Limiter's size must be a whole number, 1 or more/);
  assert.throws(() => new Limiter(1, { maxWaiting: -1 }), /RangeError: a Limiter's maxWaiting .* 0 or more/);
  assert.throws(() => new Limiter(1, 100), /TypeError: .*as in \{ maxWaiting: 100 \}/);
  await assert.rejects(new Limiter(Infinity).hold(Promise.resolve()), /hold\(\) cannot take a promise/);
});

simTest("a Semaphore counts those who wait, and not those who have been given a permit", async () => {
  const semaphore = new Semaphore(0);
  const tasks = [1, 2, 3].map(() => createTask(semaphore.acquire()));
  await sleep(0);
  assert.equal(semaphore.waiting, 3);
  semaphore.release();
  assert.equal(semaphore.waiting, 2);
  for (const task of tasks.slice(0, 2)) task.cancel();
  assert.equal(semaphore.waiting, 1);
  await wait(tasks);
  assert.equal(semaphore.waiting, 0);
});
