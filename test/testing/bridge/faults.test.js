// Some of these wait out a limit in real time, so they all run at once.
import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { openConnection } from "asyncio-ts";
import { explore, simulate } from "asyncio-ts/testing";
import { Redis } from "ioredis";
import pg from "pg";
import { freeAddress, PASSWORD, startBridgedPostgres, startImpostor } from "../../support/bridge.js";
import { thrownBy } from "../../support/harness.js";
import { needsPgbouncer, needsPostgres, startPgbouncer } from "../../support/postgres.js";
import { needsRedis, startRedis } from "../../support/redis.js";

const CLIENTS = {
  async postgres(options) {
    const client = new pg.Client({
      host: "db",
      port: 1000,
      user: "app",
      password: PASSWORD,
      database: "postgres",
      ...options,
    });
    await client.on("error", () => {}).connect();
    return client;
  },
  async redis(options) {
    const redis = new Redis({ host: "db", port: 1000, ...options }).on("error", () => {});
    await redis.ping();
    return redis;
  },
};

/** The message with which a run fails. The work swallows its own errors and tries again, as a service would. */
async function failureOf(protocol, to, use = CLIENTS[protocol]) {
  let runs = 0;
  const work = async ({ network }) => {
    runs++;
    network.host("db").bridge({ port: 1000, to, protocol });
    for (let tries = 0; tries < 3; tries++) await use().catch(() => {});
  };
  const { message } = await thrownBy(explore(work, { intercept: true, runs: 1 }));
  assert.equal(runs, 1, message);
  return message;
}

describe("a bridge that cannot work", { concurrency: true }, () => {
  test("refuses bad options", () =>
    simulate(({ network }) => {
      const host = network.host("db");
      const good = { port: 5432, to: { host: "127.0.0.1", port: 1 }, protocol: "postgres" };
      assert.throws(() => host.bridge(), /needs \{ port, to/);
      assert.throws(() => host.bridge({ ...good, protocol: "mysql" }), /"postgres" or "redis", not 'mysql'/);
      assert.throws(() => host.bridge({ ...good, port: 0 }), /port must be a whole number/);
      assert.throws(() => host.bridge({ ...good, to: { host: "127.0.0.1" } }), /port must be a number/);
      assert.throws(
        () => host.bridge({ ...good, to: "postgres://a:hunter2@db" }),
        /^(?!.*hunter2).*to must be an object/,
      );
      host.bridge(good);
      assert.throws(() => host.bridge(good), { code: "EADDRINUSE" });
      host.crash();
      assert.throws(() => host.bridge(good), /has crashed/);
    }));

  test("has a beforeEach that is a function, and whose failure ends the search", async () => {
    await assert.rejects(
      explore(() => {}, { beforeEach: "TRUNCATE" }),
      /beforeEach must be a function/,
    );
    const seeds = [];
    const beforeEach = async (seed) => assert.ok(seed < 3, "no database");
    await assert.rejects(
      explore(({ seed }) => seeds.push(seed), { beforeEach }),
      { message: "no database" },
    );
    assert.deepEqual(seeds, [1, 2]);
  });

  for (const protocol of ["postgres", "redis"]) {
    test(`${protocol}: names a server that is not there`, async () => {
      const to = await freeAddress();
      assert.match(
        await failureOf(protocol, to),
        new RegExp(`^\\w+ at 127.0.0.1:${to.port} cannot be reached \\(ECONNREFUSED\\)`),
      );
    });

    for (const [kind, onConnection, expected] of [
      ["never answers", () => {}, /did not answer in 5 s of real time/],
      [
        "hangs up",
        (socket) => socket.destroy(),
        /without an answer: it has died, wants TLS|cannot be reached \(ECONNRESET/,
      ],
      ["speaks HTTP", (socket) => socket.write("HTTP/1.1 400 Bad Request\r\n\r\n"), /does not speak .* protocol/],
    ]) {
      test(`${protocol}: names a server that ${kind}`, async (context) => {
        assert.match(await failureOf(protocol, await startImpostor(context, onConnection)), expected);
      });
    }

    test(`${protocol}: names a client that speaks TLS or another protocol, also without intercept`, async () => {
      const to = await freeAddress();
      const send =
        (bytes) =>
        async ({ network }) => {
          network.host("db").bridge({ port: 1000, to, protocol });
          const { reader, writer } = await openConnection({ host: "db", port: 1000 });
          writer.write(bytes);
          await reader.read();
        };
      await assert.rejects(simulate(send(Buffer.of(0x16, 3, 1))), /main#1 uses TLS/);
      await assert.rejects(simulate(send(Buffer.of(1, 2, 3, 4, 5))), /main#1 does not speak/);
    });
  }

  describe("with PostgreSQL", { ...needsPostgres, concurrency: true }, () => {
    let db;
    before(async () => (db = await startBridgedPostgres({ tls: true })));
    after(() => db?.stop());

    test("names a server that asks for TLS", async () => {
      assert.match(
        await failureOf("postgres", db.to, () => CLIENTS.postgres({ user: "careful" })),
        /refuses this login without TLS/,
      );
    });

    test("names a statement that never ends, and stops it", async () => {
      const sleep = async () => (await CLIENTS.postgres()).query("SELECT pg_sleep(600)");
      assert.match(
        await failureOf("postgres", db.to, sleep),
        /did not answer main#1 in 10 s .*pg_sleep\(600\)\nVirtual time stands/,
      );
      assert.equal((await db.admin.query("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).rowCount, 0);
    });

    test("names a lock that is held outside the simulation", async () => {
      await db.own.query("SELECT pg_advisory_lock(1)");
      const lock = async () => (await CLIENTS.postgres()).query("SELECT pg_advisory_lock(1)");
      assert.match(
        await failureOf("postgres", db.to, lock),
        new RegExp(`process ${db.own.processID}, which is outside`),
      );
    });

    test("names a pooler", needsPgbouncer, async (context) => {
      const { connection, stop } = await startPgbouncer(db.server);
      context.after(stop);
      const lock = async () => (await CLIENTS.postgres()).query("BEGIN; SELECT pg_advisory_xact_lock(2)");
      assert.match(await failureOf("postgres", connection, lock), /is behind a pooler/);
    });

    test("names a server that dies", async (context) => {
      const { to, admin, stop } = await startBridgedPostgres();
      context.after(stop);
      const { rows } = await admin.query("SELECT split_part(pg_read_file('postmaster.pid'), E'\\n', 1)::int AS pid");
      const use = async () => {
        const client = await CLIENTS.postgres();
        process.kill(rows[0].pid, "SIGQUIT");
        for (;;) await client.query("SELECT 1");
      };
      assert.match(await failureOf("postgres", to, use), /died|shut(ting)? down/);
    });
  });

  test("names a Redis that dies", needsRedis, async (context) => {
    const server = await startRedis();
    context.after(() => server.stop());
    const use = async () => (await CLIENTS.redis()).shutdown("NOSAVE");
    assert.match(await failureOf("redis", { path: server.url }, use), /died or shut down during the run/);
  });
});
