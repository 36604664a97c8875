import assert from "node:assert/strict";
import { describe } from "node:test";
import { createTask, currentTask, detached, wait } from "asyncio-ts";
import { drizzle } from "drizzle-orm/node-postgres";
import knex from "knex";
import { Kysely, PostgresDialect, sql } from "kysely";
import Cursor from "pg-cursor";
import tarn from "tarn";
import { DataSource } from "typeorm";
import { startCancelProxy } from "../support/cancel-proxy.js";
import { deferred } from "../support/cancellation.js";
import { thrownBy } from "../support/harness.js";
import {
  assertAborted,
  eventually,
  expiring,
  expiringBetween,
  INSERT,
  SLOW,
  useDatabase,
} from "../support/pg-clients.js";
import { needsPgbouncer, startPgbouncer } from "../support/postgres.js";

const db = useDatabase({ tls: true });

function openKnex(connection) {
  const opened = knex({ client: "pg", connection: { ...connection }, pool: { min: 0, max: 1 }, log: { warn() {} } });
  db.closing(() => opened.destroy());
  return opened;
}

/** Each has a pool of one, and gives `run(text)`, `transaction(body)`, which nests, `waiting()`, and perhaps `stream`. */
const ORMS = {
  Drizzle(connection) {
    const pool = db.pool(connection);
    const wrap = (orm) => ({
      run: async (text) => (await orm.execute(text)).rows,
      transaction: (body) => orm.transaction((inner) => body(wrap(inner))),
    });
    return { ...wrap(drizzle(pool)), waiting: () => pool.waitingCount };
  },
  Kysely(connection) {
    const pool = db.pool(connection);
    const kysely = new Kysely({ dialect: new PostgresDialect({ pool, cursor: Cursor }) });
    const run = (orm) => async (text) => (await sql.raw(text).execute(orm)).rows;
    const savepoint = (orm) => async (body) => {
      await run(orm)("SAVEPOINT a");
      await body({ run: run(orm) }).catch(() => run(orm)("ROLLBACK TO a"));
    };
    return {
      run: run(kysely),
      transaction: (body) =>
        kysely.transaction().execute((orm) => body({ run: run(orm), transaction: savepoint(orm) })),
      waiting: () => pool.waitingCount,
      stream: (text) =>
        kysely
          .selectFrom(sql.raw(`(${text})`).as("rows"))
          .selectAll()
          .stream(5),
    };
  },
  Knex(connection) {
    const opened = openKnex(connection);
    const wrap = (orm) => ({
      run: async (text) => (await orm.raw(text)).rows,
      transaction: (body) => orm.transaction((inner) => body(wrap(inner))),
    });
    return {
      ...wrap(opened),
      waiting: () => opened.client.pool.numPendingAcquires(),
      stream: (text) => opened.raw(text).stream(),
    };
  },
  async TypeORM({ user: username, ...connection }) {
    const source = await new DataSource({ type: "postgres", username, ...connection, poolSize: 1 }).initialize();
    db.closing(() => source.destroy());
    const wrap = (orm) => ({
      run: (text) => orm.query(text),
      transaction: (body) => orm.transaction((inner) => body(wrap(inner))),
    });
    return { ...wrap(source), waiting: () => source.driver.master.waitingCount };
  },
};

const swallow = (promise) => promise.catch(() => {});
const inserting = (orm, body) => orm.transaction(async (tx) => (await tx.run(INSERT), body(tx)));

const SHAPES = {
  "a query": (orm) => expiring(db.isSleeping, () => orm.run(SLOW)),
  "a transaction": (orm) => expiring(db.isSleeping, () => inserting(orm, (tx) => tx.run(SLOW))),
  "a transaction that swallows the error": (orm) =>
    expiring(db.isSleeping, () => inserting(orm, (tx) => swallow(tx.run(SLOW)))),
  "a transaction that swallows the error of a nested one": (orm) =>
    expiring(db.isSleeping, () => inserting(orm, (tx) => swallow(tx.transaction((inner) => inner.run(SLOW))))),
  "a transaction between two statements": (orm) =>
    expiringBetween((pass) => inserting(orm, async (tx) => (await pass(), swallow(tx.run(INSERT))))),
  "a transaction before its commit": (orm) => expiringBetween((pass) => inserting(orm, pass)),
  "a transaction before it begins": (orm) => expiringBetween(async (pass) => (await pass(), inserting(orm, () => {}))),
  "a wait for the pool": (orm) =>
    orm.transaction(async () => {
      for (const start of [() => orm.run(INSERT), () => inserting(orm, () => {})]) {
        await expiring(() => orm.waiting() === 1, start);
        assert.equal(orm.waiting(), 0);
      }
    }),
  "a stream": (orm) =>
    orm.stream &&
    expiring(db.isSleeping, async () => {
      for await (const row of orm.stream(SLOW)) assert.fail(row);
    }),
};

