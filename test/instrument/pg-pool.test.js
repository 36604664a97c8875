import assert from "node:assert/strict";
import { describe } from "node:test";
import { createTask, currentTask, detached, sleep, timeout, TimeoutError, wait } from "asyncio-ts";
import fc from "fast-check";
import { startCancelProxy } from "../support/cancel-proxy.js";
import { deferred } from "../support/cancellation.js";
import { thrownBy } from "../support/harness.js";
import {
  assertAborted,
  backendOf,
  eventually,
  expiring,
  expiringBetween,
  INSERT,
  SLOW,
  useDatabase,
} from "../support/pg-clients.js";

const db = useDatabase();

async function leasing(pool, body) {
  const client = await pool.connect();
  try {
    return await body(client);
  } finally {
    client.release();
  }
}

/** Runs `body` with a pool of one, and checks that its connection comes back clean, with nothing committed. */
function leavesNothing(name, body) {
  db.test(name, async () => {
    const pool = db.pool();
    const backend = await backendOf(pool);
    await body(pool);
    assert.equal(await backendOf(pool), backend);
    await db.settled();
    assert.deepEqual([await db.rows(), await db.locks()], [0, 0]);
  });
}

leavesNothing("pool.query is stopped", (pool) => expiring(db.isSleeping, () => pool.query(`${INSERT}; ${SLOW}`)));

leavesNothing("a client that is released with its AbortError is reused", (pool) =>
  expiring(db.isSleeping, async () => {
    const client = await pool.connect();
    client.release(await thrownBy(client.query(SLOW)));
  }),
);

leavesNothing("a client that is released before its query has ended is kept from the next caller", (pool) =>
  expiring(db.isSleeping, async () => {
    const client = await pool.connect();
    const slow = client.query(`BEGIN; ${INSERT}; ${SLOW}`);
    client.release();
    await slow;
  }),
);

db.test("any other error still closes the client", async () => {
  const pool = db.pool();
  const backend = await backendOf(pool);
  await thrownBy(pool.query("SELECT 1/0"));
  assert.notEqual(await backendOf(pool), backend);
});

for (const connectionTimeoutMillis of [0, 60_000]) {
  db.test(`a waiter leaves the queue, with a connectionTimeoutMillis of ${connectionTimeoutMillis}`, async () => {
    const pool = db.pool({ connectionTimeoutMillis });
    const held = await pool.connect();
    const waits = [
      () => pool.connect(),
      () => pool.query(INSERT),
      () => new Promise((_resolve, reject) => pool.connect((error, _client, done) => (done(), reject(error)))),
      () => new Promise((_resolve, reject) => pool.query(INSERT, reject)),
    ];
    for (const start of waits) {
      await expiring(
        () => pool.waitingCount === 1,
        async () => assertAborted(await thrownBy(start())),
      );
      await expiringBetween(async (pass) => (await pass(), assertAborted(await thrownBy(start()))));
      assert.equal(pool.waitingCount, 0);
    }
    held.release();
    assert.deepEqual([pool.totalCount, pool.idleCount, await db.rows()], [1, 1, 0]);
  });
}

db.test("a connection that arrives late goes to the pool, and its hooks belong to no scope", async () => {
  const [asked, verified] = [deferred(), deferred()];
  let isAsked = false;
  const pool = db.pool({
    verify: (client, done) => {
      isAsked = true;
      verified.promise.then(() => client.query("SET search_path = elsewhere")).then(() => done(), done);
    },
    onConnect: (client) => client.query("SET application_name = hooked"),
  });
  pool.on("connect", () => asked.resolve(currentTask()));
  await expiring(
    () => isAsked,
    () => pool.connect(),
  );
  verified.resolve();
  await eventually(() => pool.idleCount === 1);
  assert.equal(await asked.promise, detached(currentTask));
  assert.equal((await pool.query("SHOW search_path")).rows[0].search_path, "elsewhere");
});

