import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import pg from "pg";
import { openDescriptors } from "./harness.js";
import { startPostgres } from "./postgres.js";

export const PASSWORD = "correct-horse-ﬁ"; // SCRAM turns the last character into two.

const RULES = `
  local all test trust
  hostssl all careful 127.0.0.1/32 trust
  host all old 127.0.0.1/32 md5
  host all app 127.0.0.1/32 scram-sha-256
`;

/**
 * A PostgreSQL on loopback. The user "app" has a password for SCRAM and no privileges, "old" has one for MD5, and
 * "careful" is let in only with TLS. `admin` is a superuser's client, and `own` is one of "app".
 */
export async function startBridgedPostgres(options) {
  const server = await startPostgres({ tcp: true, ...options });
  const admin = new pg.Client(server.connection).on("error", () => {});
  await admin.connect();
  await admin.query(`
    CREATE ROLE app LOGIN PASSWORD '${PASSWORD}';
    CREATE ROLE careful LOGIN;
    SET password_encryption = md5;
    CREATE ROLE old LOGIN PASSWORD '${PASSWORD}';
    GRANT ALL ON SCHEMA public TO app;
    GRANT ALL ON DATABASE postgres TO app`);
  writeFileSync((await admin.query("SHOW hba_file")).rows[0].hba_file, RULES);
  const loadTime = async () => (await admin.query("SELECT pg_conf_load_time()::text AS time")).rows[0].time;
  const before = await loadTime();
  await admin.query("SELECT pg_reload_conf()");
  while ((await loadTime()) === before) await setTimeout(5);
  const to = { host: "127.0.0.1", port: server.tcp.port };
  const login = { user: "app", password: PASSWORD, database: "postgres" };
  const own = new pg.Client({ ...to, ...login }).on("error", () => {});
  await own.connect();
  return {
    server,
    to,
    admin,
    own,
    url: `postgres://app:${encodeURIComponent(PASSWORD)}@127.0.0.1:${to.port}/postgres`,
    /** Bridges the host "db", and gives a client's options for it. */
    bridge(network) {
      network.host("db").bridge({ port: 5432, to, protocol: "postgres" });
      return { host: "db", port: 5432, ...login };
    },
    stop: () => Promise.all([admin.end(), own.end()]).then(server.stop),
  };
}

/** Starts a server on loopback that does as `onConnection` says. Gives its address. */
export async function startImpostor(context, onConnection) {
  const sockets = [];
  const server = createServer((socket) => onConnection(sockets[sockets.push(socket.on("error", () => {})) - 1]));
  await once(server.listen(0, "127.0.0.1"), "listening");
  context.after(() => (sockets.forEach((socket) => socket.destroy()), once(server.close(), "close")));
  return { host: "127.0.0.1", port: server.address().port };
}

/** A test that runs simulations itself. No socket of theirs may be open once they have returned. */
export function outerTest(name, body) {
  test(name, async () => {
    const before = openDescriptors();
    await body();
    assert.deepEqual(
      openDescriptors().filter((each) => each.includes("socket") && !before.includes(each)),
      [],
    );
  });
}

/** A port of loopback on which nothing listens. */
export async function freeAddress() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return { host: "127.0.0.1", port };
}
