import assert from "node:assert/strict";
import { test } from "node:test";
import { gather, Lock, Queue, Semaphore, sleep } from "asyncio-ts";
import { explore, simulate } from "asyncio-ts/testing";

/** Each call takes `depth` awaits of settled promises. */
function counter(depth) {
  let value = 0;
  const pause = async () => {
    for (let i = 0; i < depth; i++) await null;
  };
  const db = { get: async () => (await pause(), value), set: async (next) => (await pause(), (value = next)) };
  return { increment: async () => db.set((await db.get()) + 1), read: () => value };
}

const twice = (depth, around) => async () => {
  const { increment, read } = counter(depth);
  const lock = new Lock();
  const work = async () => (await sleep(1), around(increment, lock));
  await gather([work, work]);
  assert.equal(read(), 2);
};

for (const depth of [0, 1, 12]) {
  test(`a lost update against a mock of ${depth} awaits is found, and a lock mends it`, async () => {
    const racy = twice(depth, (increment) => increment());
    await simulate(racy);
    const { seed } = await explore(racy, { runs: 50 }).then(assert.fail, (error) => error);
    await assert.rejects(simulate(racy, { seed }), { actual: 1 });
    await explore(
      twice(depth, (increment, lock) => lock.hold(increment)),
      { runs: 200 },
    );
  });
}

test("so is one against a mock with no await at all, from the tasks' first steps", async () => {
  const work = async () => {
    let value = 0;
    const get = async () => value;
    const increment = async () => void (value = (await get()) + 1);
    await gather([increment, increment]);
    assert.equal(value, 2);
  };
  await assert.rejects(explore(work, { runs: 50 }), { actual: 1 });
});

test("a library call that need not wait is never a place to switch", async () => {
  const work = async () => {
    const [queue, semaphore, order] = [new Queue(), new Semaphore(9), []];
    const worker = (id) => async () => {
      if (id < "d") await sleep(1);
      for (let step = 0; step < 8; step++) {
        await queue.put(id);
        await semaphore.acquire();
        order.push(await queue.get());
        semaphore.release();
      }
    };
    await gather([..."abcde"].map(worker));
    assert.match(order.join(""), /^(?:(.)\1{7}){5}$/);
  };
  await explore(work, { runs: 300 });
});

test("the switches repeat with the seed, alone or beside other simulations", async () => {
  const trace = (seed) =>
    simulate(
      async () => {
        let order = "";
        const worker = (id) => async () => {
          for (let step = 0; step < 12; step++) {
            await (step % 4 === 0 ? sleep(1) : null);
            order += id;
          }
        };
        await gather(["a", "b", "c"].map(worker));
        return order;
      },
      { seed },
    );
  const seeds = [...Array(40).keys()];
  const alone = [];
  for (const seed of seeds) alone.push(await trace(seed));
  assert.deepEqual(await Promise.all(seeds.map(trace)), alone);
  assert.ok(alone.some((order) => /abab|baba/.test(order)));
});