db.test("a waiter that is served by a cancelled caller's release keeps its own scope", async () => {
  const pool = db.pool();
  let waiter;
  await expiringBetween((pass) =>
    leasing(pool, async () => {
      waiter = detached(
        () =>
          new Promise((resolve) => pool.connect((_error, client, done) => resolve(client.query(INSERT).finally(done)))),
      );
      await pass();
    }),
  );
  assert.equal((await waiter).rowCount, 1);
});

db.test("a thousand deadlines at once open no more cancel connections than the pool has members", async () => {
  const proxy = await startCancelProxy(db.server.tcp);
  db.closing(() => proxy.stop());
  const pool = db.pool({ ...proxy.connection, max: 3 });
  const tasks = Array.from({ length: 1000 }, () => createTask(() => pool.query(SLOW)));
  await eventually(async () => (await db.sleepers()) === 3);
  // Those that are running come last, or on a busy machine the others would use up the time for confirming their stop.
  for (const task of tasks.toReversed()) task.cancel();
  await wait(tasks);
  assert.ok(tasks.every((task) => task.cancelled()));
  await eventually(() => pool.idleCount === 3);
  assert.deepEqual([proxy.sessions.total, proxy.cancels.mostOpen <= 3, pool.waitingCount], [3, true, 0]);
});

describe("a transaction", () => {
  const inTransaction = (pool, body) =>
    leasing(pool, async (client) => {
      await client.query("BEGIN");
      await client.query(INSERT);
      await body(client);
    });

  for (const commit of ["COMMIT", "/* done */ end", "COMMIT AND CHAIN", `${INSERT}; COMMIT`]) {
    leavesNothing(`whose stopped statement was swallowed fails at ${commit}`, (pool) =>
      expiring(db.isSleeping, () =>
        inTransaction(pool, async (client) => {
          await client.query("SAVEPOINT a");
          await thrownBy(client.query(SLOW));
          await client.query("ROLLBACK TO SAVEPOINT a");
          await client.query(INSERT);
          assertAborted(await thrownBy(client.query(commit)));
        }),
      ),
    );
  }

  leavesNothing("whose refused statement was swallowed cannot commit", (pool) =>
    expiringBetween((pass) =>
      inTransaction(pool, async (client) => {
        await pass();
        await thrownBy(client.query("SELECT 1"));
        assertAborted(await thrownBy(client.query("COMMIT")));
      }),
    ),
  );

  leavesNothing("has a ROLLBACK in place of a COMMIT that is refused", (pool) =>
    expiringBetween((pass) =>
      inTransaction(pool, async (client) => {
        await pass();
        assertAborted(await thrownBy(client.query("COMMIT")));
        assert.equal(await db.busy(), 0);
      }),
    ),
  );

  leavesNothing("cannot commit after an inner deadline took a statement out of the queue", (pool) =>
    leasing(pool, async (client) => {
      await db.query("SELECT pg_advisory_lock(1)");
      const begun = client.query(`SELECT pg_advisory_xact_lock(1); BEGIN; ${INSERT}`);
      await expiring(db.isWaiting("advisory"), () => client.query(INSERT));
      const committed = thrownBy(client.query("COMMIT"));
      await db.query("SELECT pg_advisory_unlock(1)");
      await begun;
      assert.match((await committed).message, /was rolled back/);
    }),
  );

  leavesNothing("that is released with no ROLLBACK after its statement was stopped is rolled back", (pool) =>
    expiring(db.isSleeping, () => inTransaction(pool, (client) => client.query(SLOW))),
  );

  leavesNothing("that is released with no ROLLBACK after another wait was cancelled is rolled back", (pool) =>
    expiringBetween((pass) => inTransaction(pool, () => (pass(), sleep(30)))),
  );

  leavesNothing("begins and rolls back whatever has become of its scope", (pool) =>
    expiringBetween((pass) =>
      leasing(pool, async (client) => {
        await pass();
        for (const text of ["BEGIN", "ROLLBACK", "BEGIN"]) assert.equal((await client.query(text)).command, text);
      }),
    ),
  );

  leavesNothing("in one text is stopped whole", (pool) =>
    expiring(db.isSleeping, () => pool.query(`BEGIN; ${INSERT}; ${SLOW}; COMMIT`)),
  );

  db.test("is not interrupted in its COMMIT", async () => {
    await db.query(`
      CREATE TABLE checked (id int);
      CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.4); RETURN NULL; END';
      CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON checked INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION dawdle()`);
    await expiring(db.isSleeping, () =>
      inTransaction(db.pool(), async (client) => {
        await client.query("INSERT INTO checked VALUES (1)");
        assert.equal((await client.query("COMMIT")).command, "COMMIT");
      }),
    );
    assert.equal(await db.rows(), 1);
  });

  db.test("commits all of its rows or none, wherever a deadline falls, and says which", async () => {
    const pool = db.pool({ max: 2 });
    const plan = fc.record({ steps: fc.integer({ min: 1, max: 4 }), ms: fc.nat(30), swallows: fc.boolean() });
    for (const [id, { steps, ms, swallows }] of fc.sample(plan, { seed: 24, numRuns: 60 }).entries()) {
      let committed = false;
      const work = async (client) => {
        await client.query("BEGIN");
        for (let step = 0; step < steps; step++) {
          const inserting = client.query("INSERT INTO orders SELECT $1 FROM pg_sleep($2)", [id, step % 2 ? 0.014 : 0]);
          await (swallows ? inserting.catch(() => {}) : inserting);
        }
        await client.query("COMMIT");
        committed = true;
      };
      const neighbour = pool.query("SELECT $1::int AS id, pg_sleep(0.005)", [id]);
      await timeout(ms / 1000, () => leasing(pool, work)).catch((error) =>
        assert.ok(error instanceof TimeoutError, error),
      );
      assert.equal((await neighbour).rows[0].id, id);
      assert.equal(await db.count(`orders WHERE id = ${id}`), committed ? steps : 0);
    }
  });
});

