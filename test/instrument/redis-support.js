import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { createTask, sleep, timeout } from "asyncio-ts";
import { scratchFolder } from "../support/programs.js";

/** `IOREDIS` names another installed copy, for the test of other versions. */
export const { default: Redis } = await import(process.env.IOREDIS ?? "ioredis");

export async function eventually(condition) {
  await timeout(20, async () => {
    while (!(await condition())) await sleep(0.003);
  });
}

/** Runs `body` under a deadline that falls at `expire()`. `outcome` is its result, or the name of its error. */
export function underDeadline(body) {
  const made = {};
  let ended = false;
  const entered = new Promise((resolve) => {
    const work = async (control) => {
      resolve(control);
      try {
        return await body();
      } finally {
        ended = true;
      }
    };
    made.outcome = createTask(async () => await timeout(null, work).catch((error) => error.name)).then();
  });
  made.entered = entered;
  made.expire = async () => {
    const control = await entered;
    if (!ended) control.reschedule(0);
    return await made.outcome;
  };
  return made;
}

export function assertAborted(error) {
  assert.deepEqual([error?.name, error?.cause?.name], ["AbortError", "CancelledError"]);
}

export async function infoField(admin, name) {
  return Number(new RegExp(`^${name}:(?:calls=)?(\\d+)`, "m").exec(await admin.info("everything"))?.[1] ?? 0);
}

export async function close(client) {
  if (client.status === "end") return;
  const ended = client.status === "ready" && once(client, "end");
  client.disconnect();
  await ended;
}

/**
 * A proxy. `route(count)` gives the path of the server for each new connection, or nothing to refuse it. `gate(data)` may
 * give a promise, for which those bytes of a client's wait, even if the client goes away meanwhile.
 */
export async function startRouter(route) {
  const sockets = new Set();
  const router = { path: join(scratchFolder(), "router.sock"), accepted: 0, gate: () => {} };
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const path = route(router.accepted++);
    if (path === undefined) return client.destroy();
    const upstream = connect(path);
    let sent = Promise.resolve();
    for (const socket of [client, upstream]) sockets.add(socket.on("error", () => {}));
    client.on("data", (data) => (sent = sent.then(() => router.gate(data)).then(() => upstream.write(data))));
    for (const event of ["end", "close"]) client.on(event, () => sent.then(() => upstream.end()));
    upstream.pipe(client);
  });
  await once(server.listen(router.path), "listening");
  router.stop = () => (sockets.forEach((socket) => socket.destroy()), once(server.close(), "close"));
  return router;
}
