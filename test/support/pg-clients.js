// What the tests of the instrumented pg share: one server for each file, and ways to expire a deadline at a chosen point.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { after, before } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { CancelledError, detached, timeout, TimeoutError } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import tarn from "tarn";
import { loopTest, thrownBy } from "./harness.js";
import { needsPostgres, startPostgres } from "./postgres.js";

/** `PG_FROM` names a project whose own version of pg is tested instead. */
export const load = createRequire(process.env.PG_FROM ? `${process.env.PG_FROM}/` : import.meta.url);
export const pg = load("pg");

export const SLOW = "SELECT pg_sleep(30)";
export const INSERT = "INSERT INTO orders VALUES (1)";

/** Waits for a condition that may take a query to check, whatever has become of the caller's scope. */
export function eventually(condition) {
  return detached(async () => {
    for (const end = Date.now() + 20_000; !(await condition()); await pause(2)) {
      assert.ok(Date.now() < end, `it never came true: ${condition}`);
    }
  });
}

/** Runs `body` to its end under a deadline, which it must not outlive except by a TimeoutError. */
async function timesOut(body) {
  let failedAssertion;
  const run = async (control) => {
    try {
      await body(control);
    } catch (error) {
      if (error instanceof assert.AssertionError) failedAssertion = error;
      throw error;
    }
  };
  const error = await thrownBy(timeout(null, run));
  if (failedAssertion !== undefined || !(error instanceof TimeoutError)) throw failedAssertion ?? error;
}

/** Runs `body` under a deadline that falls once `isTime()`. */
export async function expiring(isTime, body) {
  let watching;
  await timesOut((control) => {
    watching = eventually(isTime).then(() => control.reschedule(0));
    return body();
  });
  await watching;
}

/** Runs `body` under a deadline, with a function that lets it pass while the body waits for a foreign promise. */
export function expiringBetween(body) {
  return timesOut((control) => body(() => (control.reschedule(0), eventually(() => control.expired()))));
}

export function assertAborted(error) {
  assert.equal(error?.name, "AbortError", error?.stack);
  assert.ok(error.cause instanceof CancelledError);
}

export const backendOf = async (queryable) => (await queryable.query("SELECT pg_backend_pid() AS pid")).rows[0].pid;

/** Instruments pg and tarn, and starts a server. Each `test` fails if it leaves a statement, transaction or lock. */
export function useDatabase(options = { tcp: true }) {
  let admin, instrumented;
  let toClose = [];
  const count = async (from) => (await detached(() => admin.query(`SELECT count(*)::int AS n FROM ${from}`))).rows[0].n;
  const OTHERS = "pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
  const db = {
    count,
    query: (text) => detached(() => admin.query(text)),
    rows: () => count("orders"),
    locks: () => count("pg_locks WHERE locktype = 'advisory' AND granted"),
    busy: () => count(`${OTHERS} AND state <> 'idle'`),
    sleepers: () => count(`${OTHERS} AND wait_event = 'PgSleep'`),
    isSleeping: async () => (await db.sleepers()) > 0,
    isWaiting: (event) => async () => (await count(`${OTHERS} AND wait_event = '${event}'`)) > 0,
    settled: () => eventually(async () => (await db.busy()) === 0),
    killSleepers: () => count(`(SELECT pg_terminate_backend(pid) FROM ${OTHERS} AND wait_event = 'PgSleep') AS killed`),
    closing: (close) => void toClose.push(close),
    pool(settings) {
      const pool = new pg.Pool({ ...db.server.tcp, max: 1, ...settings });
      db.closing(() => pool.end());
      return pool;
    },
    async client(settings) {
      const client = new pg.Client({ ...db.server.tcp, ...settings });
      await client.connect();
      db.closing(() => client.connection.stream.destroyed || client.end());
      return client;
    },
    test(name, body, { skip = false } = {}) {
      const run = async () => {
        toClose = [];
        await db.query("TRUNCATE orders");
        try {
          await body();
          await db.settled();
          await eventually(async () => (await db.locks()) === 0);
        } finally {
          for (const close of toClose.reverse()) await Promise.race([close(), pause(5000, null, { ref: false })]);
          await db.killSleepers();
        }
      };
      loopTest(name, run, { skip: needsPostgres.skip || skip });
    },
  };
  if (needsPostgres.skip) return db;
  before(async () => {
    instrumented = instrument({ pg, tarn });
    db.server = await startPostgres(options);
    admin = new pg.Client(db.server.connection);
    await admin.connect();
    await admin.query("CREATE TABLE orders (id int)");
  });
  after(async () => {
    instrumented.dispose();
    await admin.end();
    await db.server.stop();
  });
  return db;
}