describe("a session lock", () => {
  leavesNothing("that a stopped statement took is released", (pool) =>
    expiring(db.isSleeping, () => pool.query("SELECT pg_advisory_lock(1), pg_sleep(30)")),
  );

  leavesNothing("that a stopped function took is released", async (pool) => {
    await db.query(`CREATE FUNCTION work() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_lock(1); ${SLOW}'`);
    await expiring(db.isSleeping, () => pool.query("SELECT work()"));
  });

  leavesNothing("is released by a statement that is never refused", async (pool) => {
    await pool.query("SELECT pg_advisory_lock(1)");
    await expiringBetween(async (pass) => (await pass(), pool.query("SELECT pg_advisory_unlock(1)")));
  });

  leavesNothing("whose unlock came in a transaction that a stop had failed is released", (pool) =>
    expiring(db.isSleeping, () =>
      leasing(pool, async (client) => {
        await client.query("BEGIN; SELECT pg_advisory_lock(1)");
        await client.query(SLOW).finally(() => client.query("SELECT pg_advisory_unlock(1)").catch(() => {}));
      }),
    ),
  );

  db.test("that its holder knows of outlasts the stop of another statement", async () => {
    const pool = db.pool();
    await pool.query("SELECT pg_advisory_lock(1)");
    await expiring(db.isSleeping, () => pool.query(SLOW));
    assert.deepEqual((await pool.query("SELECT pg_advisory_unlock(1) AS held")).rows, [{ held: true }]);
  });

  db.test("of no known holder does not stay on a client outside any pool", async () => {
    const client = await db.client();
    await expiring(db.isSleeping, () => client.query("SELECT pg_advisory_lock(1), pg_sleep(30)"));
    await client.query("SELECT 1");
    assert.equal(await db.locks(), 0);
  });
});
