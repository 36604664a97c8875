// The manual's services run until a signal, so examples.test.js only type-checks them. Here they run as they are printed.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { timeout, TimeoutError } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import pg from "pg";
import { call } from "../http/node-client.js";
import { needsPostgres, startPostgres } from "../support/postgres.js";
import { start } from "../support/programs.js";
import { compiled } from "./compiled.js";

async function startService(context, name, env) {
  const flags = ["--import", new URL("print-port.js", import.meta.url).href];
  const service = start(process.execPath, [...flags, compiled(name)], { env: { ...env, PORT: "0" } });
  context.after(() => (service.child.kill("SIGKILL"), service.ended));
  const port = Number((await service.saw(/^port (\d+)\n/))[1]);
  return { ...service, port, get: (path) => call(`http://127.0.0.1:${port}${path}`) };
}

async function eventually(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    assert.ok(tries < 3000, `still false: ${condition}`);
    await setTimeout(10);
  }
}

function refuses(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(
    () => (socket.destroy(), false),
    () => true,
  );
}

for (const [framework, lastWords] of [
  ["Express", ""],
  ["Fastify", "closed\n"],
  ["Hono", ""],
  ["fetch", ""],
]) {
  test(`the ${framework} service answers, and ends by SIGTERM after its cleanup`, async (context) => {
    const { get, port, child, ended } = await startService(context, `${framework.toLowerCase()}Service`);
    assert.equal(String((await get("/")).body), framework);
    child.kill("SIGTERM");
    assert.deepEqual(await ended, { code: null, signal: "SIGTERM", stdout: `port ${port}\n${lastWords}`, stderr: "" });
  });
}

test("on Ctrl-C the guide's service answers its request, and then runs its cleanup", async (context) => {
  const { get, port, child, saw, ended } = await startService(context, "stoppingService");
  const answer = get("/");
  await saw(/working\n/);
  child.kill("SIGINT");
  assert.equal(String((await answer).body), "done");
  const stdout = `port ${port}\nworking\nclose your pools here\n`;
  assert.deepEqual(await ended, { code: null, signal: "SIGINT", stdout, stderr: "" });
});

