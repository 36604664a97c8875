import assert from "node:assert/strict";
import { setImmediate as nodeTurn } from "node:timers/promises";
import * as aio from "asyncio-ts";
import fc from "fast-check";
import { cancelAfter, foreign } from "../support/cancellation.js";
import { loopTest, simTest, thrownBy } from "../support/harness.js";

const { CancelledError, createTask, currentTask, sleep, taskGroup, timeout, timeoutAt, TimeoutError } = aio;

const ignore = () => {};

/** Runs `body` with a deadline at 1 s and a grace of 2 s. Gives its error, and when that came. */
async function limited(body, grace = 2) {
  const began = aio.getRunningLoop().time();
  const error = await thrownBy(timeout(1, body, { grace }));
  assert.ok(error instanceof TimeoutError, String(error));
  return { error, at: aio.getRunningLoop().time() - began };
}

async function stubborn() {
  for (let attempt = 0; attempt < 20; attempt++) await sleep(60).catch(ignore);
}

simTest("a body that swallows its cancellation still ends with TimeoutError", async () => {
  const bodies = [
    () => sleep(60).catch(() => "a default"),
    () => Promise.allSettled([sleep(60)]),
    () => sleep(60).catch(() => currentTask().uncancel()),
    function* () {
      try {
        yield* sleep(60);
      } catch {
        return "a default";
      }
    },
  ];
  for (const body of bodies) {
    const { error, at } = await limited(body);
    assert.deepEqual([at, error.cause instanceof CancelledError], [1, true], String(body));
  }
  assert.equal(await timeout(1, bodies[0]), "a default", "without a grace it is as in CPython");
});

simTest("an error of the body's is the cause, but only after the deadline", async () => {
  const own = new RangeError("its own");
  assert.equal((await limited(() => sleep(60).catch(() => Promise.reject(own)))).error.cause, own);
  const early = timeout(1, () => Promise.reject(own), { grace: 2 });
  assert.equal(await thrownBy(early), own);
});

simTest("cleanup may wait until the grace ends, and after that only in uncancellable", async () => {
  const log = [];
  const { at } = await limited(async () => {
    try {
      await sleep(60);
    } finally {
      log.push(await sleep(1.5, "within"));
      log.push((await thrownBy(sleep(60))).reason);
      log.push(await aio.uncancellable(() => sleep(4, "protected")));
      for (const call of [() => sleep(0), () => new aio.Queue().put(1), () => timeout(1, assert.fail)]) {
        log.push((await thrownBy(call())).name);
      }
      log.push(aio.currentSignal().aborted, currentTask().uncancel() > 0, (await thrownBy(sleep(0))).name);
    }
  });
  const thrown = "CancelledError";
  assert.deepEqual([at, log], [7, ["within", "timeout", "protected", thrown, thrown, thrown, true, true, thrown]]);
  assert.equal(await sleep(1, "after"), "after");
});

simTest("cleanup on a guess may take all of a long grace", async () => {
  const viaCallback = () => new Promise((_, reject) => void sleep(60).catch((error) => reject(error)));
  assert.equal((await limited(() => viaCallback().finally(() => sleep(25)), 30)).at, 26);
});

for (const [name, body] of Object.entries({
  "a retry loop": stubborn,
  "one that takes the cancellation back": async () => {
    for (let attempt = 0; attempt < 20; attempt++) await sleep(60).catch(() => currentTask().uncancel());
  },
  "one in a timeout": () => timeout(600, stubborn),
  "one in a task that is awaited": async () => await createTask(stubborn),
  "one in a gather": () => aio.gather([stubborn, stubborn]),
  "one in a race": () => aio.race([stubborn, stubborn]),
  "one in a group": () => taskGroup((group) => void group.createTask(stubborn)),
  "one in a map": () => aio.mapConcurrent([1, 2], stubborn, { limit: 2 }),
  "one in a group whose body waits for it behind a foreign promise": () =>
    taskGroup((group) => new Promise((resolve) => group.createTask(stubborn).addDoneCallback(resolve))),
})) {
  simTest(`the end of the grace stops ${name}`, async () => assert.equal((await limited(body)).at, 3));
}

