/** Whole runs a second. Each builds its servers anew, sends one order through all three hosts, and has a partition. */
import http from "node:http";
import express from "express";
import Fastify from "fastify";
import pRetry from "p-retry";
import { explore, type Simulation } from "asyncio-ts/testing";
import { report } from "../measure.ts";

type Handler = () => Promise<string>;

const SERVERS = {
  plain: (handler: Handler) =>
    http.createServer((_request, response) => void handler().then((text) => response.end(text))).listen(80),
  express: (handler: Handler) =>
    express()
      .post("/", express.json(), async (_request, response) => void response.send(await handler()))
      .listen(80),
  fastify: (handler: Handler) => Fastify().post("/", handler).listen({ port: 80, host: "0.0.0.0" }),
};

async function post(host: string, signal?: AbortSignal): Promise<string> {
  const headers = { "content-type": "application/json" };
  return (await fetch(`http://${host}/`, { method: "POST", headers, body: '{"cents":1999}', signal })).text();
}

async function order({ network }: Simulation, serve: (handler: Handler) => unknown): Promise<void> {
  const charge = (): Promise<string> => pRetry(() => post("payments", AbortSignal.timeout(2000)));
  await network.host("payments").start(() => serve(async () => "paid"));
  await network.host("shop").start(() => serve(charge));
  setTimeout(() => network.partition("shop", "payments"), Math.random() * 20);
  setTimeout(() => network.heal(), 5000);
  if ((await post("shop")) !== "paid") throw new Error("the order was not paid");
}

/** With no warm-up, as a test would run. */
async function runsASecond(runs: number, serve: (handler: Handler) => unknown): Promise<number> {
  const began = performance.now();
  await explore((simulation) => order(simulation, serve), { runs, intercept: true });
  return (runs * 1000) / (performance.now() - began);
}

await report({
  plain: (runs) => runsASecond(runs, SERVERS.plain),
  express: (runs) => runsASecond(runs, SERVERS.express),
  fastify: (runs) => runsASecond(runs, SERVERS.fastify),
});
