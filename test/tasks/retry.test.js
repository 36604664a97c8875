import assert from "node:assert/strict";
import { test } from "node:test";
import { CancelledError, createTask, gather, getRunningLoop, retry, sleep, timeout, TimeoutError } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { deferred } from "../support/cancellation.js";
import { loopTest, simTest, thrownBy } from "../support/harness.js";

const now = () => getRunningLoop().time();
const fail = (attempt) => {
  throw new Error(`attempt ${attempt}`);
};

/** Gives the delays between attempts that all fail at once. */
async function delaysOf(options) {
  const times = [];
  await thrownBy(retry((attempt) => (times.push(now()), fail(attempt)), options));
  return times.slice(1).map((time, index) => time - times[index]);
}

function assertJittered(delays, nominal) {
  assert.equal(delays.length, nominal.length);
  for (const [index, delay] of delays.entries())
    assert.ok(delay > nominal[index] / 2 && delay < nominal[index], `${delays}`);
}

loopTest("it gives the first success, in both styles", async () => {
  const flaky = async (attempt) => (attempt < 3 ? fail(attempt) : sleep(0, attempt));
  assert.equal(await retry(flaky, { delay: "1ms" }), 3);
  function* steps(attempt) {
    return attempt < 2 ? fail(attempt) : yield* sleep(0, attempt);
  }
  const task = createTask(function* () {
    return [yield* retry(steps, { delay: 0 }), yield* retry(steps, { delay: 0, timeout: 60 })];
  });
  assert.deepEqual(await task, [2, 2]);
});

simTest("after three attempts it throws the last error", () => assert.rejects(retry(fail), /attempt 3/));

simTest("delays double up to maxDelay, less their jitter", async () => {
  assertJittered(await delaysOf(), [0.1, 0.2]);
  assertJittered(await delaysOf({ attempts: 6, delay: 1, maxDelay: "5s" }), [1, 2, 4, 5, 5]);
  assertJittered(await delaysOf({ attempts: 4, delay: 20 }), [20, 30, 30]);
  assertJittered(await delaysOf({ delay: "1min" }), [60, 60]);
  assertJittered(await delaysOf({ maxDelay: "10ms" }), [0.01, 0.01]);
});

test("callers that fail together try again apart, and a seed replays that", async () => {
  const play = (seed) => simulate(() => gather([1, 2, 3, 4].map(() => () => delaysOf())), { seed });
  const first = await play(1);
  assert.equal(new Set(first.flat()).size, 8);
  assert.deepEqual(await play(1), first);
  assert.notDeepEqual(await play(2), first);
});

simTest("timeout is for each attempt", async () => {
  assert.equal(await retry((attempt) => sleep(attempt < 3 ? 5 : 0.5, attempt), { timeout: 1, delay: 0 }), 3);
  assert.equal(now(), 2.5);
  await assert.rejects(
    retry(() => sleep(5), { timeout: 1 }),
    TimeoutError,
  );
});

simTest("shouldRetry decides, also with a promise", async () => {
  const asked = [];
  const shouldRetry = async (error, attempt) => (asked.push(error.message), attempt < 2);
  await assert.rejects(retry(fail, { attempts: Infinity, shouldRetry }), /attempt 2/);
  assert.deepEqual(asked, ["attempt 1", "attempt 2"]);
});

simTest("it throws at once if the next delay would outlast the deadline, a parent task's too", async () => {
  await assert.rejects(
    timeout(1, () => createTask(retry(fail, { delay: 2 }))),
    /attempt 1/,
  );
  assert.equal(now(), 0);
});

const ENDINGS = {
  "lets it through": (error) => error,
  "wraps it": (error) => new Error("the query failed", { cause: new AggregateError([error]) }),
  "replaces it": () => new Error("connection error"),
};
for (const [ending, change] of Object.entries(ENDINGS)) {
  for (const limit of [null, 60]) {
    simTest(`a cancellation is not retried if the body ${ending}, with a timeout of ${limit}`, async () => {
      let attempts = 0;
      const body = async () => {
        attempts++;
        try {
          await sleep(5);
        } catch (error) {
          throw change(error);
        }
      };
      const task = createTask(retry(body, { timeout: limit, shouldRetry: assert.fail }));
      await sleep(1);
      task.cancel();
      const error = await thrownBy(task);
      assert.deepEqual([attempts, now(), task.cancelled()], [1, 1, ending !== "replaces it"], String(error));
    });
  }
}

simTest("somebody else's cancellation is not retried either", async () => {
  const error = new Error("wrapped", { cause: new CancelledError() });
  assert.equal(await thrownBy(retry(() => Promise.reject(error), { shouldRetry: assert.fail })), error);
});

simTest("a cancellation ends a delay", async () => {
  const task = createTask(retry(fail, { delay: 10 }));
  await sleep(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
  assert.equal(now(), 1);
});

simTest("a deadline that passes during a foreign promise ends it, with or without a grace", async ({ loop }) => {
  for (const grace of [null, 0]) {
    let attempts = 0;
    const foreign = deferred();
    loop.callLater(2, foreign.resolve);
    const body = (attempt) => (attempts++, foreign.promise.then(() => fail(attempt)));
    await assert.rejects(
      timeout(1, () => retry(body, { delay: 0 }), { grace }),
      TimeoutError,
    );
    assert.equal(attempts, 1);
  }
});

simTest("it does not begin once a cancellation is pending", async ({ loop }) => {
  const foreign = deferred();
  loop.callLater(2, foreign.resolve);
  const body = async () => (await foreign.promise, await retry(assert.fail, { attempts: 1 }));
  await assert.rejects(timeout(1, body), TimeoutError);
});

simTest("cleanup after a cancellation may retry", async () => {
  let result;
  const task = createTask(async () => {
    try {
      await sleep(5);
    } finally {
      result = await retry(async (attempt) => (attempt < 3 ? fail(attempt) : "cleaned"));
    }
  });
  await sleep(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
  assert.equal(result, "cleaned");
});

simTest("bad arguments are named", async () => {
  await assert.rejects(retry(sleep(1)), /TypeError: retry\(\) takes a function, which it calls for each attempt/);
  assert.throws(() => retry(fail, 5), /TypeError: .*as in \{ attempts: 5 \}/);
  assert.throws(() => retry(fail, { attempts: 0 }), /RangeError: the attempts of retry\(\) must be a whole number/);
  assert.throws(() => retry(fail, { delay: -1 }), /RangeError: the delay of retry\(\) is wrong: -1 is less than zero/);
  assert.throws(() => retry(fail, { timeout: "soon" }), /RangeError: the timeout of retry\(\) is wrong: 'soon'/);
  assert.throws(() => retry(fail, { shouldRetry: true }), /TypeError: the shouldRetry of retry\(\) must be a function/);
});
