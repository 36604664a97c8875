import assert from "node:assert/strict";
import { describe } from "node:test";
import { createTask, detached, timeout } from "asyncio-ts";
import { drizzle } from "drizzle-orm/node-postgres";
import knex from "knex";
import tarn from "tarn";
import { published } from "../support/channels.js";
import { thrownBy, until } from "../support/harness.js";
import { expiring, expiringBetween, SLOW, useDatabase } from "../support/pg-clients.js";
import { poolOrderTests } from "../support/pool-order.js";

const db = useDatabase();
const define = (open) => (name, body) => db.test(name, () => body({ table: "orders", rows: db.rows, ...open() }));
const inScope = (body) => createTask(timeout(30, body));

describe("pg", () => {
  const it = define(() => {
    const pool = db.pool();
    const transaction = async (body) => {
      const client = await pool.connect();
      await body().finally(client.release);
    };
    return { run: (text) => pool.query(text), transaction, waiting: () => pool.waitingCount };
  });
  poolOrderTests(it, "pg");

  db.test("connectionTimeoutMillis ends the waits of callers with and without a scope", async () => {
    const pool = db.pool();
    const held = await pool.connect();
    pool.options.connectionTimeoutMillis = 20;
    const errors = [detached(() => thrownBy(pool.connect())), inScope(() => thrownBy(pool.query("SELECT 1")))];
    for (const error of errors) assert.match((await error).message, /timeout exceeded when trying to connect/);
    assert.equal(pool.waitingCount, 0);
    held.release();
    assert.equal(pool.idleCount, 1);
  });

  db.test("those who were waiting before the first caller with a scope keep their places", async () => {
    const pool = db.pool();
    const order = [];
    const query = (name) => pool.query("SELECT 1").then(() => order.push(name));
    await Promise.all([...detached(() => [1, 2, 3].map(query)), query(4)]);
    assert.deepEqual(order, [1, 2, 3, 4]);
  });
});

describe("Drizzle", () => {
  const it = define(() => {
    const pool = db.pool();
    const orm = drizzle(pool);
    return { run: (text) => orm.execute(text), transaction: (body) => orm.transaction(body) };
  });
  poolOrderTests(it, "pg");
});

describe("Knex", () => {
  const it = define(() => {
    const orm = knex({ client: "pg", connection: { ...db.server.tcp }, pool: { min: 0, max: 1 }, log: { warn() {} } });
    db.closing(() => orm.destroy());
    const waiting = () => orm.client.pool.numPendingAcquires();
    return { run: (text) => orm.raw(text), transaction: (body) => orm.transaction(body), waiting };
  });
  poolOrderTests(it, "tarn");
});

describe("tarn", () => {
  function open(options) {
    let made = 0;
    const pool = new tarn.Pool({ create: async () => ({ id: ++made }), destroy() {}, min: 0, max: 1, ...options });
    db.closing(() => pool.destroy());
    return pool;
  }

  db.test("acquireTimeoutMillis ends a wait", async () => {
    const pool = open();
    const held = await pool.acquire().promise;
    pool.acquireTimeoutMillis = 20;
    assert.ok((await thrownBy(pool.acquire().promise)) instanceof tarn.TimeoutError);
    assert.equal(pool.numPendingAcquires(), 0);
    pool.release(held);
  });

  db.test("a waiter whose connection fails its validation is still first", async () => {
    const pool = open({ validate: ({ isBroken }) => !isBroken });
    const held = await pool.acquire().promise;
    const order = [];
    const use = (name) =>
      pool.acquire().promise.then((resource) => (order.push([name, resource.id]), pool.release(resource)));
    const both = Promise.all([use("a"), use("b")]);
    pool.release(Object.assign(held, { isBroken: true }));
    await both;
    assert.deepEqual(order.flat(), ["a", 2, "b", 2]);
  });

  db.test("propagateCreateError fails the first waiter, and destroy() the rest", async () => {
    const pool = open({ create: () => Promise.reject(new Error("refused")), propagateCreateError: true });
    pool.createRetryIntervalMillis = 60_000;
    const [first, second] = [thrownBy(pool.acquire().promise), thrownBy(pool.acquire().promise)];
    assert.equal((await first).message, "refused");
    await until(() => pool.numPendingAcquires() === 1);
    await pool.destroy();
    assert.equal((await second).message, "aborted");
  });
});

db.test("subscribers hear once of a call that is stopped, and of each that is refused", async () => {
  const pool = db.pool();
  const messages = await published("call:cancelled", async () => {
    await pool.query("SELECT 1");
    await expiring(db.isSleeping, () => pool.query(SLOW).catch(() => pool.query(SLOW)));
    await expiringBetween(async (expire) => (await expire(), await pool.connect()));
  });
  assert.deepEqual(messages, [
    { call: "the query", outcome: "stopped", reason: "timeout" },
    { call: "the query", outcome: "refused", reason: "timeout" },
    { call: "the wait for a connection", outcome: "refused", reason: "timeout" },
  ]);
});
