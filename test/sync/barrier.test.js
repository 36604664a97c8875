import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Barrier, BrokenBarrierError, createTask, gather, sleep } from "asyncio-ts";
import { recordTrace } from "asyncio-ts/inspect";
import { explore } from "asyncio-ts/testing";
import { simTest } from "../support/harness.js";
import { scratchFolder } from "../support/programs.js";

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
