import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { explore } from "asyncio-ts/testing";
import { simTest } from "../support/harness.js";

const { Barrier, BoundedSemaphore, Condition, createTask, gather, Lock, Semaphore, sleep, timeout, wait } = aio;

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

simTest("a semaphore with permits to spare is locked until those ahead have run", async () => {
  const semaphore = new Semaphore(0);
  const order = [];
  const early = createTask(async () => (await semaphore.acquire(), order.push("early")));
  await sleep(0);
  for (let i = 0; i < 3; i++) semaphore.release();
  assert.ok(semaphore.locked());
  await semaphore.acquire();
  assert.deepEqual([order, early.done(), semaphore.locked()], [["early"], true, false]);
});
