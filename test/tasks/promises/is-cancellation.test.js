import assert from "node:assert/strict";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { runInNewContext } from "node:vm";
import axios from "axios";
import pRetry from "p-retry";
import * as aio from "asyncio-ts";
import { cancelAfter } from "../../support/cancellation.js";
import { loopTest, simTest } from "../../support/harness.js";
import { httpGet, url } from "../../support/stalling-server.js";

const { currentSignal, isCancellation, sleep, timeout, TimeoutError } = aio;

loopTest("currentSignal() knows its cancellation in the shapes that libraries give it", async () => {
  const whenAborted = (shape) => () =>
    new Promise((_, reject) => {
      const signal = currentSignal();
      signal.onabort = () => reject(shape(signal.reason));
    });
  const calls = [
    () => axios.get(`${url}/never`, { proxy: false, signal: currentSignal() }),
    () => httpGet("/never", currentSignal()),
    () => pRetry(() => assert.fail(), { signal: currentSignal(), minTimeout: 60_000 }),
    whenAborted((cause) => new Error("outer", { cause: new Error("inner", { cause }) })),
    whenAborted(() => new Error("outer", { cause: new DOMException("stop", "AbortError") })),
    whenAborted(() => runInNewContext("Object.assign(new Error(), { name: 'AbortError' })")),
  ];
  for (const call of calls) {
    let cleaned = false;
    const work = async () => {
      try {
        await call();
      } catch (error) {
        assert.ok(isCancellation(error), String(error));
        await nodeSleep(1);
        cleaned = await sleep(0, true);
        throw error;
      }
    };
    await assert.rejects(timeout(0.05, work), TimeoutError);
    assert.deepEqual([cleaned, (await cancelAfter(0.05, call))[0]], [true, "cancelled"], String(call));
  }
});

simTest("an error that only resembles a cancellation is kept", async () => {
  const circular = new Error("circular");
  circular.cause = circular;
  const errors = [
    circular,
    Object.defineProperty({}, "name", { get: assert.fail }),
    new Error("cleanup failed", { cause: new aio.TimeoutError("late", { cause: new aio.CancelledError() }) }),
    new axios.CanceledError("somebody else's", { signal: AbortSignal.abort() }),
  ];
  for (const error of errors) {
    const [outcome] = await cancelAfter(1, () => (currentSignal(), sleep(5).finally(() => Promise.reject(error))));
    assert.equal(outcome, error);
  }
});

simTest("after a cancellation was refused, an AbortError is an error again", async () => {
  const own = new DOMException("its own", "AbortError");
  const refuse = () => (aio.currentTask().uncancel(), Promise.reject(own));
  assert.equal((await cancelAfter(1, () => (currentSignal(), sleep(5).catch(refuse))))[0], own);
});
