import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { thrownBy } from "../support/harness.js";
import { listen } from "../support/listen.js";
import { script } from "../support/programs.js";

const { getEventLoop, getRunningLoop, RuntimeError, sleep, timeout } = aio;

test("code outside run() gets the ambient loop", async () => {
  assert.throws(getRunningLoop, RuntimeError);
  assert.equal(aio.currentTask(), undefined);
  const ambient = getEventLoop();
  assert.ok(ambient.isRunning());
  assert.equal(await aio.createTask(() => getRunningLoop()), ambient);
  assert.ok((await thrownBy(aio.timeout(0.001, sleep(10)))) instanceof aio.TimeoutError);
  assert.throws(() => ambient.stop(), /always runs/);
  assert.notEqual(await aio.run(() => getEventLoop()), ambient);
});

test("the ambient loop holds the process for a timer, and not when idle", async () => {
  const { code, stdout } = await script(`
    await aio.timeout("1h", aio.sleep(0.01));
    aio.createTask(new aio.Event().wait());
    aio.getEventLoop().callLater("1h", () => {}).cancel();
    aio.getEventLoop().callLater(0.05, () => console.log("fired", aio.getEventLoop().driverName.length > 0));`).ended;
  assert.deepEqual([code, stdout], [0, "fired true\n"]);
});

test("timeouts, groups and locks work in a node:http handler with no run()", async () => {
  const storage = new AsyncLocalStorage();
  const lock = new aio.Lock();
  let inside = 0;
  const url = await listen((request, response) =>
    storage.run(request.url, async () => {
      const slow = Number(request.url.slice(1)) % 2 === 1;
      const outcome = await timeout(
        slow ? 0.01 : 30,
        aio.taskGroup(async (group) => {
          const child = group.createTask(
            lock.hold(async () => {
              assert.equal(++inside, 1);
              return await sleep(0.001, storage.getStore()).finally(() => inside--);
            }),
          );
          if (slow) await sleep(30);
          return await child;
        }),
      ).catch((error) => error.name);
      response.end(`${storage.getStore()} ${outcome}`);
    }),
  );
  const ids = [...Array(30).keys()];
  const replies = await Promise.all(ids.map(async (id) => (await fetch(`${url}/${id}`)).text()));
  assert.deepEqual(
    replies,
    ids.map((id) => `/${id} ${id % 2 ? "TimeoutError" : `/${id}`}`),
  );
});
