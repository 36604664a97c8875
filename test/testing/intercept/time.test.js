import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import os from "node:os";
import { test } from "node:test";
import timers from "node:timers";
import * as promised from "node:timers/promises";
import { inspect, promisify } from "node:util";
import fc from "fast-check";
import { createTask, Event, getRunningLoop, sleep, ThreadPoolExecutor } from "asyncio-ts";
import { DeadlockError, simulate } from "asyncio-ts/testing";
import { thrownBy } from "../../support/harness.js";
import { delay, interceptTest } from "../../support/intercept.js";
import { job, sharedFlags } from "../../support/jobs.js";
import { using } from "../../support/net.js";
import { script } from "../../support/programs.js";

const intercepted = (work, options) => simulate(work, { intercept: true, ...options });
const savedEarly = { setTimeout: timers.setTimeout, Date };
const HOUR = 3_600_000;

const waysToWait = {
  setTimeout: () => delay(HOUR),
  "a copy of setTimeout that was saved early": () => new Promise((resolve) => savedEarly.setTimeout(resolve, HOUR)),
  "promisified setTimeout": () => promisify(setTimeout)(HOUR),
  "the promise form": () => promised.setTimeout(HOUR),
  "the promise form, unref'd": () => promised.setTimeout(HOUR, undefined, { ref: false }),
  "scheduler.wait": () => promised.scheduler.wait(HOUR),
  "AbortSignal.timeout": () => once(AbortSignal.timeout(HOUR), "abort"),
  async "an interval's iterator"() {
    let left = 4;
    for await (const step of promised.setInterval(HOUR / 4, 1)) if ((left -= step) === 0) break;
  },
};
for (const [name, wait] of Object.entries(waysToWait)) {
  interceptTest(`an hour passes at once in ${name}`, async ({ loop }) => {
    await wait();
    assert.equal(loop.time(), 3600);
  });
}

interceptTest("every clock follows the loop's", async () => {
  const read = () => ({
    now: Date.now(),
    date: +new Date(),
    text: Date.parse(Date()),
    subclass: +new (class extends Date {})(),
    performance: performance.now(),
    origin: performance.timeOrigin + performance.now(),
    hrtime: process.hrtime()[0] * 1000,
    bigint: Number(process.hrtime.bigint()) / 1e6,
    uptime: process.uptime() * 1000,
    system: os.uptime() * 1000,
    mark: performance.mark("now").startTime,
    measure: performance.measure("so far").duration,
  });
  const [before, mark] = [read(), process.hrtime()];
  assert.equal(new Date().toISOString(), "2025-01-01T00:00:00.000Z");
  assert.equal(before.origin, before.now);
  await sleep("2h");
  for (const [name, value] of Object.entries(read())) assert.equal(value - before[name], 2 * HOUR, name);
  await sleep("1500us");
  assert.deepEqual(process.hrtime(mark), [7200, 1_500_000]);
});

interceptTest("performance's marks and measures are virtual, in each form, and keep what they are told", async () => {
  const first = performance.mark("first", { detail: "kept" });
  await sleep(2);
  performance.mark("second");
  await sleep(3);
  const span = (...args) => {
    const { startTime, duration, detail } = performance.measure("span", ...args);
    return [startTime, duration, detail ?? undefined];
  };
  assert.deepEqual([first.startTime, first.detail], [1000, "kept"]);
  assert.equal(performance.mark("told", { startTime: 7 }).startTime, 7);
  assert.deepEqual(span("first"), [1000, 5000, undefined]);
  assert.deepEqual(span("first", "second"), [1000, 2000, undefined]);
  assert.deepEqual(span({ start: "second", detail: 1 }), [3000, 3000, 1]);
  assert.deepEqual(span({ start: "second", duration: 4 }), [3000, 4, undefined]);
  assert.deepEqual(span({ end: "second", duration: 4 }), [2996, 4, undefined]);
  assert.throws(() => performance.mark(), { code: "ERR_MISSING_ARGS" });
  assert.throws(() => performance.measure("span", "no such mark"), /has not been set/);
});

