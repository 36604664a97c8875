// A pool of 10 and two 10 ms queries a request can answer 500 requests a second.
import assert from "node:assert/strict";
import { createTask, gather, getRunningLoop, Limiter, Semaphore, sleep, taskGroup, timeout } from "asyncio-ts";
import { mapConcurrent, TimeoutError } from "asyncio-ts";
import { simTest } from "../support/harness.js";

const CAPACITY = 500;
const now = () => getRunningLoop().time();

function* query(pool) {
  yield* pool.hold(() => sleep(0.01));
}

const SHAPES = {
  *"one query after another"(pool) {
    yield* query(pool);
    yield* query(pool);
  },
  *"both queries at once, in child tasks"(pool) {
    yield* gather([query(pool), query(pool)]);
  },
  *"a timeout for each query"(pool) {
    yield* timeout(0.5, query(pool));
    yield* timeout(0.5, query(pool));
  },
  *"child tasks with timeouts of their own"(pool) {
    yield* createTask(timeout(0.5, query(pool)));
    yield* createTask(timeout(0.5, query(pool)));
  },
};
const [inSequence] = Object.values(SHAPES);

/** Offers each phase's multiple of capacity for its seconds, at random moments. Gives each request's start and end. */
async function offer(random, phases, handle, deadline = 1) {
  const requests = [];
  function* serve(request) {
    try {
      yield* timeout(deadline, handle(request));
      request.answered = now();
    } catch (error) {
      if (!(error instanceof TimeoutError)) throw error;
    }
  }
  await taskGroup(function* (group) {
    for (const [load, seconds] of phases) {
      for (const end = now() + seconds; now() < end; yield* sleep(-Math.log(1 - random()) / (load * CAPACITY))) {
        requests.push({ began: now() });
        group.createTask(serve(requests.at(-1)));
      }
    }
  });
  return requests;
}

/** The answers in time between two moments, as a share of what was possible. */
function shareOfCapacity(requests, from, to) {
  return requests.filter(({ answered }) => answered >= from && answered < to).length / (CAPACITY * (to - from));
}

function assertAtLeast(actual, least) {
  assert.ok(actual >= least, `${actual} is less than ${least}`);
}

simTest("first in, first out answers next to nothing at 3x", async ({ random }) => {
  const pool = new Semaphore(10);
  const requests = await offer(random, [[3, 3]], () => inSequence(pool));
  assert.ok(shareOfCapacity(requests, 2, 3) < 0.05);
});

for (const [shape, handle] of Object.entries(SHAPES)) {
  for (const load of handle === inSequence ? [3, 10] : [3]) {
    simTest(`at ${load}x, with ${shape}, nearly all of capacity is answered in time`, async ({ random }) => {
      const pool = new Limiter(10);
      const requests = await offer(random, [[load, 2.5]], () => handle(pool));
      assertAtLeast(shareOfCapacity(requests, 1.5, 2.5), 0.97);
      const times = requests.filter(({ answered }) => answered > 1.5).map(({ began, answered }) => answered - began);
      assert.ok(times.sort((a, b) => a - b)[times.length >> 1] < 0.05, "those that are answered have hardly waited");
    });
  }

  simTest(`with ${shape}, a deadline around all the requests does not make them one`, async ({ random }) => {
    const pool = new Limiter(10);
    const requests = await timeout("1h", () => offer(random, [[3, 2]], () => handle(pool)));
    assertAtLeast(shareOfCapacity(requests, 1.2, 2), 0.97);
  });
}

simTest("a deadline of 150 ms is long enough", async ({ random }) => {
  const pool = new Limiter(10);
  const requests = await offer(random, [[3, 2]], () => inSequence(pool), 0.15);
  assertAtLeast(shareOfCapacity(requests, 1, 2), 0.97);
});

simTest("when the load drops, every request is answered again within one deadline", async ({ random }) => {
  const pool = new Limiter(10);
  const phases = [
    [10, 1.2],
    [0.5, 2],
  ];
  const requests = await offer(random, phases, () => inSequence(pool));
  const later = requests.filter(({ began }) => began > 2.2);
  assertAtLeast(later.length, 200);
  assert.ok(later.every(({ began, answered }) => answered - began < 0.1));
});

simTest("requests on a hung upstream cost the others nothing", async ({ random }) => {
  const pool = new Limiter(10);
  const requests = await offer(random, [[0.5, 3]], function* (request) {
    yield* query(pool);
    if ((request.hangs = random() < 0.3)) yield* sleep(Infinity);
    yield* query(pool);
  });
  assert.ok(requests.every(({ hangs, answered }) => hangs === (answered === undefined)));
});

for (const deadline of [1, 3600]) {
  simTest(`callers with no deadline get their turn among requests with ${deadline} s`, async ({ random }) => {
    const pool = new Limiter(10);
    const load = createTask(() => offer(random, [[3, 3]], () => inSequence(pool), deadline));
    const wait = async (at) => {
      await sleep(at);
      const [began, ahead] = [now(), pool.waiting];
      assertAtLeast(ahead, 100);
      await pool.hold(() => assert.ok(now() - began <= ahead / 1000 + 0.011, `${ahead} ahead, ${now() - began} s`));
    };
    await gather([0.3, 0.6, 0.9, 1.2, 1.5].map((at) => () => wait(at)));
    await load;
  });
}

for (const limit of [null, 5]) {
  simTest(
    `a long job, with a timeout of ${limit} for each item, does not shut out new requests`,
    async ({ random }) => {
      const pool = new Limiter(10);
      const items = Array.from({ length: 6000 }, (_, index) => index);
      const job = createTask(
        timeout(
          "10min",
          mapConcurrent(items, () => timeout(limit, query(pool)), { limit: 400 }),
        ),
      );
      await sleep(1);
      const requests = await offer(random, [[0.2, 3]], () => inSequence(pool));
      assert.ok(!job.done());
      assertAtLeast(requests.filter(({ answered }) => answered).length / requests.length, 0.95);
      await job;
    },
  );
}

simTest("a mild overload that lasts is answered in time too", async ({ random }) => {
  const pool = new Limiter(10);
  const requests = await offer(random, [[1.25, 6]], () => inSequence(pool));
  for (let second = 1; second < 6; second++) assertAtLeast(shareOfCapacity(requests, second, second + 1), 0.97);
});

simTest("a fixed number of workers, who wait for longer than 100 ms, all finish in time", async () => {
  const pool = new Limiter(10);
  const items = Array.from({ length: 2000 }, (_, index) => index);
  await mapConcurrent(items, () => timeout(1, inSequence(pool)), { limit: 150 });
  assert.ok(now() < 4.1);
});
