// A request has no known main line, so its cancellation reaches each of its lines once.
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { deferred } from "../support/cancellation.js";
import { loopTest, until } from "../support/harness.js";
import { began, get, taskNamed, underServeHttp } from "./serving.js";

const { currentSignal, sleep } = aio;

const outcomeOf = (work) =>
  Promise.resolve(work).then(
    () => "finished",
    (error) => error.reason,
  );

/** Serves one request whose client leaves, and waits until `log` has `length` entries. */
function leave(handler, log, length, afterwards) {
  return underServeHttp(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
    const client = dial(get("/"));
    await began("GET /");
    const task = taskNamed("GET /");
    client.socket.destroy();
    await aio.wait([task]);
    afterwards?.();
    await until(() => log.length === length);
  });
}

loopTest("a handler is cancelled, and its signal aborted, after a side job of the same function", async () => {
  const [log, query] = [[], deferred()];
  const traced =
    (work) =>
    async (...args) =>
      await work(...args);
  const audit = traced(() => sleep(Infinity).finally(() => delay(1)));
  const handler = traced(async (_request, response) => {
    audit().catch(() => {});
    await query.promise;
    log.push(currentSignal().aborted, aio.isCancelled(), await outcomeOf(sleep(Infinity)));
    response.end();
  });
  await leave(handler, log, 3, () => setTimeout(query.resolve, 20));
  assert.deepEqual(log, [true, true, "disconnect"]);
});

loopTest("cleanup may go through foreign promises and callers, with a signal of its own", async () => {
  const log = [];
  async function transaction() {
    try {
      await sleep(Infinity);
    } finally {
      await delay(5);
    }
  }
  async function handler(_request, response) {
    try {
      await transaction();
    } finally {
      log.push(await outcomeOf(delay(1, 0, { signal: currentSignal() })), await outcomeOf(sleep(0.001)));
      response.end();
    }
  }
  await leave(handler, log, 2);
  assert.deepEqual(log, ["finished", "finished"]);
});
