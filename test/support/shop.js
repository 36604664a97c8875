// A small system of unchanged npm packages under faults. Its log has every time, port, header and random number that
// the program can see, so that two runs are alike only if the simulation is exact.
import { once } from "node:events";
import axios from "axios";
import express from "express";
import Fastify from "fastify";
import { Redis } from "ioredis";
import pRetry from "p-retry";
import { WebSocket, WebSocketServer } from "ws";
import { sleep } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { startKvServer } from "../../examples/kv-server/server.ts";

async function stock(log) {
  const redis = new Redis({ host: "db", commandTimeout: 700, enableReadyCheck: false, protocol: 2 });
  redis.on("error", (error) => log("redis", error.code));
  const app = Fastify();
  app.post("/take", async (request) => {
    log("stock", request.body.order, request.socket.remotePort);
    return { taken: await redis.incr("taken") };
  });
  await app.listen({ port: 80, host: "0.0.0.0" });
}

function front(log) {
  const app = express();
  app.post("/order", express.json(), async (request, response) => {
    const take = () => axios.post("http://stock/take", request.body, { timeout: 1000, proxy: false });
    const onFailedAttempt = ({ error }) => log("retry", error.code);
    try {
      const { data } = await pRetry(take, { retries: 3, minTimeout: 200, randomize: true, onFailedAttempt });
      for (const client of feed.clients) client.send(`sold ${data.taken}`);
      response.json(data);
    } catch (error) {
      response.status(502).json({ failed: error.code });
    }
  });
  const feed = new WebSocketServer({ server: app.listen(80) });
}

async function order(log, id) {
  try {
    const response = await fetch("http://front/order", {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ order: id }),
      signal: AbortSignal.timeout(3000),
    });
    log("order", id, response.status, response.headers.get("date"), await response.text());
  } catch (error) {
    log("order", id, error.cause?.code ?? error.name);
  }
}

export function runShop(seed) {
  const lines = [];
  const log = (...words) => lines.push([Date.now(), performance.now(), ...words].join(" "));
  const work = async ({ network }) => {
    network.host("db").start(async () => (await startKvServer(6379, "0.0.0.0")).serveForever());
    network.host("stock").start(() => stock(log));
    network.host("front").start(() => front(log));
    await sleep(1);
    const feed = new WebSocket("ws://front").on("message", (message) => log("feed", message));
    await once(feed, "open");
    const faults = [
      () => (network.partition("front", "stock"), setTimeout(() => network.heal(), Math.random() * 4000)),
      () => (network.partition("stock", "db"), setTimeout(() => network.heal(), Math.random() * 2000)),
      () => network.reset("stock", ["front", "db"]),
      () => network.host("stock").restart(),
    ];
    for (let round = 0; round < 2; round++) {
      setTimeout(faults[Math.floor(Math.random() * faults.length)], Math.random() * 60);
      await Promise.all([order(log, `${round}a`), order(log, `${round}b`)]);
    }
    await sleep(10);
    await order(log, "last");
    return lines.join("\n");
  };
  return simulate(work, { seed, intercept: true, network: { latency: { min: "1ms", max: "20ms" } } });
}
