import assert from "node:assert/strict";
import { Readable, Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { currentTask } from "asyncio-ts";
import { thrownBy } from "../support/harness.js";
import {
  assertAborted,
  backendOf,
  eventually,
  expiring,
  expiringBetween,
  load,
  SLOW,
  useDatabase,
} from "../support/pg-clients.js";

const [Cursor, QueryStream, copy] = ["pg-cursor", "pg-query-stream", "pg-copy-streams"].map((name) => load(name));
const db = useDatabase();
const ENDLESS = "SELECT generate_series(1, 2000000000), repeat('x', 100)";
const WRITES = "INSERT INTO orders SELECT generate_series(1, 10) RETURNING id";
const COPY_IN = "COPY orders FROM STDIN";

/** Runs `body` alone and in a transaction, and checks that the connection comes back with nothing committed. */
function givesBack(name, body) {
  for (const inTransaction of [false, true]) {
    db.test(inTransaction ? `${name}, in a transaction` : name, async () => {
      const pool = db.pool();
      const backend = await backendOf(pool);
      const client = await pool.connect();
      try {
        if (inTransaction) await client.query("BEGIN");
        await body(client);
        if (inTransaction) assert.match((await thrownBy(client.query("COMMIT"))).message, /was rolled back/);
      } finally {
        client.release();
      }
      assert.equal(await backendOf(pool), backend);
      assert.equal(await db.rows(), 0);
    });
  }
}

givesBack("a cursor is stopped in a read", (client) =>
  expiring(db.isSleeping, async () => {
    const cursor = client.query(new Cursor(SLOW));
    assertAborted(await thrownBy(cursor.read(1)));
    await cursor.close();
  }),
);

givesBack("a cursor between reads ends, and its next read fails", (client) =>
  expiringBetween(async (pass) => {
    const cursor = client.query(new Cursor(WRITES));
    assert.equal((await cursor.read(2)).length, 2);
    await pass();
    await eventually(async () => (await db.count("pg_stat_activity WHERE state = 'active'")) === 1);
    assertAborted(await thrownBy(cursor.read(2)));
    await cursor.close();
  }),
);

givesBack("a cursor that is read without pause is stopped", (client) => {
  let reads = 0;
  return expiring(
    () => reads > 3,
    async () => {
      const cursor = client.query(new Cursor(ENDLESS));
      for (; ; reads++) assert.equal((await cursor.read(10)).length, 10);
    },
  );
});

givesBack("a cursor that is never read or closed ends", (client) =>
  expiringBetween((pass) => (client.query(new Cursor(WRITES)), pass())),
);

givesBack("a stream of rows is stopped in a read", (client) =>
  expiring(db.isSleeping, async () => assertAborted(await thrownBy(client.query(new QueryStream(SLOW)).toArray()))),
);

givesBack("a stream of rows that nobody reads or listens to is destroyed", async (client) => {
  let rows;
  await expiringBetween(async (pass) => {
    rows = client.query(new QueryStream(ENDLESS));
    rows.read();
    await eventually(() => rows.readableLength > 0);
    await pass();
  });
  await eventually(() => rows.closed);
  assertAborted(rows.errored);
});

const stalled = () => new Writable({ objectMode: true, write() {} });
const rowsWithoutEnd = () =>
  new Readable({
    read() {
      setImmediate(() => this.push("1\n"));
    },
  });
const isCopying = async () => (await db.count("pg_stat_progress_copy")) > 0;
const failsAborted = async (promise) => assertAborted(await thrownBy(promise));

givesBack("COPY TO is stopped before its first row", (client) =>
  expiring(db.isSleeping, () => failsAborted(client.query(copy.to(`COPY (${SLOW}) TO STDOUT`)).toArray())),
);

givesBack("COPY TO is stopped while the server is blocked in writing", (client) =>
  expiring(db.isWaiting("ClientWrite"), () =>
    failsAborted(pipeline(client.query(copy.to(`COPY (${ENDLESS}) TO STDOUT`)), stalled())),
  ),
);

givesBack("COPY TO that nobody reads or listens to ends", (client) =>
  expiringBetween((pass) => (client.query(copy.to(`COPY (${ENDLESS}) TO STDOUT`)), pass())),
);

givesBack("COPY FROM is stopped while data flows", (client) =>
  expiring(isCopying, () => failsAborted(pipeline(rowsWithoutEnd(), client.query(copy.from(COPY_IN))))),
);

givesBack("COPY FROM that nobody ends or listens to ends", (client) =>
  expiringBetween((pass) => (client.query(copy.from(COPY_IN)).write("1\n"), pass())),
);

givesBack("COPY FROM is stopped while it waits for a lock", async (client) => {
  await db.query("BEGIN; LOCK orders");
  await expiring(db.isWaiting("relation"), () => failsAborted(pipeline(["1\n"], client.query(copy.from(COPY_IN)))));
  await eventually(async () => (await db.count("pg_locks WHERE NOT granted")) === 0);
  await db.query("ROLLBACK");
});

givesBack("COPY FROM is stopped after the end of its data", (client) =>
  expiring(db.isSleeping, () =>
    failsAborted(pipeline(["1\n"], client.query(copy.from(`${COPY_IN} WHERE pg_sleep(30)::text = ''`)))),
  ),
);

for (const [name, use] of Object.entries({
  "a cursor": (client) => client.query(new Cursor(WRITES)).read(20),
  "a stream of rows": (client) => client.query(new QueryStream(WRITES)).toArray(),
  "COPY TO": (client) => client.query(copy.to(`COPY (${WRITES}) TO STDOUT`)).toArray(),
  "COPY FROM": (client) => pipeline(["1\n"], client.query(copy.from(COPY_IN))),
})) {
  givesBack(`${name} is refused`, (client) =>
    expiringBetween(async (pass) => (await pass(), failsAborted(use(client)))),
  );

  db.test(`${name} works as ever where nothing is cancelled`, async () => {
    const client = await db.client();
    await use(client);
    await client.query("SELECT 1");
    assert.ok((await db.rows()) > 0);
  });
}

db.test("a cursor's callback runs in the scope that submitted it", async () => {
  const cursor = (await db.client()).query(new Cursor("SELECT 1"));
  assert.deepEqual(await new Promise((resolve) => cursor.read(5, () => resolve([currentTask()]))), [currentTask()]);
});
