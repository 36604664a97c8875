// The cancel request takes its connection's own route, and nobody else suffers when it goes astray.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer, Socket } from "node:net";
import { describe } from "node:test";
import { createServer as createTlsServer } from "node:tls";
import { createTask, detached, timeout, TimeoutError, wait } from "asyncio-ts";
import { startCancelProxy } from "../support/cancel-proxy.js";
import { thrownBy } from "../support/harness.js";
import {
  assertAborted,
  backendOf,
  eventually,
  expiring,
  INSERT,
  pg,
  SLOW,
  useDatabase,
} from "../support/pg-clients.js";
import { needsPgbouncer, startPgbouncer } from "../support/postgres.js";
import { ca, identity } from "../support/programs.js";

const db = useDatabase({ tls: true });

/** Puts `front` before the server. Gives its port. */
async function relaying(front, event) {
  front.on(event, (near) => {
    const far = connect(db.server.tcp.port, "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ])
      from.on("error", () => to.destroy()).pipe(to);
  });
  await once(front.listen(0, "127.0.0.1"), "listening");
  db.closing(() => front.close());
  return front.address().port;
}

async function stopsAndReuses(settings) {
  const pool = db.pool(settings);
  let opened = 0;
  pool.on("connect", () => opened++);
  for (let round = 0; round < 2; round++) {
    await expiring(db.isSleeping, async () => assertAborted(await thrownBy(pool.query(`${INSERT}; ${SLOW}`))));
    await db.settled();
  }
  assert.deepEqual([(await pool.query("SELECT * FROM orders")).rowCount, opened], [0, 1]);
}

for (const route of ["connection", "tcp", "tls"]) {
  const name = route === "connection" ? "a Unix socket" : route.toUpperCase();
  db.test(`a statement is stopped over ${name}`, () => stopsAndReuses(db.server[route]));

  db.test(`statements that end just as they are stopped leave their connection in use, over ${name}`, async () => {
    const pool = db.pool(db.server[route]);
    const backend = await backendOf(pool);
    for (let round = 0; round < 25; round++) {
      const racing = timeout("1ms", async () => await pool.query("SELECT pg_sleep($1)", [0.01 + round / 4000]));
      await racing.catch((error) => assert.ok(error instanceof TimeoutError, error));
      assert.equal((await pool.query("SELECT pg_backend_pid() AS pid, pg_sleep(0.003)")).rows[0].pid, backend);
    }
  });
}

db.test(
  "the request has the connection's direct TLS, server name and certificate",
  async () => {
    const greetings = [];
    const front = createTlsServer({ ...identity("localhost"), ca, requestCert: true, ALPNProtocols: ["postgresql"] });
    front.on("secureConnection", ({ servername, alpnProtocol }) => greetings.push(`${servername} ${alpnProtocol}`));
    const port = await relaying(front, "secureConnection");
    await stopsAndReuses({ host: "localhost", port, ssl: { ca, ...identity("client") }, sslnegotiation: "direct" });
    assert.deepEqual(new Set(greetings), new Set(["localhost postgresql"]));
  },
  { skip: !("upgradeToSSL" in pg.Connection.prototype) && "this pg has no direct TLS" },
);

db.test(
  "the request goes through the program's own stream factory",
  async () => {
    const port = await relaying(createServer(), "connection");
    let made = 0;
    class Tunnel extends Socket {
      connect() {
        made++;
        return super.connect(port, "127.0.0.1");
      }
    }
    await stopsAndReuses({ host: "localhost", stream: () => new Tunnel() });
    assert.ok(made >= 3);
  },
  { skip: typeof new pg.Connection({ stream: () => ({}) }).stream === "function" && "this pg takes no factory" },
);

db.test(
  "a statement is stopped behind pgbouncer, where races harm nobody",
  async () => {
    const bouncer = await startPgbouncer(db.server, { poolSize: 2 });
    db.closing(() => bouncer.stop());
    await stopsAndReuses(bouncer.connection);
    const pool = db.pool({ ...bouncer.connection, max: 3 });
    for (let round = 0; round < 25; round++) {
      const racing = timeout("1ms", async () => await pool.query("SELECT pg_sleep($1)", [0.01 + round / 4000]));
      const neighbour = pool.query("SELECT $1::int AS round, pg_sleep(0.02)", [round]);
      await racing.catch((error) => assert.ok(error instanceof TimeoutError, error));
      assert.equal((await neighbour).rows[0].round, round);
    }
  },
  needsPgbouncer,
);

db.test("a stall of the process does not use up the time for a cancel request", async () => {
  const pool = db.pool();
  const backend = await backendOf(pool);
  const stall = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900);
  const task = createTask(() => pool.query(SLOW));
  await eventually(db.isSleeping);
  task.cancel();
  setImmediate(stall);
  await wait([task]);
  assert.equal(await backendOf(pool), backend);
});