for (const [name, open] of Object.entries(ORMS)) {
  describe(name, () => {
    for (const [route, label] of [
      ["tcp", "TCP"],
      ["tls", "TLS"],
      ["connection", "a Unix socket"],
    ]) {
      db.test(`ends at each deadline over ${label}, on one connection, and commits nothing`, async () => {
        const orm = await open(db.server[route]);
        const backend = async () => (await orm.run("SELECT pg_backend_pid() AS pid"))[0].pid;
        const first = await backend();
        for (const [shape, run] of Object.entries(SHAPES)) {
          await run(orm);
          assert.deepEqual([shape, await backend(), await db.rows()], [shape, first, 0]);
          await db.settled();
        }
        await inserting(orm, () => {});
        assert.equal(await db.rows(), 1);
      });
    }

    db.test(
      "ends at each deadline behind pgbouncer, and commits nothing",
      async () => {
        const bouncer = await startPgbouncer(db.server);
        db.closing(() => bouncer.stop());
        const orm = await open(bouncer.connection);
        for (const run of Object.values(SHAPES)) (await run(orm), await db.settled());
        assert.deepEqual(await orm.run("SELECT * FROM orders"), []);
      },
      needsPgbouncer,
    );

    db.test("replaces a connection whose statement could not be stopped", async () => {
      const proxy = await startCancelProxy(db.server.tcp, { fault: "drop" });
      db.closing(() => proxy.stop());
      const orm = await open(proxy.connection);
      await SHAPES["a transaction"](orm);
      assert.deepEqual(await orm.run("SELECT * FROM orders"), []);
      assert.equal(await db.killSleepers(), 1);
    });
  });
}

describe("tarn", () => {
  function openPool(options) {
    const destroyed = [];
    const pool = new tarn.Pool({
      min: 0,
      max: 1,
      create: async () => ({}),
      destroy: (it) => destroyed.push(it),
      ...options,
    });
    db.closing(() => pool.destroy());
    return { pool, destroyed };
  }

  for (const hook of ["create", "validate"]) {
    db.test(`keeps what it was about to give to a stopped caller, and runs ${hook} in no scope`, async () => {
      const [resource, tasks] = [deferred(), []];
      const { pool, destroyed } = openPool({ [hook]: () => (tasks.push(currentTask()), resource.promise) });
      await expiring(
        () => tasks.length > 0,
        async () => assertAborted(await thrownBy(pool.acquire().promise)),
      );
      resource.resolve({});
      await eventually(() => pool.numFree() === 1);
      assert.ok(pool.release(await pool.acquire().promise));
      assert.deepEqual([destroyed, tasks[0]], [[], detached(currentTask)]);
    });
  }

  db.test("serves the waiters around a cancelled one, and keeps its own abort", async () => {
    const { pool } = openPool();
    const held = await pool.acquire().promise;
    const tasks = [0, 1, 2].map(() => createTask(async () => pool.release(await pool.acquire().promise)));
    const aborted = pool.acquire();
    await eventually(() => pool.numPendingAcquires() === 4);
    aborted.abort();
    assert.equal((await thrownBy(aborted.promise)).message, "aborted");
    tasks[1].cancel();
    pool.release(held);
    await wait(tasks);
    assert.deepEqual(
      tasks.map((task) => task.cancelled()),
      [false, true, false],
    );
  });

  db.test("gets back a connection that Knex left with a lock of no known holder, without the lock", async () => {
    const opened = openKnex(db.server.tcp);
    await opened.raw("SELECT pg_advisory_lock(1)");
    await expiring(db.isSleeping, async () => await opened.raw("SELECT pg_advisory_lock(2), pg_sleep(30)"));
    await opened.raw("SELECT 1");
    assert.equal(await db.locks(), 0);
  });
});
