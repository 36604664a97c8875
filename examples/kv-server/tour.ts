// npm start
import {
  type Address,
  Barrier,
  ExceptionGroup,
  getRunningLoop,
  run,
  sleep,
  taskGroup,
  timeout,
  TimeoutError,
} from "asyncio-ts";
import { KvClient } from "./client.ts";
import { startKvServer } from "./server.ts";

const CLIENTS = 1000;
const REQUESTS_EACH = 50;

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

await run(async () => {
  await using server = await startKvServer(0);
  const address = server.addresses[0]!;
  console.log(
    `A Redis-protocol server is on ${address.host}:${address.port}, on the ${getRunningLoop().driverName} driver.`,
  );

  console.log(`\n1. ${CLIENTS} clients at once, each sending ${REQUESTS_EACH} INCRs`);
  await manyClients(address);

  console.log("\n2. A timeout around a BLPOP that nobody answers");
  try {
    await timeout("100ms", () => waitForJob(address, "the client"));
  } catch (error) {
    if (!(error instanceof TimeoutError)) throw error;
    console.log(`   ${String(error)}`);
  }

  console.log("\n3. One task of a group fails, so the others are cancelled");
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
});
console.log("\nEvery task has ended and every socket is closed.");
