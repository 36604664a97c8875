// The three SQL drivers and their two servers behind one interface, for sql-soak.js.
import assert from "node:assert/strict";
import { connect } from "node:net";
import { pathToFileURL } from "node:url";
import mysql2 from "mysql2";
import pg from "pg";
import { startCancelProxy } from "./cancel-proxy.js";
import { needsMariadb, startMariadb, startMariadbProxy } from "./mariadb.js";
import { needsPostgres, startPostgres } from "./postgres.js";

const entry = process.env.POSTGRES_JS;
const { default: postgres } = await import(entry ? pathToFileURL(entry) : "postgres");

/** Longer than the pause between two statements, so that a request which is this late could hit the next one. */
const lateness = (random) => 5 + 55 * random();
/** A request that hangs costs its connection most of a second, so few do. */
const choose = (random, faults) => (random() < 0.01 ? "hang" : faults[Math.floor(random() * faults.length)]);

const postgresql = {
  needs: needsPostgres,
  start: () => startPostgres({ tcp: true }),
  async admin(server) {
    const client = new pg.Client(server.connection);
    await client.connect();
    // The server's log is kept in this process, where it would look like a leak.
    await client.query("ALTER SYSTEM SET log_min_messages = panic");
    await client.query("SELECT pg_reload_conf()");
    return {
      ask: async (text) => (await client.query({ text, rowMode: "array" })).rows.flat(),
      end: () => client.end(),
    };
  },
  async startProxy(server, other, random) {
    await (await postgresql.admin(other)).end(); // Or it logs each request that is not its own.
    const fault = () => choose(random, ["pass", "delay", "late", "drop", "misroute"]);
    const proxy = await startCancelProxy(server.tcp, { fault, delay: () => lateness(random), elsewhere: other.tcp });
    return { ...proxy, requests: () => proxy.cancels.total };
  },
  read: "SELECT $1::int AS id, length(pg_sleep($2)::text) AS woken, pg_backend_pid() AS session",
  write: "INSERT INTO done SELECT $1::int, 0 FROM pg_sleep($2)",
  lock: "SELECT pg_advisory_lock($1::int), length(pg_sleep($2)::text) AS woken",
  unlock: "SELECT pg_advisory_unlock($1::int)::int AS held",
  locksLeft: ({ ask }) => ask("SELECT objid FROM pg_locks WHERE locktype = 'advisory'"),
  workLeft: ({ ask }) =>
    ask(`SELECT state || ': ' || query FROM pg_stat_activity
      WHERE backend_type = 'client backend' AND pid <> pg_backend_pid() AND state <> 'idle'`),
};

const mariadb = {
  needs: needsMariadb,
  start: () => startMariadb(),
  async admin(server) {
    const connection = mysql2.createConnection({ ...server.root, rowsAsArray: true }).promise();
    return { ask: async (text) => [(await connection.query(text))[0]].flat(2), end: () => connection.end() };
  },
  async startProxy(server, other, random) {
    const proxy = await startMariadbProxy(server);
    let requests = 0;
    function onKill() {
      requests++;
      const fault = choose(random, ["pass", "delay", "delay", "close"]);
      if (fault === "delay") return new Promise((resolve) => setTimeout(resolve, lateness(random)));
      return fault === "pass" ? undefined : fault;
    }
    proxy.route = () => ({ onKill, ...(random() < 0.2 && { to: other }) });
    // A proxy cannot tell the pool's own connections from those for a KILL until they speak, so only those go through it.
    function stream({ config }) {
      const { host, port } = config.pool ? server.tcp : proxy.connection;
      return connect({ host, port, noDelay: true });
    }
    async function check() {
      const admin = await mariadb.admin(other);
      const kills = await admin.ask("SHOW GLOBAL STATUS LIKE 'Com_kill'").finally(admin.end);
      assert.deepEqual(kills, ["Com_kill", "0"], "a KILL went to another server");
    }
    return { connection: { ...server.tcp, stream }, stop: proxy.stop, requests: () => requests, check };
  },
  read: "SELECT ? AS id, SLEEP(?) AS woken, CONNECTION_ID() AS session",
  write: "INSERT INTO done SELECT ?, SLEEP(?)",
  lock: "SELECT GET_LOCK(CONCAT(?), 10) AS taken, SLEEP(?) AS woken",
  unlock: "SELECT RELEASE_LOCK(CONCAT(?)) AS held",
  locksLeft: ({ ask }, highest) =>
    ask(`SELECT seq FROM seq_1_to_${highest} WHERE IS_USED_LOCK(CONCAT(seq)) IS NOT NULL`),
  workLeft: ({ ask }) =>
    ask(`SELECT CONCAT('transaction ', trx_id) FROM information_schema.innodb_trx
      UNION SELECT info FROM information_schema.processlist WHERE user = 'test' AND command <> 'Sleep'`),
};

/** `checkOut` gives `{ query, release }`. */
function poolOf(query, checkOut, end) {
  async function reserved(work) {
    const connection = await checkOut();
    try {
      return await work(connection.query);
    } finally {
      connection.release();
    }
  }
  const transaction = (work) =>
    reserved(async (run) => {
      await run("BEGIN");
      try {
        await work(run);
        await run("COMMIT");
      } catch (error) {
        await run("ROLLBACK").catch(() => {});
        throw error;
      }
    });
  return { query, reserved, transaction, end };
}

/** Each has the `options` for `instrument`, and `open(connection, size)`, which makes a pool. */
export const sqlDrivers = {
  pg: {
    server: postgresql,
    options: { pg },
    open(connection, max) {
      const pool = new pg.Pool({ ...connection, max });
      const on = (client) => async (text, values) => (await client.query(text, values)).rows;
      async function checkOut() {
        const client = await pool.connect();
        return { query: on(client), release: () => client.release() };
      }
      return poolOf(on(pool), checkOut, () => pool.end());
    },
  },
  postgres: {
    server: postgresql,
    options: { postgres },
    open(connection, max) {
      const sql = postgres({ ...connection, max, onnotice: ({ message }) => assert.fail(message) });
      const on = (client) => async (text, values) => await client.unsafe(text, values ?? [], { prepare: true });
      async function checkOut() {
        const client = await sql.reserve();
        return { query: on(client), release: client.release };
      }
      const transaction = (work) => sql.begin((tx) => work(on(tx)));
      return { ...poolOf(on(sql), checkOut, () => sql.end({ timeout: 5 })), transaction };
    },
  },
  mysql2: {
    server: mariadb,
    options: { mysql2 },
    open(connection, connectionLimit) {
      const pool = mysql2.createPool({ ...connection, connectionLimit }).promise();
      const on = (client) => async (text, values) => (await client.query(text, values))[0];
      async function checkOut() {
        const client = await pool.getConnection();
        return { query: on(client), release: () => client.release() };
      }
      return poolOf(on(pool), checkOut, () => pool.end());
    },
  },
};
