import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable, Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { describe } from "node:test";
import { createTask, currentTask, detached, sleep, timeout, uncancellable } from "asyncio-ts";
import { sql as raw } from "drizzle-orm";
import { drizzle } from "drizzle-orm/postgres-js";
import { deferred, expireNow } from "../../support/cancellation.js";
import { thrownBy, until } from "../../support/harness.js";
import { scratchFolder } from "../../support/programs.js";
import {
  ask,
  backendOf,
  blocked,
  busy,
  eventually,
  expire,
  isVersion4,
  items,
  locks,
  neighbour,
  never,
  sqlTest,
  stopped,
  useServer,
} from "./support.js";

useServer();

const file = join(scratchFolder(), "slow.sql");
writeFileSync(file, "INSERT INTO items SELECT 1 FROM pg_sleep(60)");
const slowInsert = (sql) => sql`INSERT INTO items SELECT ${1}::int FROM pg_sleep(60)`;
const only4 = { skip: !isVersion4 && "version 3 cannot do this" };
const stopsRunning = (way) => isVersion4 || way !== "reserve";
const rolledBack = { code: "ERR_TRANSACTION_CANCELLED" };

describe("a running statement is stopped, and its connection used again", () => {
  const shapes = {
    tagged: slowInsert,
    "with no parameters": (sql) => sql`INSERT INTO items SELECT 1 FROM pg_sleep(60)`,
    unsafe: (sql) => sql.unsafe("INSERT INTO items SELECT $1::int FROM pg_sleep(60)", [1]).values(),
    simple: (sql) => sql`INSERT INTO items VALUES (1); SELECT pg_sleep(60)`.simple(),
    "with fragments": (sql) => sql`INSERT INTO ${sql("items")} ${sql`SELECT 1 FROM pg_sleep(${60})`}`,
    file: (sql) => sql.file(file),
    execute: (sql) => slowInsert(sql).execute(),
    forEach: (sql) => sql`SELECT pg_sleep(60)`.forEach(() => {}),
    cursor: (sql) => sql`SELECT pg_sleep(${60})`.cursor(() => {}),
    "after many rows": (sql) => sql`SELECT n, pg_sleep(n / 5000 * 60) FROM generate_series(1, 5000) n`,
    ...(isVersion4 && { batch: (sql) => sql.batch([sql`INSERT INTO items VALUES (${1})`, sql`SELECT pg_sleep(60)`]) }),
  };
  for (const [name, call] of Object.entries(shapes)) {
    sqlTest(name, async (connect) => {
      const sql = connect({ fetch_types: false });
      await stopped(() => call(sql)); // As the pool's first.
      const before = await backendOf(sql);
      await stopped(() => call(sql));
      assert.deepEqual([...(await sql`SELECT pg_backend_pid() AS pid`)], [{ pid: before }]);
      assert.deepEqual([await items(), await busy()], [[], []]);
    });
  }
});

describe("neighbours", () => {
  sqlTest("those that wait for the same connection get their own answers, in order", async (connect) => {
    const sql = connect();
    const answers = [];
    const pending = [];
    await stopped(
      () => slowInsert(sql),
      async () => {
        await blocked();
        for (const n of [1, 2, 3])
          pending.push(neighbour(async () => answers.push((await sql`SELECT ${n}::int AS n, pg_sleep(0.03)`)[0].n)));
      },
    );
    await Promise.all(pending);
    assert.deepEqual(answers, [1, 2, 3]);
  });

  sqlTest("a statement that waits behind one is withdrawn at once, and never runs", async (connect) => {
    const sql = connect();
    await ask("SELECT pg_advisory_lock(1)");
    const slow = neighbour(() => sql`SELECT pg_advisory_xact_lock(1)`);
    await blocked();
    for (const n of [1, 2])
      await stopped(
        () => sql.unsafe(`INSERT INTO items VALUES (${n})`),
        () => sleep(0.02),
      );
    await stopped(
      () => sql.begin((tx) => tx`INSERT INTO items VALUES (3)`),
      () => sleep(0.02),
    );
    const later = neighbour(() => sql`INSERT INTO items VALUES (4)`);
    await ask("SELECT pg_advisory_unlock(1)");
    await Promise.all([slow, later]);
    assert.deepEqual(await items(), [4]);
  });

  sqlTest("many deadlines at once leave the pool as it was", async (connect) => {
    const sql = connect({ max: 3 });
    const backends = async () =>
      (await Promise.all([1, 2, 3].map(() => sql`SELECT pg_backend_pid() AS pid, pg_sleep(0.2)`)))
        .map(([{ pid }]) => pid)
        .sort();
    const before = await backends();
    await expire(
      () => Promise.all(Array.from({ length: 100 }, () => slowInsert(sql))),
      () => blocked(3),
    );
    await eventually(async () => (await busy()).length === 0);
    await eventually(async () => String(await backends()) === String(before));
    assert.deepEqual(await items(), []);
  });

  sqlTest("a statement that waits for a connection to open is withdrawn, and the pool keeps that", async (connect) => {
    const sql = connect();
    await stopped((control) => (control.reschedule(0), sql`INSERT INTO items VALUES (1)`), never);
    await sql`INSERT INTO items VALUES (2)`;
    assert.deepEqual(await items(), [2]);
  });

  sqlTest(
    "a wait in reserve() ends, and takes no connection",
    async (connect) => {
      const sql = connect();
      const held = await sql.reserve();
      await stopped(
        () => sql.reserve(),
        () => sleep(0.02),
      );
      held.release();
      await sql`SELECT 1`;
    },
    only4,
  );
});

