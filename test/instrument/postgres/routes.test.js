import assert from "node:assert/strict";
import { once } from "node:events";
import { connect as openSocket } from "node:net";
import { after, before, describe } from "node:test";
import { sleep, timeout } from "asyncio-ts";
import { startCancelProxy } from "../../support/cancel-proxy.js";
import { thrownBy, until } from "../../support/harness.js";
import { needsPgbouncer, needsPostgres, startPgbouncer, startPostgres } from "../../support/postgres.js";
import {
  ask,
  backendOf,
  blocked,
  busy,
  eventually,
  expire,
  isVersion4,
  items,
  neighbour,
  server,
  sqlTest,
  stopped,
  useServer,
} from "./support.js";

useServer({ tls: true });

const slowInsert = (sql) => sql`INSERT INTO items SELECT ${1}::int FROM pg_sleep(60)`;

async function stopsAndReuses(sql) {
  await stopped(() => slowInsert(sql));
  const before = await backendOf(sql);
  await stopped(() => slowInsert(sql));
  await stopped(() => sql.begin(slowInsert));
  assert.deepEqual([await backendOf(sql), await items(), await busy()], [before, [], []]);
}

async function withProxy(options, body) {
  const proxy = await startCancelProxy(server.tcp, options);
  try {
    await body(proxy);
  } finally {
    await proxy.stop();
  }
}

describe("the cancel request takes the connection's own route", () => {
  async function socket() {
    const opened = openSocket(server.tcp);
    await once(opened, "connect");
    return opened;
  }
  const routes = {
    TCP: () => server.tcp,
    "TLS with a certificate authority": () => server.tls,
    "TLS that is only required": () => ({ ...server.tcp, ssl: "require" }),
    "a socket that the program opens": () => ({ socket }),
  };
  for (const [name, options] of Object.entries(routes)) {
    sqlTest(name, (connect) => stopsAndReuses(connect(options())));
  }

  sqlTest("the second of two hosts", (connect) =>
    withProxy({}, (first) =>
      withProxy({}, async (second) => {
        const sql = connect({
          host: ["127.0.0.1", "127.0.0.1"],
          port: [first.connection.port, second.connection.port],
        });
        // After a connection has closed, the pool tries the next host.
        await ask(`SELECT pg_terminate_backend(${await backendOf(sql)})`);
        await eventually(() =>
          backendOf(sql).then(
            () => second.sessions.total > 0,
            () => false,
          ),
        );
        await stopped(() => slowInsert(sql));
        assert.deepEqual([first.cancels.total, second.cancels.total], [0, 1]);
      }),
    ),
  );

  sqlTest(
    "pgbouncer",
    async (connect) => {
      const bouncer = await startPgbouncer(server, { poolSize: 1 });
      try {
        const sql = connect({ ...bouncer.connection, prepare: false });
        await stopsAndReuses(sql);
        await sql.end();
      } finally {
        await bouncer.stop();
      }
    },
    needsPgbouncer,
  );
});

describe("behind a proxy that mishandles cancel requests", needsPostgres, () => {
  let other;
  before(async () => (other = await startPostgres()));
  after(() => other.stop());

  sqlTest("a thousand deadlines open no more cancel connections than the pool has members", (connect) =>
    withProxy({ fault: "delay", delay: 30 }, async (proxy) => {
      const sql = connect({ ...proxy.connection, max: 3 });
      await expire(
        () => Promise.allSettled(Array.from({ length: 1000 }, () => slowInsert(sql))),
        () => blocked(3),
      );
      await sql`SELECT 1`;
      assert.deepEqual([proxy.cancels.mostOpen <= 3, await items()], [true, []]);
    }),
  );

  for (const fault of ["delay", "late"]) {
    sqlTest(`${fault}: a request that comes after its statement has ended hits nobody`, (connect) =>
      withProxy({ fault, delay: 200 }, async (proxy) => {
        const sql = connect(proxy.connection);
        await ask("SELECT pg_advisory_lock(1)");
        let result, next;
        await expire(
          async () => void (result = await sql`INSERT INTO items SELECT 1 FROM pg_advisory_xact_lock(1)`),
          async () => {
            await blocked();
            next = neighbour(() => sql`SELECT 2 AS n, pg_sleep(0.4)`);
            void neighbour(() => until(() => proxy.cancels.total > 0).then(() => ask("SELECT pg_advisory_unlock(1)")));
          },
        );
        assert.deepEqual([result.count, (await next)[0].n, await items()], [1, 2, [1]]);
      }),
    );
  }

  for (const fault of ["drop", "hang", "misroute"]) {
    sqlTest(`${fault}: the caller is told that the outcome is unknown, and the pool goes on`, (connect) =>
      withProxy({ fault, elsewhere: other.connection }, async (proxy) => {
        const sql = connect({ ...proxy.connection, fetch_types: false });
        await ask("SELECT pg_advisory_lock(1)");
        let next;
        const rows = "SELECT n, CASE n WHEN 5000 THEN pg_advisory_xact_lock(1) END FROM generate_series(1, 5000) n";
        const error = await stopped(
          () => sql.unsafe(rows),
          async () => {
            await blocked();
            next = neighbour(() => sql`SELECT 2 AS n`);
          },
        );
        assert.match(error.message, /did not confirm/);
        assert.deepEqual([...(await next)], [{ n: 2 }]);
        await ask("SELECT pg_advisory_unlock(1)");
      }),
    );
  }

  sqlTest("a caller that waits in reserve() gets the connection that replaces a closed one", (connect) =>
    withProxy({ fault: "drop" }, async (proxy) => {
      const sql = connect(proxy.connection);
      await ask("SELECT pg_advisory_lock(1)");
      let next;
      await stopped(
        () => sql`SELECT pg_advisory_xact_lock(1)`,
        () => blocked().then(() => void (next = neighbour(() => sql.reserve()))),
      );
      const reserved = await next;
      assert.equal((await reserved`SELECT 2 AS n`)[0].n, 2);
      reserved.release();
      await ask("SELECT pg_advisory_unlock(1)");
    }),
  );

  sqlTest("a transaction whose statement could not be stopped does not commit", (connect) =>
    withProxy({ fault: "drop" }, async (proxy) => {
      const sql = connect(proxy.connection);
      await ask("SELECT pg_advisory_lock(1)");
      let next;
      await expire(() =>
        sql.begin(async (tx) => {
          await tx`INSERT INTO items VALUES (1)`;
          next = neighbour(() => sleep(0.01).then(() => sql.begin((own) => own`INSERT INTO items VALUES (2)`)));
          await thrownBy(tx`SELECT pg_advisory_xact_lock(1)`);
          await ask("SELECT pg_advisory_unlock(1)");
        }),
      );
      await next;
      assert.deepEqual(await items(), [2]);
    }),
  );

  sqlTest("a connection that is lost while its statement is being stopped is replaced", (connect) =>
    withProxy({ fault: "hang" }, async (proxy) => {
      const sql = connect(proxy.connection);
      const pid = await backendOf(sql);
      const terminate = () =>
        until(() => proxy.cancels.total > 0).then(() => ask(`SELECT pg_terminate_backend(${pid})`));
      await expire(
        () => thrownBy(slowInsert(sql)).then(() => {}),
        () => blocked().then(() => void neighbour(terminate)),
      );
      // Version 3 gives the server's last words to the next query.
      if (!isVersion4) await backendOf(sql).catch(() => {});
      assert.notEqual(await timeout(20, () => backendOf(sql)), pid);
    }),
  );
});
