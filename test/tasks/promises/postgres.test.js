import assert from "node:assert/strict";
import { after, before, describe } from "node:test";
import pg from "pg";
import { cancellable, createTask, gather, sleep, timeout, TimeoutError, uncancellable } from "asyncio-ts";
import { stopsExactly } from "../../support/cancellation.js";
import { loopTest, until } from "../../support/harness.js";
import { needsPostgres, startPostgres } from "../../support/postgres.js";

const connect = (pool) => cancellable(() => pool.connect(), { discard: (client) => client.release() });

/** The manual's recipe. */
async function transaction(pool, work) {
  const client = await connect(pool);
  let committed = false;
  try {
    await cancellable(client.query("BEGIN"), { discard() {} });
    const result = await work(client);
    await uncancellable(() => client.query("COMMIT"));
    committed = true;
    return result;
  } finally {
    client.release(!committed);
  }
}

describe("PostgreSQL", needsPostgres, () => {
  let server;
  before(async () => (server = await startPostgres()));
  after(() => server.stop());

  const poolTest = (name, max, body) =>
    loopTest(name, async () => {
      const pool = new pg.Pool({ ...server.connection, max });
      try {
        await body(pool);
      } finally {
        await cancellable(pool.end());
      }
    });

  poolTest("pool.connect() stops on time, throws once, and lets finally wait", 1, async (pool) => {
    const holder = await pool.connect();
    await stopsExactly((underWay) => (underWay(), connect(pool)));
    holder.release();
    await until(() => pool.idleCount === 1 && pool.waitingCount === 0);
  });

  poolTest("hundreds of timeouts around pool.connect() leave the pool whole", 3, async (pool) => {
    const use = (limit) => async () => {
      const client = await timeout(limit, connect(pool));
      try {
        await client.query("SELECT pg_sleep(0.005)");
      } finally {
        client.release();
      }
    };
    const limits = Array.from({ length: 300 }, (_, index) => (index === 299 ? 30 : (index % 50) / 1000));
    const outcomes = await gather(limits.map(use), { returnExceptions: true });
    assert.deepEqual(new Set(outcomes.map((each) => each?.name)), new Set([undefined, "TimeoutError"]));
    await until(() => pool.idleCount === pool.totalCount && pool.waitingCount === 0);
    await assert.doesNotReject(use(30));
  });

  poolTest("a transaction that times out in a query is rolled back, and one that does not is kept", 2, async (pool) => {
    await pool.query("CREATE TABLE notes (text text)");
    const note = (text, slowly) => async (client) => {
      await cancellable(client.query("INSERT INTO notes VALUES ($1)", [text]));
      await slowly?.(client);
    };
    await transaction(pool, note("kept"));
    const timed = (control) => {
      const slowly = (client) => (control.reschedule(0), cancellable(client.query("SELECT pg_sleep(600)")));
      return transaction(pool, note("rolled back", slowly));
    };
    await assert.rejects(timeout(null, timed), TimeoutError);
    assert.deepEqual((await pool.query("SELECT * FROM notes")).rows, [{ text: "kept" }]);
    assert.equal(pool.idleCount, pool.totalCount);
  });

  poolTest("workers that race a query against a sleep all stop", 5, async (pool) => {
    let rounds = 0;
    async function work() {
      for (; ; rounds++) {
        await Promise.race([pool.query("SELECT 1"), sleep(600)]);
        await pool.query("SELECT pg_sleep(0.002)");
        await sleep(0.001);
      }
    }
    const workers = Array.from({ length: 50 }, () => createTask(work));
    await until(() => rounds > 100);
    for (const worker of workers) (worker.cancel(), await sleep(0.001));
    await until(() => workers.every((worker) => worker.cancelled()));
  });
});
