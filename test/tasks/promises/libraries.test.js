import assert from "node:assert/strict";
import { AsyncResource } from "node:async_hooks";
import { pipeline } from "node:stream/promises";
import axios from "axios";
import Bluebird from "bluebird";
import pLimit from "p-limit";
import PQueue from "p-queue";
import pRetry from "p-retry";
import { cancellable, createTask, sleep, timeout } from "asyncio-ts";
import { afterForeignCleanUp, stopsExactly } from "../../support/cancellation.js";
import { loopTest } from "../../support/harness.js";
import { httpGet, server, sink, url } from "../../support/stalling-server.js";

const viaNodeHttp = {
  "http.get": (underWay) => (server.once("request", underWay), cancellable((signal) => httpGet("/never", signal))),
  pipeline: async (underWay) => {
    const response = await httpGet("/endless");
    underWay();
    await cancellable((signal) => pipeline(response, sink(), { signal }));
  },
  axios: (underWay) => {
    server.once("request", underWay);
    return cancellable((signal) => axios.get(`${url}/never`, { proxy: false, signal }));
  },
};
for (const [name, call] of Object.entries(viaNodeHttp)) {
  loopTest(`${name} stops under cancellable, and leaves nothing open`, () =>
    stopsExactly((underWay) => call(AsyncResource.bind(underWay)), afterForeignCleanUp),
  );
}

loopTest("p-retry stops, in an attempt or between two", async () => {
  for (const attempt of [() => sleep(60), () => Promise.reject(new Error("again"))]) {
    await stopsExactly((underWay) => {
      underWay();
      return cancellable((signal) => pRetry(attempt, { signal, minTimeout: 60_000 }));
    }, afterForeignCleanUp);
  }
});

loopTest("a job that waits in p-limit's queue stops", async () => {
  const limit = pLimit(1);
  const blocker = createTask(() => limit(() => sleep(60)));
  await sleep(0);
  await stopsExactly((underWay) => (underWay(), cancellable(limit(() => {}))), afterForeignCleanUp);
  blocker.cancel();
});

loopTest(
  "a job that is bound to its caller is safe from the caller before it, in p-queue and in Bluebird",
  async () => {
    const [queue, turn] = [new PQueue({ concurrency: 1 }), Bluebird.resolve()];
    const job = async () => await sleep(0.05, "done");
    for (const enqueue of [(bound) => queue.add(bound), (bound) => turn.then(bound)]) {
      const call = () => cancellable(() => enqueue(AsyncResource.bind(job)));
      const outcomes = await Promise.all([timeout(0.001, call).catch((error) => error.name), timeout(30, call)]);
      assert.deepEqual(outcomes, ["TimeoutError", "done"]);
    }
  },
);
