// What the tests of mysql2 share. They run against another version if MYSQL2 is the folder of one.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { after, before } from "node:test";
import { CancelledError, detached, sleep, timeout, TimeoutError, uncancellable } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { expireNow } from "./cancellation.js";
import { loopTest, thrownBy } from "./harness.js";
import { needsMariadb, startMariadb } from "./mariadb.js";

const require = createRequire(import.meta.url);
export const mysql = require(process.env.MYSQL2 ?? "mysql2");
export const promises = require(`${process.env.MYSQL2 ?? "mysql2"}/promise`);

/** A statement that runs until it is killed, and then gives a value, not an error, on some servers. */
export const SLOW = "SELECT SLEEP(50)";

/** The tests' server, once they run: what `startMariadb` gives, and `admin`, a connection with all rights. */
export const server = {};

/** Runs a statement as the administrator, in no scope, and gives its rows. */
export const admin = async (sql, values) => (await uncancellable(() => server.admin.query(sql, values)))[0];
export const ids = async () => (await admin("SELECT id FROM items ORDER BY id")).map(({ id }) => id);
export const lockHolder = async (name) => (await admin("SELECT IS_USED_LOCK(?) AS id", [name]))[0].id;
export const valueOf = async (client, sql, values) => Object.values((await client.query(sql, values))[0][0])[0];

export async function running(text = "SLEEP(50)") {
  const sessions = await admin("SHOW FULL PROCESSLIST");
  return sessions.filter(({ User, Info }) => User === "test" && Info?.includes(text)).length;
}

export async function eventually(condition) {
  await timeout(20, async () => {
    while (!(await condition())) await sleep(0.005);
  });
}

/** Whether a transaction holds a row of `items`. */
export const hasLockedRows = () =>
  admin("SELECT * FROM items FOR UPDATE NOWAIT").then(
    () => false,
    () => true,
  );

/** Runs `body` under a deadline that falls when `when` holds, or when the server runs that text. It must time out. */
export async function expiring(body, when = "SLEEP(50)") {
  let trigger;
  const error = await thrownBy(
    timeout(null, (control) => {
      const condition = typeof when === "string" ? () => running(when) : when;
      trigger = detached(async () => (await eventually(condition), control.reschedule(0)));
      return body();
    }),
  );
  if (!(error instanceof TimeoutError)) throw error;
  await trigger;
}

/** As `expiring`. Gives the error with which `call` failed. */
export async function stopped(call, when) {
  let error;
  await expiring(async () => {
    throw (error = await thrownBy(call()));
  }, when);
  return error;
}

/** Runs `body` with a cancellation pending that nothing has delivered. It must time out. */
export async function expired(body) {
  const work = async (control) => {
    await expireNow(control);
    await body();
  };
  const error = await thrownBy(timeout(null, work));
  if (!(error instanceof TimeoutError)) throw error;
}

export function assertAborted(error) {
  assert.deepEqual([error?.name, error?.code], ["AbortError", "ABORT_ERR"], error);
  assert.ok(error.cause instanceof CancelledError);
}

/**
 * Starts a server for this file's tests, and gives the function that defines one. Each has mysql2 instrumented and an
 * empty table `items`. It is given `connect` and `pool`, whose results are closed for it, and `defer`.
 */
export function mysqlTests(options) {
  before(async () => {
    if (needsMariadb.skip) return;
    Object.assign(server, await startMariadb(options));
    server.admin = await promises.createConnection(server.root);
    await server.admin.query("CREATE TABLE items (id INT PRIMARY KEY, note TEXT) ENGINE=InnoDB");
  });
  after(async () => {
    await server.admin?.end();
    await server.stop?.();
  });
  return (name, body, { skip = needsMariadb.skip, settings = { mysql2: mysql } } = {}) =>
    loopTest(
      name,
      async () => {
        const instrumented = instrument(settings);
        const cleanUps = [];
        const defer = (cleanUp) => void cleanUps.unshift(cleanUp);
        const connect = async (more, route = server.tcp) => {
          const connection = await promises.createConnection({ ...route, ...more });
          defer(() => connection.destroy());
          return connection;
        };
        const pool = (more, route = server.tcp) => {
          const made = promises.createPool({ ...route, connectionLimit: 1, ...more });
          defer(() => made.pool._closed || made.end());
          return made;
        };
        try {
          await body({ connect, pool, defer });
        } finally {
          await uncancellable(async () => {
            const sessions = await admin("SHOW PROCESSLIST");
            for (const { Id, User, Info } of sessions)
              if (User === "test" && Info)
                await admin(`KILL QUERY ${Id}`).catch(({ code }) => assert.equal(code, "ER_NO_SUCH_THREAD"));
            for (const cleanUp of cleanUps) await cleanUp();
            instrumented.dispose();
            await admin("DELETE FROM items");
          });
        }
      },
      { skip },
    );
}
