// POSTGRES_JS names the entry file of another version of postgres.js, for these tests to run on.
import assert from "node:assert/strict";
import { after, before } from "node:test";
import { pathToFileURL } from "node:url";
import { createTask, detached, sleep, timeout, TimeoutError } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import pg from "pg";
import { loopTest, thrownBy } from "../../support/harness.js";
import { needsPostgres, startPostgres } from "../../support/postgres.js";

const entry = process.env.POSTGRES_JS;
export const { default: postgres } = await import(entry ? pathToFileURL(entry) : "postgres");
export const isVersion4 = "batch" in postgres({ host: "127.0.0.1" });

export let server;
let admin;

/** Starts a server for the tests of this file, and instruments the package. */
export function useServer(options) {
  if (needsPostgres.skip) return;
  let instrumented;
  before(async () => {
    server = await startPostgres(options);
    admin = new pg.Client(server.connection);
    await admin.connect();
    await admin.query("CREATE TABLE items (id int)");
    instrumented = instrument({ postgres });
  });
  after(async () => {
    instrumented.dispose();
    await admin.end();
    await server.stop();
  });
}

/** Asks on a connection of the test's own. */
export const ask = async (text) => (await detached(() => admin.query({ text, rowMode: "array" }))).rows.flat();
export const items = () => ask("SELECT id FROM items ORDER BY id");
export const locks = () => ask("SELECT objid::int FROM pg_locks WHERE locktype = 'advisory' ORDER BY 1");
const OTHERS = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
export const busy = () => ask(`SELECT query ${OTHERS} AND state <> 'idle'`);

export async function eventually(condition) {
  await timeout(20, async () => {
    while (!(await condition())) await sleep(0.005);
  });
}

/** Waits until the server has `count` statements that sleep or wait for a lock. */
export function blocked(count = 1) {
  const text = `SELECT 1 ${OTHERS} AND (wait_event = 'PgSleep' OR wait_event_type = 'Lock')`;
  return eventually(async () => (await ask(text)).length >= count);
}

/** Runs `body` under a deadline that falls when `moment()` resolves, and checks that it times out. */
export async function expire(body, moment = blocked) {
  let control;
  const task = createTask(() => timeout(null, async (given) => void (await body((control = given)))));
  const outcome = thrownBy(task);
  await sleep(0);
  await Promise.race([moment(), outcome]);
  if (!task.done() && !control.expired()) control.reschedule(0);
  const error = await outcome;
  if (!(error instanceof TimeoutError)) throw error;
}

/** As `expire`, and checks that the call failed with the cancellation. Gives that error. */
export async function stopped(call, moment) {
  let error;
  await expire(async (control) => {
    error = await thrownBy(call(control));
    throw error;
  }, moment);
  assert.deepEqual([error.name, error.cause?.name], ["AbortError", "CancelledError"], error.stack);
  return error;
}

export const never = () => new Promise(() => {});
export const backendOf = async (sql) => (await sql`SELECT pg_backend_pid() AS pid`)[0].pid;
/** Starts a query, or whatever `call` does, for a caller that nothing can cancel. */
export const neighbour = (call) => detached(async () => await call());

/** A test that is given `connect(options)`, which makes pools. In the end nothing may be running or locked. */
export function sqlTest(name, body, { skip } = {}) {
  async function run() {
    const pools = [];
    const connect = (options) => {
      pools.push(postgres({ ...server.connection, max: 1, onnotice() {}, ...options }));
      return pools.at(-1);
    };
    await ask("TRUNCATE items");
    try {
      await body(connect);
      await eventually(async () => (await busy()).length + (await locks()).length === 0);
    } finally {
      await detached(() => Promise.all(pools.map((sql) => sql.end({ timeout: 2 }))));
      await ask(`SELECT pg_advisory_unlock_all(), (SELECT count(pg_terminate_backend(pid)) ${OTHERS})`);
    }
  }
  loopTest(name, run, { skip: needsPostgres.skip || skip });
}