test("Intl formats the virtual present inside a simulation, and the real one outside", async () => {
  const formatter = new Intl.DateTimeFormat("en-GB", { dateStyle: "short", timeStyle: "short", timeZone: "UTC" });
  const joined = (parts) => parts.map(({ value }) => value).join("");
  const kept = await intercepted(() => formatter.format);
  const read = () => [formatter.format(), kept(undefined), joined(formatter.formatToParts())];
  assert.deepEqual(await intercepted(() => sleep("36h").then(read)), Array(3).fill("02/01/2025, 12:00"));
  const given = await intercepted(() => [formatter.format(0), joined(formatter.formatToParts(new Date(0)))]);
  assert.deepEqual(given, Array(2).fill("01/01/1970, 00:00"));
  const [before, outside, after] = [kept(Date.now()), read(), kept(Date.now())];
  for (const text of outside) assert.ok(text === before || text === after, text);
  assert.equal(formatter.format, kept);
});

test("Temporal.Now is virtual inside a simulation only", { skip: !globalThis.Temporal && "no Temporal" }, async () => {
  const { Now } = globalThis.Temporal;
  const names = Object.getOwnPropertyNames(Now).filter((name) => name !== "timeZoneId");
  await intercepted(async () => {
    await sleep("36h");
    assert.deepEqual(Object.fromEntries(names.map((name) => [name, String(Now[name]("Asia/Tokyo"))])), {
      instant: "2025-01-02T12:00:00Z",
      zonedDateTimeISO: "2025-01-02T21:00:00+09:00[Asia/Tokyo]",
      plainDateTimeISO: "2025-01-02T21:00:00",
      plainDateISO: "2025-01-02",
      plainTimeISO: "21:00:00",
    });
    assert.deepEqual(
      [Now.zonedDateTimeISO().timeZoneId, Now.plainTimeISO().hour],
      [Now.timeZoneId(), new Date().getHours()],
    );
    assert.throws(() => Now.plainDateISO("Nowhere/Town"), RangeError);
  });
  const before = Date.now();
  assert.ok(Now.instant().epochMilliseconds >= before);
});

test("a date is an ordinary one on both sides", async () => {
  const check = (date) => {
    assert.ok(date instanceof Date && date instanceof savedEarly.Date && date.constructor === Date);
    assert.equal(inspect(date), "1970-01-01T00:00:00.005Z");
    assert.deepEqual(date, new Date(5));
    return date;
  };
  const outside = new Date(5);
  check(await intercepted(() => (check(outside), check(new Date(5)))));
  assert.equal(Date, savedEarly.Date);
});

test("timers fire in the order of a model, however they are cleared, refreshed and unref'd", async () => {
  const plan = fc.record({
    ms: fc.integer({ min: 1, max: 20 }),
    act: fc.constantFrom("none", "clear", "clearById", "refresh", "unref"),
  });
  const property = fc.asyncProperty(fc.array(plan, { maxLength: 12 }), async (plans) => {
    const ACT_AT = 10.5;
    const expected = plans.flatMap(({ ms, act }, id) => [
      ...(ms < ACT_AT || act === "none" || act === "unref" ? [[ms, id]] : []),
      ...(act === "refresh" ? [[ACT_AT + ms, id]] : []),
    ]);
    const fired = await intercepted(async () => {
      const [seen, began] = [[], performance.now()];
      const set = plans.map(({ ms }, id) => setTimeout((own) => seen.push([performance.now() - began, own]), ms, id));
      await sleep(ACT_AT / 1000);
      const acts = { none() {}, clear: clearTimeout, clearById: (timer) => clearTimeout(+timer) };
      plans.forEach(({ act }, id) => (acts[act] ? acts[act](set[id]) : set[id][act]()));
      await sleep(1);
      return seen;
    });
    assert.deepEqual(
      fired,
      expected.sort((a, b) => a[0] - b[0] || a[1] - b[1]),
    );
  });
  await fc.assert(property, { seed: 14, numRuns: 200 });
});

