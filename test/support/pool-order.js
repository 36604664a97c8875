// What every instrumented pool does with its waiters.
import assert from "node:assert/strict";
import { AsyncResource } from "node:async_hooks";
import { setImmediate } from "node:timers/promises";
import { createTask, Event, sleep, taskGroup, timeout, TimeoutError, wait } from "asyncio-ts";
import { deferred } from "./cancellation.js";
import { published } from "./channels.js";
import { thrownBy, until } from "./harness.js";

const outside = AsyncResource.bind((callback) => callback());

/** Takes the one connection of `pool` until `open()`, which gives the order in which the waiters were then served. */
export async function blocked(pool) {
  const [taken, gate] = [new Event(), new Event()];
  const holder = createTask(() => pool.transaction(async () => (taken.set(), await gate.wait())));
  const [tasks, order] = [[], []];
  const query = async (name) => (await pool.run("SELECT 1"), order.push(name));
  const start = async (work) => void (tasks.push(createTask(work)), await sleep(0), await setImmediate());
  await taken.wait();
  return {
    tasks,
    query,
    start,
    /** Names in lower case have a deadline. */
    async join(names, use = query) {
      for (const name of names) await start(timeout(name === name.toLowerCase() ? 30 : null, () => use(name)));
    },
    async open() {
      gate.set();
      await holder;
      if (tasks.length > 0) await wait(tasks);
      return order.join("");
    },
    order,
  };
}

/**
 * The second waiter's deadline has passed. It is in a group, which cancels it only when the body has ended: after `end()`,
 * or else after the waiter's own INSERT.
 */
async function blockedWithLateWaiter(pool, others) {
  const state = await blocked(pool);
  const { promise, resolve: end } = deferred();
  const insert = async () => (await pool.run(`INSERT INTO ${pool.table} (id) VALUES (1)`), end());
  let control;
  await state.join("A");
  await state.start(
    timeout(30, (given) => ((control = given), taskGroup((group) => (group.createTask(insert), promise)))),
  );
  await state.start(sleep(0));
  await state.join(others);
  control.reschedule(0);
  return { ...state, end };
}

/**
 * `it(name, body)` defines a test, and gives `body` a pool of one connection, with `run(text)`, `transaction(body)`,
 * `rows()` in its `table`, and perhaps `waiting()`. `queue` is its name on the diagnostics channel.
 */
export function poolOrderTests(it, queue) {
  it("after 100 ms the newest go first, and those with no deadline keep their turn", async (pool) => {
    const { join, open } = await blocked(pool);
    await join("AbCdef");
    await sleep(0.1);
    if (pool.waiting) assert.equal(pool.waiting(), 6);
    assert.equal(await open(), "AfCedb");
  });

  it("so do transactions", async (pool) => {
    const { join, open, order } = await blocked(pool);
    await join("Abcd", (name) => pool.transaction(async () => void order.push(name)));
    await sleep(0.1);
    assert.equal(await open(), "Adcb");
  });

  it("callers outside any scope keep their order", async (pool) => {
    const { join, query, open } = await blocked(pool);
    await join("A");
    const calls = [];
    for (const name of "BCD") {
      calls.push(outside(() => query(name)));
      await setImmediate();
    }
    await sleep(0.1);
    const opening = open();
    await Promise.all(calls);
    await opening;
    assert.equal(await open(), "ABCD");
  });

  it("a request that has had a connection goes before newer ones", async (pool) => {
    const [served, again] = [new Event(), new Event()];
    const attempt = (body) => timeout(20, body);
    const request = createTask(
      timeout(30, async () => {
        await attempt(() => pool.run("SELECT 1"));
        served.set();
        await again.wait();
        await attempt(() => query("r"));
      }),
    );
    await served.wait();
    const { join, query, start, open } = await blocked(pool);
    await join("Ab");
    await start(async () => again.set());
    await start(() => wait([request]));
    await join("cd");
    await sleep(0.1);
    assert.equal(await open(), "Ardcb");
  });

  for (const others of ["", "B"]) {
    it(`a waiter whose cancellation is on its way sends nothing, with ${others.length} behind it`, async (pool) => {
      const { query, tasks, open, end } = await blockedWithLateWaiter(pool, others);
      const began = performance.now();
      const opening = open();
      await tasks[0];
      end();
      await wait([tasks[1]]);
      const wasInTime = performance.now() - began < 100;
      await opening;
      await query("C");
      assert.equal(await open(), `A${others}C`);
      assert.ok(tasks[1].exception() instanceof TimeoutError);
      if (wasInTime) assert.equal(await pool.rows(), 0);
    });
  }

  it("such a waiter is served after all if its cancellation waits for it", async (pool) => {
    const { tasks, open } = await blockedWithLateWaiter(pool, "");
    await open();
    assert.ok(tasks[1].exception() instanceof TimeoutError);
    assert.equal(await pool.rows(), 1);
  });

  it("waiters that expire together all leave, and subscribers hear of each once", async (pool) => {
    const { join, open } = await blocked(pool);
    await join("A");
    const controls = [];
    const body = (control) => (controls.push(control), pool.run("SELECT 1"));
    let calls;
    const waiters = await published("waiter:rejected", async () => {
      calls = await published("call:cancelled", async () => {
        const tasks = Array.from({ length: 200 }, () => createTask(() => thrownBy(timeout(null, body))));
        await until(() => controls.length === 200);
        await setImmediate();
        for (const control of controls) control.reschedule(0);
        for (const task of tasks) assert.ok((await task) instanceof TimeoutError);
      });
    });
    assert.deepEqual(
      waiters.map(({ waited, ...rest }) => ({ ...rest, waited: waited > 0 })),
      controls.map((_, index) => ({ queue, reason: "timeout", waited: true, waiting: waiters[0].waiting - index })),
    );
    assert.deepEqual(
      calls.map(({ outcome, reason }) => `${outcome} ${reason}`),
      controls.map(() => "stopped timeout"),
    );
    if (pool.waiting) assert.equal(pool.waiting(), 1);
    assert.equal(await open(), "A");
  });
}
