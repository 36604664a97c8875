import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import fc from "fast-check";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { simTest, thrownBy } from "../support/harness.js";
import { script } from "../support/programs.js";

const { cancellable, createTask, Event, getRunningLoop, Lock, race, sleep, taskGroup, timeout, TimeoutError, wait } =
  aio;

// CPython has one wait a task, so its traces say nothing of Promise.all. Here a model of the clock stands in for it.
const { program } = fc.letrec((tie) => {
  const some = fc.array(tie("program"), { minLength: 1, maxLength: 3 });
  return {
    program: fc.oneof(
      { maxDepth: 5, depthSize: "large" },
      fc.tuple(fc.constant("sleep"), fc.nat(4)),
      fc.tuple(fc.constantFrom("sequence", "all", "group", "race"), some),
      fc.tuple(fc.constant("timeout"), tie("program"), fc.nat(6)),
      fc.tuple(fc.constantFrom("generator", "hold", "cancellable"), tie("program")),
    ),
  };
});

/** Under seed 4 this hands back from the watchdog just as a Promise.all begins. */
const TIGHT_CASE = JSON.parse(
  '["race",[["sleep",0],["generator",["timeout",["race",[["all",[["sleep",0],["sleep",1]]]]],0]],["race",[["timeout",["cancellable",["sleep",0]],0],["sleep",1]]]]]',
);

function duration([kind, inner, limit]) {
  if (kind === "sleep") return inner;
  if (kind === "sequence") return inner.map(duration).reduce((a, b) => a + b);
  if (kind === "all" || kind === "group") return Math.max(...inner.map(duration));
  if (kind === "race") return Math.min(...inner.map(duration));
  return kind === "timeout" ? Math.min(limit, duration(inner)) : duration(inner);
}

async function play([kind, inner, limit], sleepers) {
  const works = () => inner.map((each) => () => play(each, sleepers));
  const body = () => play(inner, sleepers);
  switch (kind) {
    case "sleep":
      sleepers.count++;
      try {
        return await sleep(inner);
      } finally {
        sleepers.count--;
      }
    case "sequence":
      for (const work of works()) await work();
      return;
    case "all":
      return await Promise.all(works().map((work) => work()));
    case "group":
      return await taskGroup((group) => works().forEach((work) => group.createTask(work)));
    case "race":
      return await race(works());
    case "timeout":
      return await timeout(limit, body).catch((error) =>
        error instanceof TimeoutError ? undefined : Promise.reject(error),
      );
    case "generator":
      return await createTask(function* () {
        yield* timeout(undefined, body);
      });
    case "hold":
      return await new Lock().hold(body);
    default:
      return await cancellable(body());
  }
}

test("nested scopes and Promise.all end when the model says, and leave no wait behind", async () => {
  const property = fc.asyncProperty(program, fc.nat(12), fc.option(fc.nat(), { freq: 2 }), (plan, cancelAt, seed) =>
    simulate(
      async () => {
        const loop = getRunningLoop();
        const reports = [];
        loop.setExceptionHandler((_loop, context) => reports.push(context));
        const sleepers = { count: 0 };
        const task = createTask(() => play(plan, sleepers));
        loop.callAt(cancelAt, () => task.cancel());
        await wait([task]);
        assert.equal(loop.time(), Math.min(cancelAt, duration(plan)));
        if (cancelAt !== duration(plan)) assert.equal(task.cancelled(), cancelAt < duration(plan));
        await sleep(0.5);
        assert.deepEqual([sleepers.count, reports], [0, []]);
      },
      { seed },
    ),
  );
  await fc.assert(property, { seed: 4, numRuns: Number(process.env.RUNS ?? 1500), examples: [[TIGHT_CASE, 1, 4]] });
});

simTest("a wait begun in a scope that has ended belongs to the nearest open one, or to none", async () => {
  const emitter = new EventEmitter();
  const { AsyncResource } = await import("node:async_hooks");
  const listen = (name, outcomes) =>
    emitter.on(
      name,
      AsyncResource.bind(() => outcomes.push(sleep(5, "slept").catch((error) => error.name))),
    );
  const outcomes = [];
  const task = createTask(async () => {
    await timeout(1, () => listen("go", outcomes));
    await new Event().wait();
  });
  await sleep(2);
  emitter.emit("go");
  task.cancel();
  await thrownBy(task);
  emitter.emit("go");
  assert.deepEqual(await Promise.all(outcomes), ["CancelledError", "slept"]);
});

test("a wait begun after its run() has ended still works", async () => {
  let late;
  await aio.run(() => void (late = nodeSleep(20).then(() => sleep(0.001, "works"))));
  assert.equal(await late, "works");
});

test("closed scopes are not kept alive by what was started in them", async () => {
  const program = `let first;
    const round = (left) => aio.timeout(5, () => {
      first ??= new WeakRef(aio.currentSignal());
      if (left > 0) setImmediate(async () => await round(left - 1));
      else setTimeout(() => (gc(), console.log(first.deref())), 5);
    });
    await round(10);`;
  const { stdout } = await script(program, { flags: ["--expose-gc"] }).ended;
  assert.equal(stdout, "undefined\n");
});