describe("with PostgreSQL", needsPostgres, () => {
  let postgres, admin;
  before(async () => {
    postgres = await startPostgres();
    admin = new pg.Pool(postgres.connection);
    await admin.query("CREATE TABLE orders (id int, item text); INSERT INTO orders VALUES (7, 'tea')");
  });
  after(async () => {
    await admin?.on("error", () => {}).end(); // That does not wait for its connections to close.
    await postgres?.stop();
  });

  const count = async (sql) => (await admin.query(sql)).rowCount;
  const blocked = () => count("SELECT FROM pg_locks WHERE NOT granted");

  /** Makes reading the orders wait, until the test ends or the result is called. */
  async function lockOrders(context) {
    const client = await admin.connect();
    await client.query("BEGIN; LOCK TABLE orders");
    let unlocked;
    const unlock = () => (unlocked ??= client.query("ROLLBACK").then(() => client.release()));
    context.after(unlock);
    return unlock;
  }

  /** `order()` asks the README's service for its orders, and waits until that has asked the shipping service. */
  async function startOrders(context, database = postgres.connection) {
    const shipping = createServer().listen(0, "127.0.0.1");
    context.after(() => shipping.close().closeAllConnections());
    await once(shipping, "listening");
    const service = await startService(context, "orderService", {
      SHIPPING_URL: `http://127.0.0.1:${shipping.address().port}`,
      PGHOST: database.host,
      PGPORT: String(database.port),
      PGUSER: database.user,
      PGDATABASE: database.database,
    });
    async function order() {
      const answer = service.get("/orders");
      const [, response] = await once(shipping, "request");
      return { answer, response };
    }
    async function ordersWell() {
      const { answer, response } = await order();
      response.end('"sent"');
      assert.deepEqual((await answer).json(), { orders: [{ id: 7, item: "tea" }], parcels: "sent" });
    }
    return { ...service, order, ordersWell };
  }

  test("the README's deadline ends the upstream request and the statement, and the service goes on", async (context) => {
    const { order, ordersWell, child, ended } = await startOrders(context);
    await ordersWell();
    const unlock = await lockOrders(context);
    const { answer, response } = await order();
    const hungUp = once(response, "close");
    await eventually(async () => (await blocked()) === 1);

    assert.equal((await answer).status, 504);
    await hungUp;
    await eventually(async () => (await blocked()) === 0); // The table is still locked, so it has not just finished.

    await unlock();
    await ordersWell();
    child.kill("SIGTERM");
    assert.equal((await ended).stderr, "");
  });

  test("the guide's service answers a request that fits its deadline, and stops one that does not", async (context) => {
    const { host, port, user, database } = postgres.connection;
    const env = { PGHOST: host, PGPORT: String(port), PGUSER: user, PGDATABASE: database };
    const { get, child, ended } = await startService(context, "reportService", env);
    // A busy machine may need longer than the deadline for the first connection.
    await eventually(async () => (await get("/report?seconds=0")).status === 200);
    assert.equal((await get("/report?seconds=600")).status, 504);
    const sleeping = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    await eventually(async () => (await count(sleeping)) === 0);
    child.kill("SIGTERM");
    assert.equal((await ended).stderr, "");
  });

  for (const signal of ["SIGTERM", "SIGINT"]) {
    test(`on ${signal} the README's service finishes its request, and then closes its pool`, async (context) => {
      const { order, port, child, ended } = await startOrders(context);
      const others = "SELECT FROM pg_stat_activity WHERE query LIKE 'SELECT * FROM orders%'";
      const abandoned = async () => (await admin.query("SELECT sum(sessions_abandoned) FROM pg_stat_database")).rows;
      await eventually(async () => (await count(others)) === 0);
      const abandonedBefore = await abandoned();
      const { answer, response } = await order();
      child.kill(signal);
      await eventually(() => refuses(port));
      response.end('"sent"');
      assert.equal((await answer).json().orders[0].item, "tea");
      assert.deepEqual(await ended, { code: null, signal, stdout: `port ${port}\n`, stderr: "" });
      await eventually(async () => (await count(others)) === 0);
      assert.deepEqual(await abandoned(), abandonedBefore);
    });
  }

  test("the README's service outlives a connection that is lost in the middle of a query", async (context) => {
    const links = [];
    const relay = createTcpServer((near) => {
      const far = connect(join(postgres.connection.host, `.s.PGSQL.${postgres.connection.port}`));
      for (const socket of [near, far]) links.push(socket.on("error", () => {}));
      near.pipe(far).pipe(near);
    }).listen(0, "127.0.0.1");
    const cut = () => links.forEach((socket) => socket.destroy());
    context.after(() => (cut(), relay.close()));
    await once(relay, "listening");
    const viaRelay = { ...postgres.connection, host: "127.0.0.1", port: relay.address().port };
    const { order, ordersWell } = await startOrders(context, viaRelay);
    const unlock = await lockOrders(context);
    const { answer, response } = await order();
    response.end('"sent"');
    await eventually(async () => (await blocked()) === 1);
    cut();
    assert.equal((await answer).status, 500);
    await unlock();
    await ordersWell();
  });

  test("the recipe for a transaction commits, or stops its statement and rolls back", async (context) => {
    const { transaction } = await import(pathToFileURL(compiled("database")));
    const pool = new pg.Pool(postgres.connection);
    const instrumented = instrument({ pg });
    context.after(() => pool.end().then(instrumented.dispose));
    await admin.query("CREATE TABLE notes (text text)");
    const note = (client, text) => client.query("INSERT INTO notes VALUES ($1)", [text]);
    await transaction(pool, (client) => note(client, "kept"));

    await lockOrders(context);
    let deadline;
    const work = async (client) => {
      await note(client, "rolled back");
      await client.query("TABLE orders");
    };
    const timedOut = assert.rejects(
      async () => await timeout(null, (control) => ((deadline = control), transaction(pool, work))),
      TimeoutError,
    );
    await eventually(async () => (await blocked()) === 1);
    deadline.reschedule(0);
    await timedOut;
    await eventually(async () => (await blocked()) === 0);
    assert.deepEqual((await admin.query("TABLE notes")).rows, [{ text: "kept" }]);
    assert.deepEqual([pool.totalCount, pool.idleCount], [1, 1]);
  });
});