describe("whose scope", () => {
  sqlTest("a query belongs to whoever starts it, not to whoever made it", async (connect) => {
    const sql = connect();
    let made;
    await expire(
      () => ((made = sql`SELECT 1 AS n`), sleep(60)),
      () => sleep(0),
    );
    assert.equal((await made)[0].n, 1);
    const query = detached(() => [slowInsert(sql)])[0];
    await stopped(() => query);
  });

  sqlTest("callbacks run in their caller's scope, and the connection's in none", async (connect) => {
    const seen = [];
    const note = () => void seen.push(currentTask());
    for (const open of [(sql) => sql`SELECT 1`, (sql) => sql.begin(() => {})]) {
      const sql = connect({ onnotice: note });
      await createTask(async () => void (await open(sql)));
      await sql`DO $$ BEGIN RAISE NOTICE 'hello'; END $$`;
      assert.ok(seen.pop() == null);
      await sql`SELECT 1`.forEach(note);
      await sql`SELECT generate_series(1, 2)`.cursor(note);
      await sql.begin((tx) => (note(), tx.savepoint(note)));
      assert.deepEqual(
        seen.splice(0).map((task) => task === currentTask()),
        Array(5).fill(true),
      );
    }
  });

  sqlTest("a listener outlives the scope that added it", async (connect) => {
    const sql = connect();
    const heard = [];
    await expire(async (control) => {
      await expireNow(control);
      await sql.listen("news", (text) => heard.push(text));
    }, never);
    await sql.notify("news", "hello");
    await until(() => heard.length > 0);
    assert.deepEqual(heard, ["hello"]);
  });

  sqlTest("uncancellable is left alone", async (connect) => {
    const sql = connect();
    await expire(() => uncancellable(async () => void (await sql`INSERT INTO items SELECT 1 FROM pg_sleep(0.3)`)));
    assert.deepEqual(await items(), [1]);
  });

  sqlTest("with nothing cancelled, results and errors are the package's own", async (connect) => {
    const sql = connect();
    async function outcomes() {
      const results = [];
      const calls = [
        () => sql`SELECT ${1}::int AS n, ${sql`${"a"}::text`} AS t`,
        () => sql.unsafe("SELECT $1::int", [2]).values(),
        () => sql`SELECT 1 / ${0}`,
        () => sql`SELECT ${undefined}`,
        () => sql`SET statement_timeout = 20`.then(() => sql`SELECT pg_sleep(60)`).finally(() => sql`RESET ALL`),
        () => sql.begin((tx) => [tx`SELECT 1 AS a`, tx`SELECT ${2}::int AS b`]),
      ];
      for (const call of calls)
        results.push(await call().then(JSON.stringify, (error) => [error.name, error.code, error.message]));
      return results;
    }
    assert.deepEqual(await timeout(60, outcomes), await detached(outcomes));
  });
});