interceptTest(
  "a timer's ticks and microtasks run out before the next timer, and before time passes",
  async ({ loop }) => {
    const order = [];
    const chain = async (name) => {
      for (let i = 0; i < 5; i++) await new Promise(process.nextTick);
      order.push(`${name} ${loop.time()}`);
    };
    setTimeout(chain, 1000, "a");
    const cleared = setTimeout(() => (order.push("b"), clearTimeout(last)), 1000);
    const last = setTimeout(() => order.push("never"), 1000);
    await sleep(2);
    assert.deepEqual([order, cleared.hasRef(), cleared.unref().hasRef()], [["a 1", "b"], true, false]);
  },
);

interceptTest(
  "code that spins on the time gets there, and the timers that it has passed then fire",
  async ({ loop }) => {
    const [end, timer] = [Date.now() + 5, delay(2)];
    while (Date.now() < end);
    await timer;
    assert.equal(loop.time(), 0.005);
  },
);

interceptTest("code that polls the time with setImmediate gets there", async () => {
  const end = Date.now() + 20;
  while (Date.now() < end) await promised.setImmediate();
  assert.equal(Date.now(), end);
});

const backgrounds = {
  "an interval": () => setInterval(() => {}, 1000).unref(),
  "a timeout that sets another": function again() {
    setTimeout(again, 1000).unref();
  },
  "an interval that makes tasks": () => setInterval(() => createTask(sleep(0.001)), 1000).unref(),
};
for (const [name, background] of Object.entries(backgrounds)) {
  test(`a deadlock is not hidden by ${name}, unref'd`, async () => {
    const error = await thrownBy(intercepted(async () => (background(), await sleep(3), new Event().wait())));
    assert.ok(error instanceof DeadlockError);
    assert.match(error.message, /main .* waits for Event\nUnref'd timers have run since 3(\.\d+)? s/);
  });
}

interceptTest("an unref'd interval that a task waits for is no deadlock, however often", async ({ loop }) => {
  const event = new Event();
  setInterval(() => event.set(), 1000).unref();
  for (let i = 0; i < 12_000; i++) await event.wait().then(() => event.clear());
  assert.equal(loop.time(), 12_000);
});

test("Math.random follows the seed, and crypto does not", async () => {
  const draw = (seed) => intercepted(() => [Math.random(), Math.random(), crypto.randomUUID()], { seed });
  const [a, b, other] = [await draw(1), await draw(1), await draw(2)];
  assert.deepEqual(a.slice(0, 2), b.slice(0, 2));
  assert.equal(new Set([...a, b[2], ...other]).size, 7);
});

test("code beside a simulation, and a simulation without the option, keep the real clocks", async () => {
  const year = () => new Date().getUTCFullYear();
  const realYear = year();
  let stop = false;
  const simulation = intercepted(async () => {
    while (!stop) await delay(HOUR);
    return getRunningLoop().time();
  });
  const began = performance.now();
  await delay(30);
  assert.ok(performance.now() - began >= 25);
  const plain = await simulate(async () => (await delay(5), [year(), getRunningLoop().time()]));
  assert.deepEqual([year(), plain], [realYear, [realYear, 0]]);
  stop = true;
  assert.ok((await simulation) >= 3600);
});

test("timers end with their simulation, and one that a module keeps serves its next user", async () => {
  const fired = [];
  let kept;
  await intercepted(() => {
    setInterval(() => fired.push("left over"), 1);
    kept = setTimeout(() => fired.push(new Date().getUTCFullYear() === 2025 ? performance.now() : "real"), 5);
  });
  await intercepted(async () => (kept.refresh(), await sleep(1)));
  kept.refresh();
  await delay(30);
  assert.deepEqual(fired, [1005, "real"]);
});

const uncaught = {
  "a timer": (error) =>
    setTimeout(() => {
      throw error;
    }, 10),
  "a tick": (error) =>
    process.nextTick(() => {
      throw error;
    }),
  "a rejection": (error) => void delay(10).then(() => Promise.reject(error)),
};
for (const [name, raise] of Object.entries(uncaught)) {
  test(`an error that nothing catches in ${name} fails the run, not the process`, async () => {
    const error = new Error("lost");
    let cleanedUp = false;
    const work = async () => (raise(error), await sleep(5).finally(() => (cleanedUp = true)));
    assert.equal(await thrownBy(intercepted(work)), error);
    assert.ok(cleanedUp);
  });
}

interceptTest("the clock waits while WebAssembly compiles", async ({ loop }) => {
  const ticker = setInterval(() => {}, 1);
  await WebAssembly.instantiate(await WebAssembly.compile(Buffer.from("0061736d01000000", "hex")));
  clearInterval(ticker);
  assert.equal(loop.time(), 0);
});

test("without the option no global is touched, and with it the process still ends by itself", async () => {
  const { code, stdout, stderr } = await script(`
    import net from "node:net";
    import { simulate } from "asyncio-ts/testing";
    const look = () => [Date.now, Math.random, process.hrtime, net.Socket.prototype.connect,
      Object.getOwnPropertyDescriptor(globalThis, "Date").value];
    const before = look();
    const changed = () => look().filter((each, at) => each !== before[at]).length;
    console.log(await simulate(changed, { seed: 1 }));
    await simulate(() => (setInterval(() => {}, 10), net.createServer().listen(80), 0), { intercept: true });
    console.log(changed());
  `).ended;
  assert.deepEqual([code, stdout, stderr], [0, "0\n5\n", ""]);
});

test("the option is checked, and refused where Node's insides are out of reach", async () => {
  await assert.rejects(
    simulate(() => {}, { intercept: "yes" }),
    /intercept must be true or false/,
  );
  const { stdout } = await script(`
    import { simulate } from "asyncio-ts/testing";
    const { now } = Date;
    process.binding = undefined;
    await simulate(() => {}, { intercept: true }).catch((error) => console.log(String(error), now === Date.now));
  `).ended;
  assert.match(stdout, /^NotImplementedError: intercept cannot reach the inside of JSStream here.* true\n$/);
});

test("tasks on foreign promises end without a report, on other hosts and after a deadlock", async () => {
  const seen = [];
  const watch = () => getRunningLoop().setExceptionHandler((_loop, { message }) => seen.push(message));
  const poll = async () => {
    for (;;) await delay(1000);
  };
  await intercepted(async ({ network }) => {
    watch();
    network.host("poller").start(poll);
    network.host("tidy").start(() => sleep(Infinity).finally(() => delay(3000).then(() => seen.push("tidied"))));
    await sleep(1);
  });
  await assert.rejects(
    intercepted(() => (watch(), new Promise(() => {}))),
    DeadlockError,
  );
  assert.deepEqual(seen, ["tidied"]);
  await intercepted(() => (watch(), createTask(poll, { name: "stubborn" }), sleep(1)));
  assert.match(seen[1], /"stubborn" did not end/);
});

interceptTest("a pool's own timer stays real, and kills a thread that the clock is waiting for", ({ loop }) =>
  using(new ThreadPoolExecutor({ maxWorkers: 1, terminateOnCancel: "20ms" }), async (pool) => {
    const flags = sharedFlags();
    const spinning = loop.runInExecutor(pool, job("spinWithServer"), flags);
    while (Atomics.load(flags, 0) === 0) await readFile(import.meta.filename);
    spinning.cancel();
    assert.deepEqual([await loop.runInExecutor(pool, job("add"), 2, 2), loop.time()], [4, 0]);
  }),
);
