import assert from "node:assert/strict";
import { describe } from "node:test";
import { detached } from "asyncio-ts";
import { drizzle } from "drizzle-orm/mysql2";
import { thrownBy } from "../support/harness.js";
import { ids, mysqlTests } from "../support/mysql2.js";
import { poolOrderTests } from "../support/pool-order.js";

const it = mysqlTests();
const rows = async () => (await ids()).length;
const define = (open) => (name, body) => it(name, ({ pool }) => body({ table: "items", rows, ...open(pool()) }));

describe("mysql2", () => {
  const open = (pool) => ({
    run: (text) => pool.query(text),
    async transaction(body) {
      const connection = await pool.getConnection();
      await body().finally(() => connection.release());
    },
    waiting: () => pool.pool._connectionQueue.length,
  });
  poolOrderTests(define(open), "mysql2");

  it("queueLimit and the enqueue event count every waiter, and end() fails them", async ({ pool: open }) => {
    const pool = open({ queueLimit: 2 });
    let enqueued = 0;
    pool.on("enqueue", () => enqueued++);
    await pool.getConnection();
    const waiters = [thrownBy(pool.query("SELECT 1")), detached(() => thrownBy(pool.query("SELECT 2")))];
    assert.equal((await thrownBy(pool.query("SELECT 3"))).message, "Queue limit reached.");
    assert.equal(enqueued, 2);
    await pool.end();
    for (const waiter of waiters) assert.equal((await waiter).message, "Pool is closed.");
  });
});

describe("Drizzle", () => {
  const open = (pool) => {
    const orm = drizzle(pool);
    return { run: (text) => orm.execute(text), transaction: (body) => orm.transaction(body) };
  };
  poolOrderTests(define(open), "mysql2");
});