describe("after the deadline", () => {
  sqlTest("the first statement and its repeats are refused, and others are cleanup", async (connect) => {
    const sql = connect();
    const insert = (id) =>
      sql`INSERT INTO items VALUES (${id})`.then(
        () => "done",
        (error) => error.name,
      );
    const outcomes = [];
    await expire(async (control) => {
      await expireNow(control);
      for (const id of [1, 1, 2]) outcomes.push(await insert(id));
    }, never);
    assert.deepEqual([outcomes, await items()], [["AbortError", "AbortError", "done"], [2]]);
  });

  sqlTest("a loop that retries at once lets the event loop turn", async (connect) => {
    const sql = connect();
    for (const call of [() => sql`SELECT 1`, () => sql.begin((tx) => tx`SELECT 1`)]) {
      await expire(async (control) => {
        await expireNow(control);
        let turned = false;
        setImmediate(() => (turned = true));
        await thrownBy(call());
        assert.ok(turned);
      }, never);
    }
  });

  sqlTest("cleanup is stopped when the grace ends", async (connect) => {
    const sql = connect();
    const body = () => sleep(60).finally(() => slowInsert(sql));
    await assert.rejects(timeout(0.01, body, { grace: 0.1 }), { name: "TimeoutError" });
    assert.deepEqual(await items(), []);
  });

  sqlTest("a stopped statement that nobody awaits is no unhandled rejection", async (connect) => {
    const sql = connect();
    await expire(() => (slowInsert(sql).execute(), slowInsert(sql).execute(), sleep(60)));
    await sql`SELECT 1`;
    assert.deepEqual(await items(), []);
  });
});

describe("transactions", () => {
  const insert = (sql, id) => sql`INSERT INTO items VALUES (${id})`;
  async function byHand(sql, work) {
    await sql`BEGIN`;
    try {
      await work(sql);
      await sql`COMMIT`;
    } catch (error) {
      await sql`ROLLBACK`;
      throw error;
    }
  }
  const ways = {
    begin: (sql, work) => sql.begin(work),
    savepoint: (sql, work) => sql.begin((tx) => tx.savepoint(work)),
    "max: 1": byHand,
    async reserve(sql, work) {
      const reserved = await sql.reserve();
      await byHand(reserved, work).finally(reserved.release);
    },
  };
  const bodies = {
    stopped: (tx) => slowInsert(tx),
    swallowed: (tx) => slowInsert(tx).catch(() => {}),
    "several at once": (tx) => Promise.allSettled([slowInsert(tx), insert(tx, 2), insert(tx, 3)]),
    refused: (tx, control) => expireNow(control).then(() => insert(tx, 2).catch(() => {})),
    "refused file": (tx, control) => expireNow(control).then(() => tx.file(file).catch(() => {})),
    "refused at its COMMIT": (_tx, control) => expireNow(control),
    async "rolled back to a savepoint"(tx) {
      await tx`SAVEPOINT a`;
      await slowInsert(tx).catch(() => tx`ROLLBACK TO a`);
    },
  };
  for (const [way, transact] of Object.entries(ways)) {
    sqlTest(`${way}: none commits after a cancellation, and the next does`, async (connect) => {
      const sql = connect();
      const before = await backendOf(sql);
      for (const [name, body] of Object.entries(bodies)) {
        if (!stopsRunning(way) && !name.startsWith("refused")) continue;
        let outcome;
        await expire(
          async (control) => {
            const work = async (tx) => void (await insert(tx, 1), await body(tx, control));
            outcome = await transact(sql, work).then(
              () => "committed",
              () => "failed",
            );
          },
          name.startsWith("refused") ? never : blocked,
        );
        assert.deepEqual([name, outcome, await items(), await backendOf(sql)], [name, "failed", [], before]);
      }
      await transact(sql, (tx) => insert(tx, 5));
      assert.deepEqual(await items(), [5]);
    });
  }

  for (const way of ["max: 1", "reserve"]) {
    sqlTest(`${way}: the COMMIT of a caller that was not cancelled fails loudly`, async (connect) => {
      const sql = connect();
      const refused = (tx) => stopped((control) => expireNow(control).then(() => insert(tx, 2)), never);
      for (const cancelOne of stopsRunning(way) ? [(tx) => stopped(() => slowInsert(tx)), refused] : [refused]) {
        const work = async (tx) => {
          await insert(tx, 1);
          await tx`SAVEPOINT a`;
          await cancelOne(tx);
          await tx`ROLLBACK TO a`;
        };
        await assert.rejects(
          neighbour(() => ways[way](sql, work)),
          rolledBack,
        );
      }
      assert.deepEqual(await items(), []);
    });

    sqlTest(`${way}: a COMMIT that already waits behind a withdrawn statement fails`, async (connect) => {
      const pool = connect();
      const sql = way === "reserve" ? await pool.reserve() : pool;
      await ask("SELECT pg_advisory_lock(1)");
      await sql`BEGIN`;
      await insert(sql, 1);
      const slow = sql`SELECT pg_advisory_xact_lock(1)`.execute();
      let commit;
      await stopped(
        () => insert(sql, 2),
        async () => {
          await blocked();
          commit = neighbour(() => sql`COMMIT`.catch((error) => error.code));
          await sleep(0.01);
        },
      );
      await ask("SELECT pg_advisory_unlock(1)");
      await slow;
      assert.equal(await commit, rolledBack.code);
      await sql`ROLLBACK`;
      sql.release?.();
      assert.deepEqual(await items(), []);
    });
  }

  sqlTest("a reserved connection that is released without a ROLLBACK harms nobody", async (connect) => {
    const sql = connect();
    let next;
    await stopped(async (control) => {
      const reserved = await sql.reserve();
      await reserved`BEGIN`;
      next = neighbour(async () => {
        const own = await sql.reserve();
        await insert(own, 2);
        await insert(own, 3).finally(own.release);
      });
      await expireNow(control);
      await insert(reserved, 1).finally(reserved.release);
    }, never);
    await next;
    await insert(sql, 4);
    assert.deepEqual(await items(), [2, 3, 4]);
  });

  sqlTest(
    "in version 3, a running statement of a reserved connection finishes",
    async (connect) => {
      const reserved = await connect().reserve();
      let result;
      await expire(async () => (result = await reserved`INSERT INTO items SELECT 1 FROM pg_sleep(0.3)`));
      reserved.release();
      assert.deepEqual([result.count, await items()], [1, [1]]);
    },
    { skip: isVersion4 && "version 4 stops it" },
  );

  sqlTest("a COMMIT is not interrupted, and its caller learns that it committed", async (connect) => {
    const sql = connect();
    await ask(`CREATE TABLE slow (id int);
      CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.3); RETURN NULL; END';
      CREATE CONSTRAINT TRIGGER nap AFTER INSERT ON slow INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION nap()`).catch(
      () => {},
    );
    let outcome;
    await expire(
      async () => (outcome = await sql.begin((tx) => tx`INSERT INTO slow VALUES (1)`.then(() => "committed"))),
    );
    assert.deepEqual([outcome, await ask("SELECT id FROM slow")], ["committed", [1]]);
  });

  sqlTest("a transaction that was to be prepared is rolled back", async (connect) => {
    const sql = connect();
    await stopped(
      (control) => sql.begin(async (tx) => (await insert(tx, 1), tx.prepare("one"), expireNow(control))),
      never,
    );
    assert.deepEqual([await ask("SELECT gid FROM pg_prepared_xacts"), await items()], [[], []]);
  });

  sqlTest("through Drizzle", async (connect) => {
    const sql = connect();
    const db = drizzle(sql);
    const before = await backendOf(sql);
    const slow = (on) => on.execute(raw`INSERT INTO items SELECT ${1}::int FROM pg_sleep(60)`);
    const inTransaction = (work) => () =>
      db.transaction(async (tx) => void (await tx.execute(raw`INSERT INTO items VALUES (1)`), await work(tx)));
    await expire(async () => await slow(db));
    await expire(inTransaction(slow));
    await expire(inTransaction((tx) => slow(tx).catch(() => {})));
    await expire(inTransaction((tx) => tx.transaction(slow).catch(() => {})));
    assert.deepEqual([await items(), await busy(), await backendOf(sql)], [[], [], before]);
  });
});