simTest("a group still waits for a child's protected cleanup, and a Condition gets its lock back", async () => {
  const child = () => sleep(60).finally(() => aio.uncancellable(sleep(5)));
  assert.equal((await limited(() => taskGroup((group) => void group.createTask(child)))).at, 6);

  const condition = new aio.Condition();
  const holder = createTask(async () => (await sleep(0.5), await condition.hold(() => sleep(5))));
  assert.equal((await limited(() => condition.hold(() => condition.wait()))).at, 5.5);
  await holder;
  assert.equal(condition.locked(), false);
});

simTest("a cancellation from outside passes through", async () => {
  const work = () => timeout(1, () => sleep(60).finally(() => sleep(60)), { grace: 5 });
  assert.deepEqual(await cancelAfter(2, work), ["cancelled", 2]);
});

loopTest("each overdue wait gives Node's loop a turn", async () => {
  let [turns, throws] = [0, 0];
  const counting = (async () => {
    for (; throws < 50; turns++) await nodeTurn();
  })();
  const body = async () => {
    for (; throws < 50; throws++) await new aio.Event().wait().catch(ignore);
  };
  await assert.rejects(timeout(0, body, { grace: 0 }), TimeoutError);
  await counting;
  assert.ok(turns >= 48, `${turns} turns`);
});

simTest("a loop that never gives up lets time pass", async ({ loop }) => {
  const body = async () => {
    while (loop.time() < 3.5) await sleep(60).catch(ignore);
  };
  assert.ok((await limited(body)).at < 3.6);
});

loopTest("a body that computes past its deadline does not succeed", async ({ loop }) => {
  const body = (control) => {
    while (loop.time() <= control.when());
  };
  await assert.rejects(timeout("5ms", body, { grace: 1 }), TimeoutError);
  assert.equal(await timeout("5ms", body), undefined, "without a grace it is as in CPython");
});

simTest("a name goes into the message, as text", async ({ loop }) => {
  await assert.rejects(timeout(1, sleep(60), { name: "checkout" }), { message: "checkout timed out after 1 s" });
  const forged = timeoutAt(loop.time() + 1, sleep(60), { name: "a\nb\x1b" });
  await assert.rejects(forged, { message: "a\\u000ab\\u001b timed out after 1 s" });
});

simTest("a wrong name or grace is an error at the call", async () => {
  for (const call of [timeout, timeoutAt]) {
    assert.throws(() => call(1, ignore, { name: 5 }), {
      name: "TypeError",
      message: /name of timeout.* string, not 5/,
    });
    for (const grace of [true, {}, 5n]) {
      assert.throws(() => call(1, ignore, { grace }), { name: "TypeError", message: /grace of timeout.*"250ms"/ });
    }
    for (const grace of ["soon", NaN, -1]) {
      assert.throws(() => call(1, ignore, { grace }), { name: "RangeError", message: /grace of timeout/ });
    }
  }
});

simTest("whatever a body catches, it ends by the end of its grace or of its last foreign promise", async ({ loop }) => {
  const step = fc.tuple(fc.constantFrom("sleep", "foreign", "child"), fc.integer({ min: 0, max: 4 }));
  const property = fc.asyncProperty(fc.array(step, { maxLength: 8 }), fc.nat(3), async (steps, grace) => {
    const began = loop.time();
    const calls = { sleep, foreign, child: (delay) => aio.gather([() => sleep(delay).catch(ignore)]) };
    const body = async () => {
      for (const [kind, delay] of steps) await calls[kind](delay).catch(ignore);
    };
    const failed = await timeout(2.5, body, { grace }).then(ignore, (error) => error instanceof TimeoutError);
    const total = (some) => some.reduce((sum, [, delay]) => sum + delay, 0);
    assert.equal(failed === true, total(steps) > 2.5);
    assert.ok(loop.time() - began <= 2.5 + grace + total(steps.filter(([kind]) => kind === "foreign")));
  });
  await fc.assert(property, { seed: 8, numRuns: 200 });
});
