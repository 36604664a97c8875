import assert from "node:assert/strict";
import { createTask, detached, sleep, wait } from "asyncio-ts";
import { drizzle } from "drizzle-orm/mysql2";
import knex from "knex";
import { Kysely, MysqlDialect, sql } from "kysely";
import mysql2 from "mysql2";
import tarn from "tarn";
import { DataSource } from "typeorm";
import { thrownBy, until } from "../support/harness.js";
import { startMariadbProxy } from "../support/mariadb.js";
import { eventually, expired, expiring, hasLockedRows, ids, mysqlTests } from "../support/mysql2.js";
import { running, server, SLOW } from "../support/mysql2.js";

const define = mysqlTests();
const it = (name, body, settings = { mysql2, tarn }) => define(name, body, { settings });
const insert = (id) => `INSERT INTO items VALUES (${id}, '')`;
const idOf = async (orm) => Number((await orm.run("SELECT CONNECTION_ID() AS id"))[0].id);

function openPool(connection, defer) {
  const pool = mysql2.createPool({ ...connection, connectionLimit: 1 });
  defer(() => pool.promise().end());
  return pool;
}

function openKnex(connection, defer) {
  const log = { warn() {} };
  const opened = knex({ client: "mysql2", connection: { ...connection }, pool: { min: 0, max: 1 }, log });
  defer(() => opened.destroy());
  return opened;
}

/** Each has a pool of one, and gives `run(text)`, `transaction(body)`, which nests, and perhaps `stream(text)`. */
const ORMS = {
  Knex(connection, defer) {
    const wrap = (orm) => ({
      run: async (text) => (await orm.raw(text))[0],
      transaction: (body) => orm.transaction((inner) => body(wrap(inner)), orm.isTransaction ? {} : isolation),
      stream: (text) => orm.raw(text).stream(),
    });
    const isolation = { isolationLevel: "read committed" };
    return wrap(openKnex(connection, defer));
  },
  Drizzle(connection, defer) {
    const wrap = (orm) => ({
      run: async (text) => (await orm.execute(text))[0],
      transaction: (body) => orm.transaction((inner) => body(wrap(inner)), { isolationLevel: "read committed" }),
    });
    return wrap(drizzle(openPool(connection, defer).promise()));
  },
  Kysely(connection, defer) {
    const kysely = new Kysely({ dialect: new MysqlDialect({ pool: openPool(connection, defer) }) });
    const run = (orm) => async (text) => (await sql.raw(text).execute(orm)).rows;
    const savepoint = (orm) => async (body) => {
      await run(orm)("SAVEPOINT a");
      await body({ run: run(orm) }).catch(() => run(orm)("ROLLBACK TO a"));
    };
    const rowsOf = (text) => kysely.selectFrom(sql.raw(`(${text})`).as("found")).selectAll();
    return {
      run: run(kysely),
      transaction: (body) =>
        kysely.transaction().execute((orm) => body({ run: run(orm), transaction: savepoint(orm) })),
      stream: (text) => rowsOf(text).stream(),
    };
  },
  async TypeORM({ user: username, ...connection }, defer) {
    const source = await new DataSource({ type: "mysql", ...connection, username, poolSize: 1 }).initialize();
    defer(() => source.destroy());
    const wrap = (orm) => ({
      run: (text) => orm.query(text),
      transaction: (body) => orm.transaction((inner) => body(wrap(inner))),
    });
    return wrap(source.manager);
  },
};

for (const [name, open] of Object.entries(ORMS)) {
  it(`${name}: a query is stopped, and its connection is used again`, async ({ defer }) => {
    const orm = await open(server.tcp, defer);
    const id = await idOf(orm);
    await expiring(() => orm.run(SLOW));
    assert.deepEqual([await running(), await idOf(orm)], [0, id]);
    if (orm.stream === undefined) return;
    await expiring(async () => {
      for await (const row of orm.stream(SLOW)) assert.fail(row);
    });
    assert.deepEqual([await running(), await idOf(orm)], [0, id]);
  });

  it(`${name}: a cancelled transaction commits nothing, even if the error is swallowed`, async ({ defer }) => {
    const orm = await open(server.tcp, defer);
    const id = await idOf(orm);
    const bodies = [
      (inner) => inner.run(SLOW),
      (inner) => inner.run(SLOW).catch(() => inner.run(insert(2))),
      (inner) => inner.transaction((nested) => nested.run(SLOW)).catch(() => {}),
    ];
    for (const body of bodies) {
      let error;
      await expiring(async () => {
        throw (error = await thrownBy(orm.transaction(async (inner) => (await inner.run(insert(1)), body(inner)))));
      });
      assert.ok(error instanceof Error && !(error instanceof assert.AssertionError));
      assert.deepEqual([await idOf(orm), await hasLockedRows(), await ids()], [id, false, []]);
    }
    await expired(() => orm.transaction((inner) => inner.run(insert(1))));
    await orm.transaction((inner) => inner.run(insert(3)));
    assert.deepEqual([await idOf(orm), await ids()], [id, [3]]);
  });

  it(`${name}: a transaction does not commit after a deadline that fell between statements`, async ({ defer }) => {
    const orm = await open(server.tcp, defer);
    let isBetween = false;
    const body = async (inner) => {
      await inner.run(insert(1));
      isBetween = true;
      await detached(() => until(() => !isBetween).then(() => sleep(0.02)));
    };
    await expiring(
      () => orm.transaction(body),
      () => isBetween && !(isBetween = false),
    );
    assert.deepEqual([await hasLockedRows(), await ids()], [false, []]);
  });

  it(`${name}: a waiter for the pool leaves, and a closed connection is replaced for the next`, async ({ defer }) => {
    const proxy = await startMariadbProxy(server);
    defer(proxy.stop);
    const orm = await open(proxy.connection, defer);
    const id = await idOf(orm);
    const plans = [{ onKill: () => "close" }];
    proxy.route = () => plans.shift();
    const holder = createTask(() => orm.transaction((inner) => inner.run(SLOW)));
    await eventually(running);
    await expiring(
      () => orm.run(insert(1)),
      () => sleep(0.02, true),
    );
    const next = detached(() => idOf(orm));
    holder.cancel();
    await wait([holder]);
    assert.deepEqual([holder.cancelled(), (await next) === id, await ids()], [true, false, []]);
  });
}

it("Knex: a transaction that its cancelled owner never ends does not reach the next user", async ({ defer }) => {
  const { client } = openKnex(server.tcp, defer);
  const connection = await client.acquireConnection();
  await expiring(async () => {
    for (const text of ["BEGIN", insert(1), SLOW]) await connection.promise().query(text);
  });
  await client.releaseConnection(connection);
  await client.raw(insert(2));
  assert.deepEqual([await hasLockedRows(), await ids()], [false, [2]]);
});

it(
  "Knex: without tarn instrumented, one caller's deadline does not fail the connecting that another waits for",
  async ({ defer }) => {
    const proxy = await startMariadbProxy(server);
    defer(proxy.stop);
    proxy.route = () => ({ delay: 200 });
    const orm = ORMS.Knex(proxy.connection, defer);
    let other;
    await expiring(
      () => {
        const own = orm.run(insert(1));
        other = detached(() => sleep(0.01).then(() => orm.run(insert(2))));
        return own;
      },
      () => proxy.accepted === 1,
    );
    await other;
    assert.deepEqual([await ids(), proxy.accepted], [[2], 1]);
  },
  { mysql2 },
);
