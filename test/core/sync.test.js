import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { explore } from "asyncio-ts/testing";
import { simTest, thrownBy } from "../support/harness.js";

const {
  Barrier,
  BoundedSemaphore,
  BrokenBarrierError,
  Condition,
  createTask,
  Event,
  gather,
  Lock,
  Semaphore,
  sleep,
  timeout,
  wait,
} = aio;

for (const make of [() => new Lock(), () => new Semaphore(), () => new Condition()]) {
  const { name } = make().constructor;

  simTest(`${name} is fair, even to a holder that comes straight back`, async () => {
    const lock = make();
    const order = [];
    const user = (id) => async () => {
      for (let i = 0; i < 2; i++) await lock.hold(async () => (order.push(id), await sleep(1)));
    };
    await gather([user("a"), user("b"), user("c")]);
    assert.equal(order.join(""), "abcabc");
  });

  simTest(`${name} goes to the next waiter when the chosen one is cancelled`, async () => {
    const lock = make();
    const held = await lock.acquire();
    const [chosen, next] = [createTask(lock.acquire()), createTask(lock.hold(() => "mine"))];
    await sleep(0);
    held[Symbol.dispose]();
    held[Symbol.dispose]();
    chosen.cancel();
    assert.deepEqual([await next, chosen.cancelled(), lock.locked()], ["mine", true, false]);
    await assert.rejects(
      lock.hold(() => Promise.reject(new Error("inside"))),
      /inside/,
    );
    assert.equal(lock.locked(), false);
  });
}

simTest("misuse is an error", async () => {
  assert.throws(() => new Lock().release(), aio.RuntimeError);
  assert.throws(() => new BoundedSemaphore(2).release(), RangeError);
  assert.throws(() => new Semaphore(-1), RangeError);
  assert.throws(() => new Barrier(0), RangeError);
  assert.throws(() => new Condition().notify(), /without its lock/);
  await assert.rejects(new Condition().wait(), /without its lock/);
});

test("under random cancellation a semaphore never exceeds or loses its permits", () =>
  explore(
    async ({ random }) => {
      const semaphore = new BoundedSemaphore(3);
      let inside = 0;
      const hold = () =>
        semaphore.hold(async () => {
          assert.ok(++inside <= 3);
          await sleep(Math.floor(random() * 2)).finally(() => inside--);
        });
      const tasks = Array.from({ length: 25 }, () => createTask(hold));
      for (let i = 0; i < 15; i++) (await sleep(Math.floor(random() * 1.3)), tasks[Math.floor(random() * 25)].cancel());
      await wait(tasks);
      for (const task of tasks) if (!task.cancelled()) task.result();
      for (let i = 0; i < 3; i++) await timeout(1, semaphore.acquire());
      assert.ok(semaphore.locked());
    },
    { runs: 60 },
  ));

simTest("an event wakes all its waiters, even if it is cleared at once", async () => {
  const event = new Event();
  const waiting = gather([event.wait(), event.wait()]);
  await sleep(0);
  event.set();
  assert.ok(event.isSet() && (await event.wait()));
  event.clear();
  assert.deepEqual(await waiting, [true, true]);
  await assert.rejects(timeout(1, event.wait()), aio.TimeoutError);
});

simTest("a condition notifies in order, and passes on a notification whose waiter is cancelled", async () => {
  const condition = new Condition(new Lock());
  const woken = [];
  const tasks = [0, 1, 2, 3].map((id) =>
    createTask(condition.hold(async () => (await condition.wait(), woken.push(id)))),
  );
  await sleep(1);
  await condition.hold(() => (condition.notify(2), tasks[0].cancel()));
  await sleep(1);
  assert.deepEqual(woken, [1, 2]);
  await condition.hold(() => condition.notifyAll());
  await wait(tasks);
  assert.deepEqual(woken, [1, 2, 3]);
});

simTest("a cancelled condition wait has the lock again before it throws", async ({ loop }) => {
  const condition = new Condition();
  let items = 0;
  const task = createTask(condition.hold(() => condition.waitFor(() => items)));
  await sleep(0);
  await condition.hold(
    async () => (task.cancel(), await sleep(1), task.cancel(), await sleep(1), assert.ok(!task.done())),
  );
  await thrownBy(task);
  loop.callLater(1, () => condition.hold(() => ((items = 5), condition.notify())).then());
  assert.equal(await condition.hold(() => condition.waitFor(() => items)), 5);
});

simTest("a barrier gives distinct places, round after round, though a party leaves", async () => {
  const barrier = new Barrier(3);
  const [leaver, stayer] = [createTask(barrier.wait()), createTask(barrier.wait())];
  await sleep(0);
  leaver.cancel();
  assert.equal(barrier.nWaiting, 1);
  assert.deepEqual(await gather([stayer, ...Array.from({ length: 5 }, () => barrier.wait())]), [0, 1, 2, 0, 1, 2]);
});

simTest("abort breaks a barrier until reset", async () => {
  const barrier = new Barrier(2);
  for (const method of ["reset", "abort"]) {
    const waiter = createTask(barrier.wait());
    await sleep(0);
    await barrier[method]();
    await assert.rejects(waiter, BrokenBarrierError);
    assert.equal(barrier.broken, method === "abort");
  }
  await assert.rejects(barrier.wait(), BrokenBarrierError);
  barrier.reset();
  assert.deepEqual(await gather([barrier.wait(), barrier.wait()]), [0, 1]);
});

simTest("parties that a barrier has let go are not turned away by a reset", async () => {
  const barrier = new Barrier(2);
  const first = createTask(barrier.wait());
  await sleep(0);
  assert.equal(await barrier.wait(), 1);
  barrier.abort();
  assert.equal(await first, 0);
});
