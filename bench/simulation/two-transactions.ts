/** Two transactions of five statements on a real PostgreSQL. They want the same row, so one mostly waits for a lock. */
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { Worker } from "node:worker_threads";
import pg from "pg";
import { explore, simulate, type Simulation } from "asyncio-ts/testing";
import { report, times } from "../measure.ts";

const folder = process.argv[4]!;
const LOGIN = { user: "bench", database: "postgres" };
const OPTIONS = { intercept: true, network: { latency: { min: 0, max: "3ms" } } } as const;

const admin = new pg.Client({ ...LOGIN, host: folder });
await admin.connect();
await admin.query(
  "CREATE TABLE accounts (id int PRIMARY KEY, balance int); CREATE TABLE entries (id serial, amount int)",
);

async function reset(): Promise<void> {
  await admin.query("TRUNCATE accounts, entries RESTART IDENTITY; INSERT INTO accounts VALUES (1, 0)");
}

/** Gives each reply, with the virtual time at which it came. */
async function deposits({ network }: Simulation): Promise<string> {
  network.host("db").bridge({ port: 5432, to: { path: join(folder, ".s.PGSQL.5432") }, protocol: "postgres" });
  const pool = new pg.Pool({ ...LOGIN, host: "db" });
  const log: unknown[] = [];
  async function deposit(amount: number): Promise<void> {
    const client = await pool.connect();
    const ask = async (sql: string, ...values: number[]): Promise<number> => {
      const { rows } = await client.query<{ value: number }>(sql, values);
      log.push([performance.now(), amount, sql, rows]);
      return rows[0]?.value ?? 0;
    };
    await ask("BEGIN");
    const balance = await ask("SELECT balance AS value FROM accounts WHERE id = 1");
    await ask("UPDATE accounts SET balance = $1 WHERE id = 1", balance + amount);
    await ask("INSERT INTO entries (amount) VALUES ($1) RETURNING id AS value", amount);
    await ask("COMMIT");
    client.release();
  }
  await Promise.all([deposit(10), deposit(20)]);
  await pool.end();
  return JSON.stringify(log);
}

/** Gives runs a second. The second pass goes backwards, so that each seed follows another than it did. */
async function replayAll(count: number): Promise<number> {
  async function play(seed: number): Promise<string> {
    if (seed % 100 === 0) console.log("progress");
    await reset();
    return simulate(deposits, { ...OPTIONS, seed });
  }
  const began = performance.now();
  const logs: string[] = [];
  for (let seed = 0; seed < count; seed++) logs.push(await play(seed));
  if (new Set(logs).size < count) throw new Error("two seeds gave the same run");
  const differing: number[] = [];
  for (let seed = count - 1; seed >= 0; seed--) if ((await play(seed)) !== logs[seed]) differing.push(seed);
  if (differing.length > 0)
    throw new Error(`${differing.length} of ${count} seeds did not replay: ${differing.join()}`);
  return (2 * count * 1000) / (performance.now() - began);
}

await report({
  async speed(runs) {
    const began = performance.now();
    await explore(deposits, { ...OPTIONS, runs, beforeEach: reset });
    return (runs * 1000) / (performance.now() - began);
  },
  replay: replayAll,
  /** Two threads spin for each core, until the process exits. */
  replayWhileBusy(seeds) {
    times(2 * availableParallelism(), () => new Worker("for (;;);", { eval: true }).unref());
    return replayAll(seeds);
  },
});