describe("behind a proxy", () => {
  async function proxyWith(options) {
    const proxy = await startCancelProxy(db.server.tcp, options);
    db.closing(() => proxy.stop());
    return proxy;
  }

  /** Stops a statement that ends by itself once its cancel request has reached the proxy. */
  async function loseRace(queryable, proxy, next = () => {}) {
    await db.query("SELECT pg_advisory_lock(1)");
    const unlocked = eventually(() => proxy.cancels.total > 0).then(() => db.query("SELECT pg_advisory_unlock(1)"));
    await expiring(db.isWaiting("advisory"), async () => {
      const racing = queryable.query("SELECT pg_advisory_xact_lock(1)");
      detached(next);
      assert.equal((await racing).rowCount, 1);
    });
    await unlocked;
  }

  db.test("a request that is lost is sent again", async () => {
    const faults = ["drop"];
    const proxy = await proxyWith({ fault: () => faults.shift() ?? "pass" });
    await expiring(db.isSleeping, () => db.pool(proxy.connection).query(SLOW));
  });

  for (const fault of ["drop", "hang"]) {
    db.test(`the caller does not wait for a statement that cannot be stopped (${fault})`, async () => {
      const pool = db.pool((await proxyWith({ fault })).connection);
      const client = await pool.connect();
      await client.query(`BEGIN; ${INSERT}`);
      const waiter = pool.query("SELECT * FROM orders");
      await expiring(db.isSleeping, async () => {
        const error = await thrownBy(client.query(SLOW));
        assertAborted(error);
        assert.match(error.message, /did not confirm it/);
        assert.equal((await client.query("ROLLBACK")).command, "ROLLBACK");
        assert.match((await thrownBy(client.query("COMMIT"))).message, /not queryable/);
        client.release();
      });
      assert.equal((await waiter).rowCount, 0);
      assert.deepEqual([pool.totalCount, await db.killSleepers()], [1, 1]);
    });
  }

  db.test("a ROLLBACK from outside the deadline does not wait for a statement that cannot be stopped", async () => {
    const client = await db.client((await proxyWith({ fault: "drop" })).connection);
    await client.query("BEGIN");
    const stopped = expiring(db.isSleeping, () => client.query(SLOW));
    await eventually(db.isSleeping);
    assert.equal((await client.query("ROLLBACK")).command, "ROLLBACK");
    await stopped;
    assert.equal(await db.killSleepers(), 1);
  });

  for (const fault of ["delay", "late"]) {
    db.test(`the pool's next caller is safe from a request that is still on its way (${fault})`, async () => {
      const proxy = await proxyWith({ fault, delay: 300 });
      const pool = db.pool(proxy.connection);
      await loseRace(pool, proxy);
      await pool.query("BEGIN; SELECT pg_sleep(0.5); COMMIT");
      assert.equal(proxy.sessions.total, 2);
    });
  }

  db.test("a shared client keeps the queries of others, and repeats the one that a late request stops", async () => {
    const proxy = await proxyWith({ fault: "late", delay: 300 });
    const client = await db.client(proxy.connection);
    let behind;
    await loseRace(
      client,
      proxy,
      () => (behind = client.query("INSERT INTO orders SELECT 1 FROM pg_sleep(0.6) RETURNING id")),
    );
    assert.deepEqual([(await behind).rows, await db.rows()], [[{ id: 1 }], 1]);
  });

  db.test("a client that nobody else needs is closed, and tells its listeners", async () => {
    const proxy = await proxyWith({ fault: "late", delay: 300 });
    const client = await db.client(proxy.connection);
    const events = [];
    client.on("error", (error) => events.push(error.message)).on("end", () => events.push("end"));
    await loseRace(client, proxy);
    await eventually(() => events.length === 2);
    assert.match(events.join(), /not known to be safe.*,end$/);
  });
});
