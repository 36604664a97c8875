import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  createTask,
  gather,
  LifoQueue,
  PriorityQueue,
  Queue,
  QueueEmpty,
  QueueFull,
  QueueShutDown,
  sleep,
  wait,
} from "asyncio-ts";
import { explore } from "asyncio-ts/testing";
import { simTest } from "../support/harness.js";

test("each kind of queue gives items in its order", () => {
  const kinds = [
    [() => new Queue(), (model) => model.shift()],
    [() => new LifoQueue(), (model) => model.pop()],
    [() => new PriorityQueue(), (model) => model.sort((a, b) => a[0] - b[0]).shift()],
    [
      () => new PriorityQueue(0, { compare: (a, b) => b[0] - a[0] }),
      (model) => model.sort((a, b) => b[0] - a[0]).shift(),
    ],
  ];
  const operations = fc.array(fc.option(fc.nat(12), { freq: 3 }), { maxLength: 200, size: "max" });
  for (const [make, takeFrom] of kinds) {
    const property = fc.property(operations, (plan) => {
      const [queue, model] = [make(), []];
      for (const priority of [...plan, ...plan.map(() => null)]) {
        if (priority !== null) queue.putNowait(model[model.push([priority, {}]) - 1]);
        else if (model.length > 0) assert.equal(queue.getNowait(), takeFrom(model));
        assert.equal(queue.qsize(), model.length);
      }
    });
    fc.assert(property, { seed: 2, numRuns: 60 });
  }
});

test("an item that cannot be ordered is refused, and nothing is lost", () => {
  const queue = new PriorityQueue();
  for (const item of [10, 9, 100]) queue.putNowait(item);
  assert.throws(() => queue.putNowait({}), /compare option/);
  assert.deepEqual([queue.getNowait(), queue.getNowait(), queue.getNowait(), queue.empty()], [9, 10, 100, true]);
});

simTest("a full queue holds its putters back, in order", async () => {
  const queue = new Queue(1);
  assert.throws(() => queue.getNowait(), QueueEmpty);
  const putting = gather([undefined, 2, 3].map((item) => queue.put(item)));
  await sleep(1);
  assert.deepEqual([queue.full(), queue.qsize(), queue.maxSize], [true, 1, 1]);
  assert.throws(() => queue.putNowait(4), QueueFull);
  assert.deepEqual([await queue.get(), await queue.get(), await queue.get()], [undefined, 2, 3]);
  await putting;
});

simTest("join waits for every taskDone", async ({ loop }) => {
  const queue = new Queue();
  await queue.join();
  for (const delay of [1, 2]) queue.putNowait(delay);
  const worker = createTask(async () => {
    for await (const delay of queue) (await sleep(delay), queue.taskDone());
  });
  await queue.join();
  assert.equal(loop.time(), 3);
  assert.throws(() => queue.taskDone(), RangeError);
  queue.shutdown();
  await worker;
});

simTest("shutdown refuses puts, and lets what is left be taken unless it is immediate", async () => {
  const queue = new Queue(1);
  queue.putNowait("left");
  const putter = createTask(queue.put("blocked"));
  await sleep(0);
  queue.shutdown();
  await assert.rejects(putter, QueueShutDown);
  assert.equal(await queue.get(), "left");
  await assert.rejects(queue.get(), QueueShutDown);

  const dropped = new LifoQueue();
  dropped.putNowait(1);
  const joining = createTask(dropped.join());
  await sleep(0);
  dropped.shutdown({ immediate: true });
  await joining;
  assert.throws(() => dropped.getNowait(), QueueShutDown);
});

test("under random cancellation no item is lost or doubled, and no waiter is stranded", () =>
  explore(
    async ({ random }) => {
      const queue = new Queue(2);
      const [put, got] = [[], []];
      const pause = () => sleep(Math.floor(random() * 1.5));
      const putters = Array.from({ length: 20 }, (_, n) =>
        createTask(async () => (await pause(), await queue.put(n), put.push(n))),
      );
      const getters = Array.from({ length: 35 }, () =>
        createTask(async () => (await pause(), got.push(await queue.get()))),
      );
      for (let i = 0; i < 15; i++) (await pause(), [...putters, ...getters][Math.floor(random() * 55)].cancel());
      await wait(putters);
      await sleep(5);
      assert.deepEqual(got.sort(), put.sort());
    },
    { runs: 60 },
  ));
