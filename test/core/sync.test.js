import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { recordTrace } from "asyncio-ts/inspect";
import { explore } from "asyncio-ts/testing";
import { simTest, thrownBy } from "../support/harness.js";
import { scratchFolder } from "../support/programs.js";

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

simTest("a reset or an abort turns away the parties that have not left yet", async () => {
  for (const method of ["reset", "abort"]) {
    const barrier = new Barrier(2);
    const first = createTask(barrier.wait());
    await sleep(0);
    assert.equal(await barrier.wait(), 1);
    barrier[method]();
    await assert.rejects(first, BrokenBarrierError);
  }
});

simTest("a reset by the last party out spares those that are back for the next round", async () => {
  const barrier = new Barrier(4);
  const seen = [];
  async function party() {
    await barrier.wait();
    if (seen.push(barrier.nWaiting) === barrier.parties) barrier.reset();
    return await barrier.wait();
  }
  assert.deepEqual((await gather([party, party, party, party])).toSorted(), [0, 1, 2, 3]);
  assert.deepEqual(seen, [0, 0, 0, 0]);
});

simTest("a crowd passes a barrier in order of arrival, without all being woken each round", async () => {
  const barrier = new Barrier(3);
  const passed = [];
  const tasks = Array.from({ length: 900 }, (_, id) => createTask(async () => passed.push([id, await barrier.wait()])));
  const path = `${scratchFolder()}/trace.json`;
  const trace = recordTrace(path);
  await gather(tasks);
  trace.stop();
  const steps = JSON.parse(readFileSync(path, "utf8")).traceEvents.filter((event) => event.ph === "X").length;
  assert.ok(passed.every(([id, place], index) => place === id % 3 && Math.floor(id / 3) === Math.floor(index / 3)));
  assert.ok(steps < 30 * tasks.length, `${steps} steps`);
});

test("under random cancellation a crowd at a barrier never stalls, and an abort reaches all of it", () =>
  explore(
    async ({ random }) => {
      const barrier = new Barrier(2 + Math.floor(random() * 3));
      const tasks = Array.from({ length: 200 }, () => createTask(barrier.wait()));
      for (let turn = 0; turn < 6; turn++) {
        await sleep(0);
        const from = Math.floor(random() * 100);
        for (const task of tasks.slice(from, from + Math.floor(random() * 60))) task.cancel();
      }
      await sleep(1);
      assert.equal(tasks.filter((task) => !task.done()).length, barrier.nWaiting);
      assert.ok(barrier.nWaiting < barrier.parties);

      const late = gather([...tasks, ...tasks.map(() => barrier.wait())], { returnExceptions: true });
      await sleep(0);
      barrier.abort();
      assert.ok((await late).filter((outcome) => outcome instanceof BrokenBarrierError).length > 190);
    },
    { runs: 30 },
  ));

simTest("a cancellation keeps its message while a condition takes its lock again", async () => {
  const lock = new Lock();
  const condition = new Condition(lock);
  assert.equal(await condition.waitFor(() => "true without the lock"), "true without the lock");
  const waiter = createTask(condition.hold(condition.wait()));
  await sleep(1);
  await lock.hold(async () => {
    condition.notify();
    await sleep(1);
    waiter.cancel("why");
    await sleep(1);
    assert.deepEqual([waiter.done(), condition.locked()], [false, true]);
  });
  await assert.rejects(waiter, { name: "CancelledError", message: "why" });
  assert.equal(lock.locked(), false);
});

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
