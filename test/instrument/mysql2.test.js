import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable, Writable } from "node:stream";
import { createTask, currentTask, detached, sleep, timeout, uncancellable } from "asyncio-ts";
import { deferred } from "../support/cancellation.js";
import { thrownBy, until } from "../support/harness.js";
import { startMariadbProxy } from "../support/mariadb.js";
import { admin, assertAborted, eventually, expired, expiring, ids, mysql, mysqlTests } from "../support/mysql2.js";
import { promises, running, server, SLOW, stopped, valueOf } from "../support/mysql2.js";

const it = mysqlTests({ tls: true });
const called = (call) =>
  new Promise((resolve, reject) => call((error, rows) => (error ? reject(error) : resolve(rows))));
const MANY_ROWS = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 900)
  SELECT REPEAT('x', 20000) FROM n a, n b, n c`;

const FORMS = {
  "query()": (client) => client.query("SELECT SLEEP(50), ?", [1]),
  "execute()": (client) => client.execute("SELECT SLEEP(50), ?", [1]),
  "query() with options": (client) => client.query({ sql: SLOW, rowsAsArray: true, timeout: 40_000 }),
  "query() with a callback": (client, core) => called((callback) => core.query(SLOW, callback)),
  "execute() with a callback": (client, core) => called((callback) => core.execute(SLOW, [], callback)),
  "query() with events": (client, core) => once(core.query(SLOW), "result"),
  "query() as a stream": (client, core) => core.query(SLOW).stream().toArray(),
  "a write": (client) => client.query("INSERT INTO items SELECT 1, SLEEP(50)"),
};

for (const [form, call] of Object.entries(FORMS)) {
  it(`${form} is stopped on the server, and its connection is used again`, async ({ connect, pool }) => {
    const [connection, pooled] = [await connect(), pool()];
    for (const [client, core] of [
      [connection, connection.connection],
      [pooled, pooled.pool],
    ]) {
      const id = await valueOf(client, "SELECT CONNECTION_ID()");
      assertAborted(await stopped(() => call(client, core)));
      assert.deepEqual([await running(), await ids(), await valueOf(client, "SELECT CONNECTION_ID()")], [0, [], id]);
    }
  });
}

it(
  "mysql2/promise instruments both entry points",
  async ({ connect, pool }) => {
    const [{ connection }, pooled] = [await connect(), pool()];
    assertAborted(await stopped(() => pooled.query(SLOW)));
    assertAborted(await stopped(() => called((callback) => connection.query(SLOW, callback))));
  },
  { settings: { mysql2: promises } },
);

for (const route of ["connection", "tls"]) {
  it(`the KILL goes by ${route === "tls" ? "TLS" : "the Unix socket"}`, async ({ connect, defer }) => {
    await admin(`CREATE USER strict IDENTIFIED BY 'other' REQUIRE ${route === "tls" ? "SSL" : "NONE"}`);
    defer(() => admin("DROP USER strict"));
    const connection = await connect({ user: "strict", password: "other", database: undefined }, server[route]);
    const isRunning = async () => (await admin("SHOW PROCESSLIST")).some(({ Info }) => Info === SLOW);
    assertAborted(await stopped(() => connection.query(SLOW), isRunning));
    assert.deepEqual([await isRunning(), await valueOf(connection, "SELECT 1")], [false, 1]);
  });
}

it("the connection's options do not disturb the queries that stop a statement", async ({ connect }) => {
  const queryFormat = (sql) => (assert.match(sql, /^SELECT (SLEEP|1)/), sql);
  for (const options of [{ typeCast: false, nestTables: true }, { queryFormat }, { compress: true }]) {
    const connection = await connect({ ...options, charset: "latin1" });
    assertAborted(await stopped(() => connection.query(SLOW)));
    assert.deepEqual([await running(), (await connection.query("SELECT 1"))[0].length], [0, 1]);
  }
});

it("a prepared statement is stopped, and can be executed again", async ({ connect }) => {
  const statement = await (await connect()).prepare("SELECT SLEEP(?) AS slept");
  assertAborted(await stopped(() => statement.execute([50]), "SLEEP("));
  assert.deepEqual((await statement.execute([0]))[0], [{ slept: 0 }]);
});

it("a statement that waits for a lock is stopped, even while it is being prepared", async ({ connect }) => {
  const [holder, connection] = [await connect(), await connect()];
  await holder.query("ALTER TABLE items COMMENT ''");
  await holder.query("LOCK TABLES items WRITE");
  const isWaiting = async () => (await admin("SHOW PROCESSLIST")).some(({ State }) => /metadata lock/.test(State));
  for (const method of ["query", "execute"]) {
    assertAborted(await stopped(() => connection[method]("INSERT INTO items VALUES (?, '')", [1]), isWaiting));
    assert.equal(await isWaiting(), false);
  }
  await holder.query("UNLOCK TABLES");
  await connection.execute("INSERT INTO items VALUES (?, '')", [2]);
  assert.deepEqual(await ids(), [2]);
});

it("a stream that nobody reads any more is ended, and its connection goes back", async ({ pool }) => {
  const pooled = pool();
  const id = await valueOf(pooled, "SELECT CONNECTION_ID()");
  const stuck = new Writable({ objectMode: true, highWaterMark: 1, write() {} });
  await expiring(
    () => (pooled.pool.query(MANY_ROWS).stream().pipe(stuck), sleep(60)),
    () => stuck.writableLength > 0,
  );
  assert.equal(await valueOf(pooled, "SELECT CONNECTION_ID()"), id);
  assert.equal(await running("REPEAT"), 0);
});

it("LOAD DATA whose file never ends is given up, and loads nothing", async ({ pool }) => {
  const pooled = pool();
  const file = new Readable({ read() {} });
  file.push("1\tfirst\n");
  const sql = "LOAD DATA LOCAL INFILE 'file' INTO TABLE items";
  assertAborted(await stopped(() => pooled.query({ sql, infileStreamFactory: () => file }), "LOAD DATA"));
  file.push("2\tsecond\n");
  file.push(null);
  await eventually(async () => (await running("LOAD DATA")) === 0);
  assert.deepEqual([await valueOf(pooled, "SELECT 1"), await ids()], [1, []]);
});

it("a stopped call that nobody waits for raises nothing, and does not use up the cancellation", async (tools) => {
  const [{ connection }, pooled] = [await tools.connect(), tools.pool()];
  await expiring(
    () => {
      connection.query(SLOW);
      connection.execute(SLOW);
      void pooled.query(SLOW);
      pooled.pool.query(SLOW);
      pooled.pool.query(SLOW).stream();
      return sleep(60);
    },
    async () => (await running()) === 2,
  );
  assert.deepEqual([await valueOf(connection.promise(), "SELECT 1"), await valueOf(pooled, "SELECT 2")], [1, 2]);
  assert.equal(await running(), 0);
});

it("the first call after a cancellation and its repeats are refused, and cleanup goes through", async (tools) => {
  const insert = "INSERT INTO items VALUES (?, '')";
  for (const client of [await tools.connect(), tools.pool()]) {
    for (const method of ["query", "execute"]) {
      await expired(async () => {
        assertAborted(await thrownBy(client[method](insert, [1])));
        await client[method](insert, [2]);
        throw await thrownBy(client[method](insert, [1]));
      });
      assert.deepEqual(await ids(), [2]);
      await admin("DELETE FROM items");
    }
  }
});

it("a caller who retries a refused call for ever does not starve the process", async ({ connect, pool }) => {
  const [connection, pooled] = [await connect(), pool()];
  const connectAgain = () => promises.createConnection(server.tcp);
  for (const call of [() => connection.query("DO 1"), () => pooled.query("DO 1"), connectAgain]) {
    await expired(async () => {
      let [hasTurned, error] = [false];
      setTimeout(() => (hasTurned = true), 2);
      for (let tries = 0; !hasTurned; tries++) {
        assert.ok(tries < 5000);
        error = await thrownBy(call());
      }
      throw error;
    });
  }
});

it(
  "cleanup is stopped when the grace ends",
  async ({ connect }) => {
    const connection = await connect();
    await expiring(async () => {
      await thrownBy(connection.query(SLOW));
      assertAborted(await thrownBy(connection.query("SELECT SLEEP(50), 2")));
      throw await thrownBy(connection.query("SELECT 3"));
    });
    assert.equal(await running(), 0);
  },
  { settings: { mysql2: mysql, grace: "300ms" } },
);

it("a statement in uncancellable() or detached() is left alone", async ({ connect }) => {
  const connection = await connect();
  const slept = [];
  for (const protect of [uncancellable, detached]) {
    await expired(async () => {
      slept.push(await protect(() => valueOf(connection, "SELECT SLEEP(0.05)")));
      await sleep(60);
    });
  }
  assert.deepEqual(slept, [0, 0]);
});

for (const options of [{}, { pipelining: 8 }]) {
  const skip = options.pipelining && !("pipelining" in new mysql.ConnectionConfig({})) ? "it is too old" : undefined;
  const suffix = options.pipelining ? ", with pipelining" : "";
  it(
    `on a shared connection, a queued statement is withdrawn and the running one goes on${suffix}`,
    async ({ connect }) => {
      const connection = await connect(options);
      await admin("DO GET_LOCK('gate', 0)");
      const first = detached(() => valueOf(connection, "SELECT GET_LOCK('gate', 50)"));
      const insert = () => connection.query("INSERT INTO items VALUES (1, '')");
      assertAborted(await stopped(insert, "GET_LOCK('gate'"));
      await admin("DO RELEASE_LOCK('gate')");
      assert.deepEqual(
        [await first, await valueOf(connection, "SELECT RELEASE_LOCK('gate')"), await ids()],
        [1, 1, []],
      );
    },
    { skip },
  );

  it(
    `on a shared connection, the statements behind a killed one get their own replies${suffix}`,
    async ({ connect }) => {
      const connection = await connect(options);
      let others;
      await stopped(() => {
        const own = connection.query(SLOW);
        const ask = (n) => connection[n % 2 ? "query" : "execute"](`SELECT ${n} + SLEEP(0.01) AS n`);
        others = detached(() => Promise.all([1, 2, 3, 4].map(ask)));
        return own;
      });
      assert.deepEqual(
        (await others).map(([[{ n }]]) => n),
        [1, 2, 3, 4],
      );
    },
    { skip },
  );
}

it("callbacks and listeners run in their caller's scope, not in that of whoever connected", async ({ pool, defer }) => {
  const { pool: core } = pool();
  const opened = deferred();
  const opener = createTask(async () => {
    const connection = mysql.createConnection(server.tcp);
    defer(() => connection.destroy());
    core.getConnection((_error, pooled) => connection.connect(() => opened.resolve([connection, pooled])));
    await sleep(60);
  });
  const [connection, pooled] = await opened.promise;
  const calls = [
    (callback) => connection.query("SELECT 1", callback),
    (callback) => connection.query("not SQL", callback),
    (callback) => connection.execute("not SQL", callback),
    (callback) => connection.prepare("SELECT 1", callback),
    (callback) => connection.ping(callback),
    (callback) => connection.query("SELECT 1").on("result", callback),
    (callback) => core.execute("SELECT 1", callback),
    (callback) => core.getConnection((_error, lent) => (callback(), lent.release())),
  ];
  const taskIn = (call) => new Promise((resolve) => call(() => resolve([currentTask()])));
  const all = () => Promise.all(calls.map(taskIn));
  const [own, nobodys] = [all(), detached(all)];
  await createTask(async () => pooled.release());
  assert.ok((await own).every(([task]) => task === currentTask()));
  assert.ok((await nobodys).every(([task]) => task == null));
  opener.cancel();
});

it("results, errors and the order of events are mysql2's own when nothing is cancelled", async ({ connect }) => {
  async function transcript() {
    const { connection } = await connect({ multipleStatements: true });
    const log = [];
    const note =
      (name) =>
      (...args) =>
        log.push([name, args[0]?.code, JSON.stringify(name === "fields" ? args.length : args.slice(0, 2))]);
    for (const method of ["query", "execute"]) {
      for (const sql of ["SELECT 1 / 0", "SHOW WARNINGS", "DO 1", "SELECT 1; SELECT 2", "SELECT nothing"]) {
        connection[method](sql, note("callback"));
        const command = connection[method](sql);
        for (const name of ["fields", "result", "error"]) command.on(name, note(name));
        await new Promise((resolve) => command.once("end", resolve));
      }
    }
    return log;
  }
  assert.deepEqual(await timeout(60, transcript), await detached(transcript));
});

it("what a statement left can be read by the first that could be cancelled", async ({ connect }) => {
  const connection = await connect();
  await detached(() => connection.query("INSERT INTO items VALUES (1, ''), (2, '')"));
  assert.equal(await valueOf(connection, "SELECT ROW_COUNT()"), 2);
});

it("a waiter leaves the pool's queue, and the others keep their order", async ({ pool }) => {
  const pooled = pool({ queueLimit: 3 });
  const held = await pooled.getConnection();
  const order = [];
  const waitAs = (name) => detached(() => pooled.query("DO 1").then(() => order.push(name)));
  const waiters = [waitAs("first")];
  for (const call of [() => pooled.query("DO 1"), () => pooled.execute("DO 1"), () => pooled.getConnection()]) {
    assertAborted(await stopped(call, () => true));
  }
  waiters.push(waitAs("second"), waitAs("third"));
  held.release();
  await Promise.all(waiters);
  assert.deepEqual(order, ["first", "second", "third"]);
});

it("a connection that comes after its waiter has gone goes to the pool", async ({ pool, defer }) => {
  const proxy = await startMariadbProxy(server);
  defer(proxy.stop);
  proxy.route = () => ({ delay: 300 });
  const pooled = pool({}, proxy.connection);
  await expiring(
    () => pooled.getConnection().then(() => sleep(60)),
    () => proxy.accepted === 1,
  );
  assert.deepEqual([await valueOf(pooled, "SELECT 1"), proxy.accepted], [1, 1]);
});

it("a cluster's calls are stopped, and that counts against none of its nodes", async ({ defer }) => {
  const cluster = mysql.createPoolCluster({ removeNodeErrorCount: 1 });
  defer(() => called((callback) => cluster.end(callback)));
  cluster.add("only", { ...server.tcp, connectionLimit: 1, queueLimit: 1 });
  const events = [];
  for (const name of ["warn", "remove"]) cluster.on(name, () => events.push(name));
  const nodes = cluster.of("*");
  assertAborted(await stopped(() => called((callback) => nodes.query(SLOW, callback))));
  const held = await called((callback) => cluster.getConnection(callback));
  for (const call of [(callback) => cluster.getConnection(callback), (callback) => nodes.execute("DO 1", callback)]) {
    assertAborted(
      await stopped(
        () => called(call),
        () => true,
      ),
    );
  }
  held.release();
  assert.deepEqual([await called((callback) => nodes.query("SELECT 1 AS n", callback)), events], [[{ n: 1 }], []]);
});

it("connecting is stopped, unless somebody else has a statement waiting", async ({ defer }) => {
  const proxy = await startMariadbProxy(server);
  defer(proxy.stop);
  proxy.route = () => ({ drop: "hang" });
  const isOpen = () => proxy.open === 1;
  assert.equal((await stopped(() => promises.createConnection(proxy.connection), isOpen)).code, "ABORT_ERR");
  await until(() => proxy.open === 0);
  assertAborted(await stopped(() => called((done) => mysql.createConnection(proxy.connection).connect(done)), isOpen));
  await until(() => proxy.open === 0);

  proxy.route = () => ({ delay: 200 });
  let other;
  await expiring(async () => {
    const connection = mysql.createConnection(proxy.connection);
    defer(() => connection.destroy());
    other = detached(() => valueOf(connection.promise(), "SELECT 1"));
    await called((done) => connection.connect(done));
    await sleep(60);
  }, isOpen);
  assert.equal(await other, 1);
});

it("a connection that the program ends or destroys meanwhile raises nothing", async ({ connect, pool }) => {
  const [ended, destroyed, pooled] = [await connect(), await connect(), pool()];
  let endings;
  await expiring(
    async () => {
      const outcomes = Promise.allSettled([ended, destroyed, pooled].map((client) => client.query(SLOW)));
      await eventually(async () => (await running()) === 3);
      destroyed.destroy();
      endings = Promise.all([ended.end(), pooled.end()]);
      throw (await outcomes)[0].reason;
    },
    () => endings !== undefined,
  );
  await endings;
  await eventually(async () => (await running()) === 0);
});