describe("session locks", () => {
  sqlTest("an unlock is never refused", async (connect) => {
    const sql = connect();
    await expire(async (control) => {
      await sql`SELECT pg_advisory_lock(${1})`;
      await expireNow(control);
      await sql`SELECT ${sql`pg_advisory_unlock(${1})`}`;
    }, never);
    assert.deepEqual(await locks(), []);
  });

  sqlTest("one that a stopped statement took goes with its connection", async (connect) => {
    const sql = connect();
    await stopped(() => sql`SELECT pg_advisory_lock(1), pg_sleep(60)`);
    await eventually(async () => (await locks()).length === 0);
    await sql`SELECT 1`;
  });

  sqlTest(
    "a wait for one is stopped, and a holder keeps those that it has",
    async (connect) => {
      const sql = connect({ max: 2 });
      await ask("SELECT pg_advisory_lock(1)");
      const reserved = await sql.reserve();
      await reserved`SELECT pg_advisory_lock(2)`;
      await stopped(() => reserved`SELECT pg_advisory_lock(1)`);
      assert.equal((await reserved`SELECT pg_advisory_unlock(2) AS held`)[0].held, true);
      reserved.release();
      await ask("SELECT pg_advisory_unlock(1)");
    },
    only4,
  );

  sqlTest("on a pool's only connection, a wait is not stopped if that could free another caller's", async (connect) => {
    const sql = connect();
    await ask("SELECT pg_advisory_lock(1)");
    await neighbour(() => sql`SELECT pg_advisory_lock(2)`);
    await expire(
      async () => await sql`SELECT pg_advisory_lock(1)`,
      async () => {
        await blocked();
        void neighbour(() => sleep(0.1).then(() => ask("SELECT pg_advisory_unlock(1)")));
      },
    );
    assert.deepEqual(await locks(), [1, 2]);
    await sql`SELECT pg_advisory_unlock_all()`;
  });
});

