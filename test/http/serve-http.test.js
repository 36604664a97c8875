import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, get } from "node:http";
import { text } from "node:stream/consumers";
import * as aio from "asyncio-ts";
import { loopTest } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";
import { warningsOf } from "../support/warnings.js";

const { createTask, serveHttp, sleep } = aio;

async function serve(handler, options) {
  const server = createServer(handler);
  const task = createTask(serveHttp(server, { ...LOOPBACK, ...options }));
  await once(server, "listening");
  const request = (path) =>
    once(get({ ...LOOPBACK, port: server.address().port, path }), "response").then(([response]) => text(response));
  return { server, task, request };
}

loopTest("a node:http server runs as a task: requests get their grace, and the rest are cancelled", async () => {
  const [log, arrived] = [[], new aio.Barrier(3)];
  const { server, task, request } = await serve(
    async ({ url }, response) => {
      await arrived.wait();
      await sleep(url === "/quick" ? 0.02 : Infinity).then(
        () => response.end("finished"),
        async (error) => log.push(await sleep(0.02, error.name)),
      );
    },
    { grace: 0.5 },
  );
  const replies = Promise.allSettled([request("/quick"), request("/stuck")]);
  await arrived.wait();
  task.cancel();
  await assert.rejects(task, aio.CancelledError);
  assert.deepEqual(
    [(await replies).map((each) => each.value ?? each.reason.code), log, server.listening],
    [["finished", "ECONNRESET"], ["CancelledError"], false],
  );
});

loopTest("an idle keep-alive client does not hold it up, and a taken port is an error", async () => {
  const { server, task, request } = await serve((_request, response) => response.end("ok"), { grace: "1h" });
  assert.equal(await request("/"), "ok");
  await assert.rejects(serveHttp(createServer(), { ...LOOPBACK, port: server.address().port }), { code: "EADDRINUSE" });
  task.cancel();
  await aio.timeout(3, aio.wait([task]));
});

loopTest("serveHttp honours hostname, and passes Node's own options on without a warning", async () => {
  const server = createServer();
  const warnings = await warningsOf(async () => {
    const task = aio.createTask(aio.serveHttp(server, { hostname: "127.0.0.1", port: "0", exclusive: true }));
    await once(server, "listening");
    assert.equal(server.address().address, "127.0.0.1");
    task.cancel();
    await aio.wait([task]);
  });
  assert.deepEqual(warnings, []);
});
