// npm start
import "asyncio-ts/auto";
import { once } from "node:events";
import {
  type Address,
  Barrier,
  createTask,
  Event,
  ExceptionGroup,
  getRunningLoop,
  run,
  serveHttp,
  sleep,
  type Task,
  taskGroup,
  timeout,
  TimeoutError,
  wait,
} from "asyncio-ts";
import Fastify, { type FastifyInstance } from "fastify";
import { KvClient } from "./kv-server/client.ts";
import { startKvServer } from "./kv-server/server.ts";

const CLIENTS = 1000;
const REQUESTS_EACH = 50;

/** In place of `app.listen()`. Cancelling the task shuts the server down. */
async function serve(app: FastifyInstance): Promise<{ url: string; serving: Task<void> }> {
  const serving = createTask(serveHttp(app, { host: "127.0.0.1", port: 0, cancelOnDisconnect: true }));
  await once(app.server, "listening");
  return { url: app.listeningOrigin, serving };
}

async function httpService(): Promise<void> {
  const [upstreamBegan, upstreamStopped, checkoutBegan] = [new Event(), new Event(), new Event()];

  const upstream = await serve(
    Fastify().get("/", async (_request, { raw }) => {
      raw.write("the first half of an answer");
      upstreamBegan.set();
      try {
        await sleep("1h");
      } finally {
        upstreamStopped.set();
      }
    }),
  );

  /** Ordinary code: the global fetch, and no signal. */
  async function readReport(): Promise<string> {
    const response = await fetch(upstream.url);
    return await response.text();
  }

  const app = Fastify();
  app.get("/report", () => timeout("500ms", readReport, { name: "the report", grace: "1s" }));
  app.get("/patient-report", readReport);
  app.get("/checkout", async () => {
    checkoutBegan.set();
    return await sleep("200ms", "paid");
  });
  app.setErrorHandler((error, _request, reply) => {
    if (!(error instanceof TimeoutError)) throw error;
    return reply.code(504).send(error.message);
  });
  const { url, serving } = await serve(app);
  console.log(`A Fastify service is on ${url}, under serveHttp. It calls an upstream that stalls.`);

  async function get(path: string): Promise<void> {
    const response = await fetch(url + path);
    console.log(`   GET ${path}: ${response.status} ${await response.text()}`);
  }

  async function seeUpstreamStop(): Promise<void> {
    await upstreamStopped.wait();
    console.log("   the upstream saw its request end, and stopped");
    for (const event of [upstreamBegan, upstreamStopped]) event.clear();
  }

  console.log("\n1. A deadline stops an unchanged fetch, with no signal handed down");
  await get("/report");
  await seeUpstreamStop();

  console.log("\n2. A client hangs up on a route that has no deadline");
  const client = createTask(() => get("/patient-report"));
  await upstreamBegan.wait();
  client.cancel();
  await seeUpstreamStop();

  console.log("\n3. The service shuts down, as on SIGTERM, with a request in progress");
  const customer = createTask(() => get("/checkout"));
  await checkoutBegan.wait();
  serving.cancel();
  await customer;
  await wait([serving]);
  console.log("   the server has closed");
}

async function manyClients(address: Address): Promise<void> {
  const loop = getRunningLoop();
  const allConnected = new Barrier(CLIENTS + 1);
  const began = await taskGroup(async (group) => {
    for (let i = 0; i < CLIENTS; i++) {
      group.createTask(async () => {
        await using client = await KvClient.connect(address);
        await allConnected.wait();
        for (let n = 0; n < REQUESTS_EACH; n++) await client.call("INCR", "visits");
      });
    }
    await allConnected.wait();
    return loop.time();
  });
  const rate = Math.round((CLIENTS * REQUESTS_EACH) / (loop.time() - began));
  await using client = await KvClient.connect(address);
  console.log(`   visits = ${String(await client.call("GET", "visits"))}`);
  console.log(`   ${rate.toLocaleString("en")} requests a second, with the clients and the server on one thread`);
}

async function waitForJob(address: Address, name: string): Promise<void> {
  await using client = await KvClient.connect(address);
  try {
    await client.call("BLPOP", "jobs", "0");
  } finally {
    console.log(`   ${name} cleans up`);
  }
}

async function tcpService(): Promise<void> {
  await using server = await startKvServer(0);
  const address = server.addresses[0]!;
  console.log(
    `\nA Redis-protocol server is on ${address.host}:${address.port}, on the ${getRunningLoop().driverName} driver.`,
  );

  console.log(`\n4. ${CLIENTS} clients at once, each sending ${REQUESTS_EACH} INCRs`);
  await manyClients(address);

  console.log("\n5. A timeout around a BLPOP that nobody answers");
  try {
    await timeout("100ms", () => waitForJob(address, "the client"));
  } catch (error) {
    if (!(error instanceof TimeoutError)) throw error;
    console.log(`   ${String(error)}`);
  }

  console.log("\n6. One task of a group fails, so the others are cancelled");
  try {
    await taskGroup((group) => {
      for (const name of ["worker-1", "worker-2"]) group.createTask(() => waitForJob(address, name));
      group.createTask(async () => {
        await using client = await KvClient.connect(address);
        await sleep("50ms");
        await client.call("FLY");
      });
    });
  } catch (error) {
    if (!(error instanceof ExceptionGroup)) throw error;
    console.log(`   ${String(error)}: ${error.errors.map(String).join("; ")}`);
  }
}

await run(async () => {
  await httpService();
  await tcpService();
});
console.log("\nThe tasks have ended, and the servers are closed.");