describe("cursors and COPY end, and give their connection back", () => {
  const numbers = (sql) => sql`SELECT generate_series(1, ${100}::int) AS n`;
  const places = { "in the pool": (sql, work) => work(sql), "in a transaction": (sql, work) => sql.begin(work) };
  const discard = () => new Writable({ write: (_chunk, _encoding, done) => done() });
  const shapes = {
    async "an iterator between fetches"(sql, control) {
      for await (const [{ n }] of numbers(sql).cursor()) if (n === 3) await expireNow(control);
    },
    "a callback between fetches": (sql, control) => numbers(sql).cursor(([{ n }]) => n === 3 && expireNow(control)),
    async "an iterator in a fetch"(sql) {
      for await (const rows of sql`SELECT pg_sleep(n / 3 * 60) FROM generate_series(1, 5) n`.cursor())
        assert.equal(rows.length, 1);
    },
    async "COPY TO that is running"(sql) {
      const text = "COPY (SELECT n, pg_sleep(n / 9000 * 60) FROM generate_series(1, 9000) n) TO STDOUT";
      await pipeline(await sql.unsafe(text).readable(), discard());
    },
    async "COPY TO that is not being read"(sql, control) {
      const rows = await sql`COPY (SELECT repeat('x', 20000), generate_series(1, 1e9::int)) TO STDOUT`.readable();
      const stuck = new Writable({ write: () => void setTimeout(() => control.reschedule(0), 30) });
      await pipeline(rows, stuck);
    },
    async "COPY FROM that waits for data"(sql, control) {
      const source = new Readable({ read() {} });
      const target = await sql`COPY items FROM STDIN`.writable();
      source.push("1\n");
      setTimeout(() => control.reschedule(0), 20);
      await pipeline(source, target);
    },
    async "COPY FROM that has all its data"(sql) {
      await pipeline(
        Readable.from(["1\n"]),
        await sql`COPY items FROM STDIN WHERE pg_sleep(60) IS NOT NULL`.writable(),
      );
    },
  };
  for (const [name, call] of Object.entries(shapes)) {
    sqlTest(name, async (connect) => {
      const sql = connect();
      const before = await backendOf(sql);
      for (const within of Object.values(places)) {
        await stopped((control) => within(sql, (on) => call(on, control)), call.length === 2 ? never : blocked);
        assert.deepEqual([await backendOf(sql), await items()], [before, []]);
      }
    });
  }

  sqlTest("an iterator that is never asked again, and a stream that nobody listens to", async (connect) => {
    const sql = connect();
    const starts = [
      () => numbers(sql).cursor()[Symbol.asyncIterator]().next(),
      () => sql`COPY items FROM STDIN`.writable(),
    ];
    for (const start of starts) {
      const started = deferred();
      await expire(
        async () => (started.resolve(await start()), await sleep(60)),
        () => started.promise,
      );
      await eventually(async () => (await busy()).length === 0);
      await sql`SELECT 1`;
    }
  });

  sqlTest("a callback that throws the cancellation leaves no gap in the next caller's rows", async (connect) => {
    const sql = connect();
    const started = deferred();
    await expire(
      () => numbers(sql).cursor(5, () => (started.resolve(), sleep(60))),
      () => started.promise,
    );
    assert.deepEqual([...(await sql`SELECT 1 AS n`)], [{ n: 1 }]);
  });

  sqlTest("a cursor that has changed rows gives them all", async (connect) => {
    const sql = connect();
    const seen = [];
    await expire(async (control) => {
      for await (const [{ id }] of sql`INSERT INTO items VALUES (1), (2), (3) RETURNING id`.cursor()) {
        if (seen.push(id) === 1) await expireNow(control);
      }
    }, never);
    assert.deepEqual(
      [seen, await items()],
      [
        [1, 2, 3],
        [1, 2, 3],
      ],
    );
  });
});
