import assert from "node:assert/strict";
import { connect } from "node:net";
import * as aio from "asyncio-ts";
import { interceptTest } from "../../support/intercept.js";
import { Client, gate, get, pathOf, post } from "./serving.js";

const { sleep } = aio;

async function handler(request, { remoteAddress }) {
  await sleep(Number(pathOf(request).slice(1)));
  return new Response(`${remoteAddress} ${await request.text()}`);
}

async function start(network, options) {
  const listening = gate();
  const service = network
    .host("web")
    .createTask(aio.serveFetch(handler, { port: 80, onListen: listening.open, ...options }));
  await listening;
  return async () => void (service.cancel(), await aio.wait([service]));
}

interceptTest("a simulation has its deadlines and its shutdown on virtual time", async ({ network, loop }) => {
  const stop = await start(network, { timeout: "10min", grace: "5min" });
  const response = await fetch("http://web/60", { method: "POST", body: "hi" });
  assert.match(await response.text(), /^10\.0\.0\.\d+ hi$/);
  const client = new Client(connect(80, "web")).send(get("/3600"));
  await sleep(599);
  assert.deepEqual(client.answers, []);
  await sleep(2);
  assert.deepEqual(client.answers, ["504"]);
  client.send(get("/100"));
  await sleep(1);
  const began = loop.time();
  await stop();
  assert.deepEqual([client.responses[1].status, Math.round(loop.time() - began)], [200, 99]);
  client.socket.destroy();
});

interceptTest("a simulation has Node's default limits, on virtual time", async ({ network, loop }) => {
  const stop = await start(network, {});
  for (const [text, status, least, most] of [
    [get("/0"), 200, 5, 7],
    ["GET / HT", 408, 60, 91],
    [post("/0", 1), 408, 300, 331],
  ]) {
    const [began, client] = [loop.time(), new Client(connect(80, "web")).send(text)];
    while (!client.socket.closed && loop.time() - began < most) await sleep(1);
    const seconds = loop.time() - began;
    assert.deepEqual([client.responses[0]?.status, client.socket.closed, seconds >= least], [status, true, true], text);
  }
  await stop();
});
