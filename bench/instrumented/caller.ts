import { setTimeout } from "node:timers/promises";
import { rate, report, times } from "../measure.ts";

const [subject, side, address] = process.argv.slice(4);
/** Twice the size of the pool, so that half of the queries wait for a connection. */
const CALLERS = 20;
const CALLS_A_LINE = 20_000;

if (side === "auto") await import("asyncio-ts/auto");
const { timeout } = await import("asyncio-ts");

async function query(): Promise<() => Promise<unknown>> {
  const { default: pg } = await import("pg");
  const pool = new pg.Pool({ host: address, user: "bench", database: "postgres", idleTimeoutMillis: 600_000 });
  return async () => (await pool.query<{ n: string }>("SELECT $1::text AS n", ["1"])).rows[0]!.n;
}

const call = subject === "pg" ? await query() : async () => (await fetch(address!)).text();

async function checkedCall(): Promise<void> {
  if ((await call()) !== "1") throw new Error("a wrong reply");
}

function inParallel(count: number, work: () => PromiseLike<void>): Promise<unknown> {
  let started = 0;
  const oneByOne = async (): Promise<void> => {
    while (started++ < count) await work();
  };
  return Promise.all(times(CALLERS, oneByOne));
}

/** Finalizers run between collections, and free more. */
async function heap(): Promise<number> {
  for (let round = 0; round < 4; round++) await setTimeout(500, gc!());
  return process.memoryUsage().heapUsed;
}

async function leftovers(count: number): Promise<number> {
  await inParallel(CALLS_A_LINE, checkedCall);
  const before = await heap();
  for (let done = 0; done < count; done += CALLS_A_LINE) {
    await inParallel(CALLS_A_LINE, checkedCall);
    console.log("working");
  }
  return ((await heap()) - before) / count;
}

await report({
  throughput: (n) => rate(n, () => inParallel(n, () => timeout("1h", checkedCall))),
  leftovers: async (n) => await timeout("10h", () => leftovers(n)),
});
