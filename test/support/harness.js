// Every test of a loop ends with the same checks: no task, transport, handle or descriptor is left, and the exception
// handler has heard nothing that the test did not take.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readlinkSync } from "node:fs";
import { createServer } from "node:net";
import { describe, test } from "node:test";
import { setImmediate, setTimeout } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { allTasks, currentTask, getRunningLoop, newEventLoop, run, sleep, timeout } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";

function works(driver) {
  try {
    newEventLoop({ driver }).close();
    return true;
  } catch {
    return false;
  }
}

export const REAL_DRIVERS = ["node", "epoll", "uring"];
export const hasEpoll = works("epoll");

// Node opens a few descriptors for good on its first socket and its first child.
await once(
  createServer().listen(0, "127.0.0.1", function () {
    this.close();
  }),
  "close",
);
execFileSync(process.execPath, ["--version"]);
void [process.stdout, process.stderr];

export function openDescriptors() {
  if (!existsSync("/proc/self/fd")) return [];
  return readdirSync("/proc/self/fd").flatMap((fd) => {
    try {
      return [`${fd} ${readlinkSync(`/proc/self/fd/${fd}`)}`];
    } catch {
      return [];
    }
  });
}

function leaksSince(before) {
  const handles = [...before.handles];
  const newHandles = process
    .getActiveResourcesInfo()
    .filter((kind) => !handles.includes(kind) || !handles.splice(handles.indexOf(kind), 1));
  const newDescriptors = openDescriptors().filter(
    (fd) => !before.descriptors.includes(fd) && !fd.endsWith("/dev/null"),
  );
  return [...newHandles, ...newDescriptors];
}

async function checked(start, body) {
  const before = { handles: process.getActiveResourcesInfo(), descriptors: openDescriptors() };
  const reports = [];
  await start(async (simulation) => {
    const loop = getRunningLoop();
    loop.setExceptionHandler((_loop, context) => reports.push(context));
    const takeReports = () => reports.splice(0);
    await timeout(simulation ? undefined : Number(process.env.TEST_TIMEOUT ?? 60), () =>
      body({ loop, takeReports, ...simulation }),
    );
    const others = () => [...allTasks()].filter((task) => task !== currentTask());
    for (let tries = 0; tries < 200 && others().length > 0; tries++) await sleep(simulation ? 0.001 : 0.005);
    assert.deepEqual(others().map(String), [], "tasks were left running");
    loop.slowCallbackDuration = Infinity;
    loop.setDebug(true); // So that shutdown reports what it has to close.
  });
  const unexpected = reports.map(({ message, exception }) => `${message}: ${exception?.stack ?? exception}`);
  assert.deepEqual(unexpected, [], "the exception handler was called");
  for (let tries = 0; tries < 200 && leaksSince(before).length > 0; tries++)
    await (tries < 3 ? setImmediate() : setTimeout(10));
  assert.deepEqual(leaksSince(before), [], "handles or descriptors were left open");
}

/** A test that runs as the main task of a real loop. */
export function loopTest(name, body, { skip, ...options } = {}) {
  test(name, { skip }, () => checked((main) => run(main, options), body));
}

/** A test on the virtual clock and the simulated network. */
export function simTest(name, body, options) {
  test(name, () => checked((main) => simulate(main, options), body));
}

/** Calls `define(it, driver)` for each driver. */
export function onDrivers(drivers, define) {
  for (const driver of drivers) {
    // The two Linux drivers use Node in the same way, so one of them is enough to try another version.
    if (driver === "epoll" && process.env.TEST_BY_VERSION && drivers.includes("uring") && works("uring")) continue;
    if (driver === "simulated") {
      const options = { seed: 7, network: { latency: { min: 0, max: "2ms" } } };
      describe(driver, () => define((name, body) => simTest(name, body, options), driver));
    } else {
      const skip = !works(driver) && `the ${driver} driver does not work here`;
      describe(driver, { skip }, () =>
        define((name, body, options) => loopTest(name, body, { driver, ...options }), driver),
      );
    }
  }
}

export const ALL_DRIVERS = [...REAL_DRIVERS, "simulated"];

/** Gives what waiting for `awaitable` throws. */
export async function thrownBy(awaitable) {
  let result;
  try {
    result = await awaitable;
  } catch (error) {
    return error;
  }
  assert.fail(`expected an error, but got ${String(result)}`);
}

export async function until(condition) {
  await timeout(20, async () => {
    while (!condition()) await sleep(0.002);
  });
}

setFlagsFromString("--expose-gc");
const gc = runInNewContext("gc");
// While a flag differs, V8 refuses the code that Node was built with, and every thread compiles Node's modules anew.
setFlagsFromString("--no-expose-gc");

export async function collectGarbage() {
  for (let round = 0; round < 3; round++) {
    await setTimeout(1);
    gc();
  }
  await setTimeout(1);
}
