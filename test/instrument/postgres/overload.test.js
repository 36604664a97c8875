import assert from "node:assert/strict";
import { describe } from "node:test";
import { createTask, sleep, timeout } from "asyncio-ts";
import { drizzle } from "drizzle-orm/postgres-js";
import { thrownBy } from "../../support/harness.js";
import { blocked, poolOrderTests } from "../../support/pool-order.js";
import { isVersion4, items, sqlTest, useServer } from "./support.js";

useServer();
const rows = async () => (await items()).length;
const define = (open) => (name, body) => sqlTest(name, (connect) => body({ table: "items", rows, ...open(connect()) }));

const plain = (sql) => ({
  run: (text) => sql.unsafe(text),
  transaction: (body) => sql.begin(body),
  waiting: isVersion4 ? () => sql.stats.waiting : undefined,
});

describe("postgres.js", () => poolOrderTests(define(plain), "postgres"));

describe("Drizzle", () => {
  const open = (sql) => {
    const orm = drizzle(sql);
    return { run: (text) => orm.execute(text), transaction: (body) => orm.transaction(body) };
  };
  poolOrderTests(define(open), "postgres");
});

sqlTest("on a pool of one, nobody's statement is moved into a transaction of the program's own", async (connect) => {
  const sql = connect();
  const { start, open } = await blocked(plain(sql));
  for (const id of [1, 2, 3]) await start(timeout(30, () => sql`INSERT INTO items VALUES (${id})`));
  await start(timeout(30, () => Promise.all([sql`BEGIN`, sql`INSERT INTO items VALUES (4)`, sql`ROLLBACK`])));
  await start(timeout(30, () => sql`INSERT INTO items VALUES (5)`));
  await sleep(0.1);
  await open();
  assert.deepEqual(await items(), [1, 2, 3, 5]);
});

sqlTest("a waiter's own cancel() takes it out, and no other", async (connect) => {
  const sql = connect();
  const { join, open } = await blocked(plain(sql));
  await join("AB");
  const query = sql`INSERT INTO items VALUES (1)`;
  const error = thrownBy(query);
  await join("C");
  query.cancel();
  assert.equal((await error).code, "57014");
  assert.deepEqual([await open(), await items()], ["ABC", []]);
});

sqlTest("end() lets those who wait finish", async (connect) => {
  const sql = connect();
  await sql`SELECT 1`;
  const queries = [1, 2, 3, 4].map((id) => sql`INSERT INTO items VALUES (${id})`.execute());
  await Promise.all([...queries, sql.end()]);
  assert.deepEqual(await items(), [1, 2, 3, 4]);
});

sqlTest("a pool grows to its size under a burst", async (connect) => {
  const sql = connect({ max: 4 });
  await sql`SELECT 1`;
  let entered = 0;
  const body = async () => {
    for (entered++; entered < 4;) await sleep(0.002);
  };
  await Promise.all(Array.from({ length: 12 }, () => sql.begin(body)));
  assert.equal(entered, 12);
});

sqlTest(
  "queue_timeout ends the waits of queries and transactions",
  async (connect) => {
    const sql = connect();
    const { open } = await blocked(plain(sql));
    sql.options.queue_timeout = 0.02;
    const errors = [() => sql`SELECT 1`, () => sql.begin(assert.fail)].map((call) =>
      createTask(() => thrownBy(call())),
    );
    for (const error of errors) assert.equal((await error).code, "QUEUE_TIMEOUT");
    assert.equal(sql.stats.waiting, 0);
    await open();
  },
  { skip: !isVersion4 },
);
