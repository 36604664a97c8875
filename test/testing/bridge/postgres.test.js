import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { after, before, beforeEach, describe } from "node:test";
import { DeadlockError, explore, simulate } from "asyncio-ts/testing";
import knex from "knex";
import pg from "pg";
import copy from "pg-copy-streams";
import Cursor from "pg-cursor";
import postgres from "postgres";
import { outerTest, PASSWORD, startBridgedPostgres } from "../../support/bridge.js";
import { fightOverRows, RESET } from "../../support/bridge-programs.js";
import { simTest, thrownBy } from "../../support/harness.js";
import { delay } from "../../support/intercept.js";
import { needsPostgres } from "../../support/postgres.js";
import { script, start } from "../../support/programs.js";

const SEEDS = Number(process.env.BRIDGE_SEEDS ?? 6);
const ADD = "UPDATE accounts SET balance = balance + $1 WHERE id = $2";

describe("a bridge to PostgreSQL", needsPostgres, () => {
  let db;
  const warnings = [];
  const reset = () => db.own.query("DELETE FROM accounts; INSERT INTO accounts VALUES (1, 0), (2, 0)");
  const balances = async (client) =>
    (await client.query("SELECT balance FROM accounts ORDER BY id")).rows.map(({ balance }) => balance);
  const sessionsLeft = async () =>
    (await db.admin.query("SELECT FROM pg_stat_activity WHERE usename = 'app' AND pid <> $1", [db.own.processID]))
      .rowCount;

  before(async () => {
    db = await startBridgedPostgres();
    await db.own.query("CREATE TABLE accounts (id int PRIMARY KEY, balance int)");
    process.on("warning", ({ code, message }) => warnings.push(`${code} ${message}`));
  });
  beforeEach(() => ((warnings.length = 0), reset()));
  after(() => db?.stop());

  async function open(options) {
    const client = new pg.Client(options).on("error", () => {});
    await client.connect();
    return client;
  }

  async function clients(network, count, more) {
    const options = { ...db.bridge(network), ...more };
    const all = [];
    while (all.length < count) all.push(await open(options));
    return all;
  }

  const outcome = (query) =>
    query.then(
      () => "ok",
      ({ code }) => code,
    );

  function it(name, body, options) {
    const checked = async (simulation) => {
      await body(simulation);
      assert.deepEqual(warnings, []);
    };
    simTest(name, checked, { intercept: true, seed: 1, ...options });
  }

  it("logs in by SCRAM and MD5, and passes a refusal on", async ({ network }) => {
    const options = db.bridge(network);
    for (const user of ["app", "old"]) {
      const client = await open({ ...options, user });
      assert.deepEqual((await client.query("SELECT current_user AS name")).rows, [{ name: user }]);
      assert.equal((await thrownBy(open({ ...options, user, password: "wrong" }))).code, "28P01");
    }
    assert.match((await thrownBy(postgres({ ...options, password: "" })`SELECT 1`)).message, /password/);
    assert.equal((await thrownBy(open({ ...options, database: "none" }))).code, "3D000");
    assert.match((await thrownBy(open({ ...options, ssl: true }))).message, /does not support SSL/);
    assert.equal((await postgres({ ...options, ssl: "prefer" })`SELECT 1 AS one`)[0].one, 1);
  });

  it(
    "takes no virtual time but the network's",
    async ({ network }) => {
      const [client] = await clients(network, 1);
      const began = Date.now();
      await client.query("SELECT pg_sleep(0.2)");
      assert.equal(Date.now() - began, 20);
    },
    { seed: undefined, network: { latency: "10ms" } },
  );

  it("runs pipelines, cursors and large values, and goes on after errors in each", async ({ network }) => {
    const options = db.bridge(network);
    const sql = postgres({ ...options, max: 1 });
    const quotient = (by) =>
      sql`SELECT 6 / ${by}::int AS q`.then(
        ([{ q }]) => q,
        ({ code }) => code,
      );
    for (let round = 0; round < 2; round++) {
      assert.deepEqual(await Promise.all([1, 0, 2, 3].map(quotient)), [6, "22012", 3, 2]);
      assert.equal(await outcome(sql`SELECT nothing FROM accounts WHERE id = ${1}`), "42703");
    }
    const client = await open(options);
    const cursor = client.query(new Cursor("SELECT 6 / (3 - n) AS q FROM generate_series(1, 5) n"));
    assert.deepEqual(await cursor.read(2), [{ q: 3 }, { q: 6 }]);
    assert.equal(await outcome(cursor.read(2)), "22012");
    const large = "x".repeat(1_000_000);
    assert.ok((await client.query("SELECT $1::text AS large", [large])).rows[0].large === large);
    assert.equal((await client.query("SELECT 1; SELECT 2")).length, 2);
    assert.equal((await client.query("")).rowCount, null);
  });

  it("copies in and out, and rolls a failed copy back", async ({ network }) => {
    const options = db.bridge(network);
    const client = await open(options);
    const load = (...lines) => pipeline(Readable.from(lines), client.query(copy.from("COPY accounts FROM STDIN")));
    await load("3\t30\n", "4\t", "40\n");
    assert.equal(await outcome(load("5\t50\n", "1\t0\n")), "23505");
    const sql = postgres(options);
    await pipeline(Readable.from(["6\t60\n"]), await sql`COPY accounts FROM STDIN`.writable());
    await delay(100);
    assert.equal(await text(client.query(copy.to("COPY accounts TO STDOUT"))), "1\t0\n2\t0\n3\t30\n4\t40\n6\t60\n");
  });

  it("delivers a notification at the commit", async ({ network }) => {
    const [listener, sender] = await clients(network, 2);
    const heard = [];
    listener.on("notification", ({ payload }) => heard.push(payload));
    await listener.query("LISTEN news");
    await sender.query("BEGIN; NOTIFY news, 'sold'");
    await delay(60_000);
    assert.deepEqual(heard, []);
    await sender.query("COMMIT");
    await delay(1);
    assert.deepEqual(heard, ["sold"]);
  });

  for (const [kind, take, release] of [
    ["a row", "BEGIN; UPDATE accounts SET balance = 1 WHERE id = 1", "COMMIT"],
    ["an advisory lock", "SELECT pg_advisory_lock(1)", "SELECT pg_advisory_unlock(1)"],
  ]) {
    it(`lets an hour of virtual time pass in a wait for ${kind}`, async ({ network }) => {
      const [holder, waiter] = await clients(network, 2);
      await holder.query(take);
      setTimeout(() => holder.query(release), 3_600_000);
      const began = Date.now();
      await waiter.query(take);
      assert.equal(Math.round((Date.now() - began) / 1000), 3600);
    });
  }

  it("serves the waiters for a row in order, each once, with their transactions intact", async ({ network }) => {
    const [holder, ...waiters] = await clients(network, 5);
    await holder.query("BEGIN; UPDATE accounts SET balance = 9 WHERE id = 1");
    const append = { name: "append", text: "UPDATE accounts SET balance = balance * 10 + $1 WHERE id = 1" };
    const all = waiters.map(async (client, at) => {
      await delay(100 * at);
      if (at % 2 === 0) await client.query(`BEGIN; INSERT INTO accounts VALUES (${at + 3}, ${at})`);
      await client.query({ ...append, values: [at + 1] });
      if (at % 2 === 0) await client.query("COMMIT");
    });
    await delay(1000);
    await holder.query("COMMIT");
    await Promise.all(all);
    assert.deepEqual(await balances(holder), [91234, 0, 0, 2]);
  });

  it("does so for unnamed statements, a cursor and a waiter that is cancelled, too", async ({ network }) => {
    const options = db.bridge(network);
    const [holder, reader, sql] = [await open(options), await open(options), postgres({ ...options, prepare: false })];
    await holder.query("BEGIN; UPDATE accounts SET balance = 9 WHERE id = 1");
    const append = (tx, digit) => tx`UPDATE accounts SET balance = balance * 10 + ${digit} WHERE id = 1`;
    const cancelled = append(sql, 7);
    const all = [
      () => append(sql, 1),
      () => sql.begin((tx) => [append(tx, 2), append(tx, 3)]),
      () => cancelled,
      () => append(sql, 4),
    ].map((query, at) => outcome(delay(100 * at).then(query)));
    await delay(1000);
    await reader.query("BEGIN");
    const cursor = reader.query(new Cursor("SELECT generate_series(1, 3) AS n"));
    assert.deepEqual([await cursor.read(1), await cursor.read(5)], [[{ n: 1 }], [{ n: 2 }, { n: 3 }]]);
    await cancelled.cancel();
    await delay(1000);
    await holder.query("COMMIT");
    assert.deepEqual(await Promise.all(all), ["ok", "ok", "57014", "ok"]);
    assert.deepEqual(await balances(holder), [91234, 0]);
  });

  it("waits for a spin that ends by itself", async ({ network }) => {
    const [client] = await clients(network, 1);
    const query = client.query("SELECT 1");
    for (let turn = 0; turn < 1500; turn++) await new Promise(setImmediate);
    await query;
  });

  it("releases a transaction's locks when a statement fails while another waits", async ({ network }) => {
    const [holder, waiter] = await clients(network, 3); // With fewer, the bridge sets no savepoint.
    await holder.query("BEGIN; UPDATE accounts SET balance = 9 WHERE id = 1");
    const waiting = waiter.query(ADD, [1, 1]);
    await delay(100);
    assert.equal(await outcome(holder.query("SELECT 1 / 0")), "22012");
    await waiting;
    assert.equal(await outcome(holder.query("SELECT 1")), "25P02");
    assert.equal((await holder.query("COMMIT")).command, "ROLLBACK");
    assert.deepEqual(await balances(holder), [1, 0]);
  });

  async function deadlock({ network }) {
    const pair = await clients(network, 2);
    for (const [at, client] of pair.entries())
      await client.query(`BEGIN; UPDATE accounts SET balance = 1 WHERE id = ${at + 1}`);
    return Promise.all(pair.map((client, at) => outcome(client.query(ADD, [1, 2 - at]))));
  }

  outerTest("fails one side of a deadlock, and the seed says which", async () => {
    const play = async () => {
      const all = [];
      for (let seed = 1; seed <= 5; seed++) all.push(String(await simulate(deadlock, { seed, intercept: true })));
      return all;
    };
    const outcomes = await play();
    assert.deepEqual(new Set(outcomes), new Set(["ok,40P01", "40P01,ok"]));
    assert.deepEqual(await play(), outcomes);
    assert.deepEqual(warnings, []);
  });

  it("leaves a cycle that is only a queue's order for the server to undo", async ({ network }) => {
    const [reader, changer, writer] = await clients(network, 3);
    await reader.query("BEGIN; TABLE accounts");
    await writer.query("BEGIN; SELECT pg_advisory_xact_lock(1)");
    const queries = [
      [changer, "BEGIN; LOCK accounts"],
      [writer, "TABLE accounts"],
      [reader, "SELECT pg_advisory_xact_lock(1)"],
    ].map(async ([client, sql], at) => {
      await delay(100 * at);
      return [await outcome(client.query(sql)), await client.query("COMMIT")][0];
    });
    assert.deepEqual(await Promise.all(queries), ["ok", "ok", "ok"]);
  });

  it("gives a serialization failure", async ({ network }) => {
    const pair = await clients(network, 2);
    for (const client of pair) await client.query("BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE accounts");
    for (const [at, client] of pair.entries()) await client.query(ADD, [1, at + 1]);
    assert.deepEqual([await outcome(pair[0].query("COMMIT")), await outcome(pair[1].query("COMMIT"))], ["ok", "40001"]);
  });

  it("ends a wait at lock_timeout and statement_timeout, in virtual time", async ({ network }) => {
    const options = db.bridge(network);
    const [holder, first, second] = [
      await open(options),
      await open(options),
      await open({ ...options, statement_timeout: 90_000 }),
    ];
    await holder.query("BEGIN; UPDATE accounts SET balance = 1");
    await first.query("BEGIN; SET LOCAL lock_timeout = '2min'");
    const began = Date.now();
    const wait = async (client) => [await outcome(client.query(ADD, [1, 1])), Math.round((Date.now() - began) / 1000)];
    const waits = [wait(first), delay(100).then(() => wait(second))];
    assert.deepEqual(await Promise.all(waits), [
      ["55P03", 120],
      ["57014", 90],
    ]);
  });

  it("lets Knex cancel a statement through another session, and one session end another", async ({ network }) => {
    const options = db.bridge(network);
    const [holder, waiter] = [await open(options), await open(options)];
    await holder.query("BEGIN; UPDATE accounts SET balance = 1");
    const waiting = waiter.query(ADD, [1, 1]);
    const update = knex({ client: "pg", connection: options })("accounts").update({ balance: 5 });
    assert.equal((await thrownBy(update.timeout(5000, { cancel: true }))).name, "KnexTimeoutError");
    const ended = once(holder, "error");
    await (await open(options)).query("SELECT pg_terminate_backend($1)", [holder.processID]);
    assert.equal((await ended)[0].code, "57P01");
    await waiting;
    assert.deepEqual(await balances(waiter), [1, 0]);
  });

  for (const [fault, cause] of [
    ["a reset", (network) => network.reset("shop", "db")],
    ["a crash of the client", (network) => network.host("shop").crash()],
  ]) {
    it(`rolls back at ${fault}, and never runs the statement that waited`, async ({ network }) => {
      const options = db.bridge(network);
      const [holder, other] = [await open(options), await open(options)];
      const lost = await network.host("shop").createTask(() => Promise.all([open(options), open(options)]));
      await holder.query("BEGIN; UPDATE accounts SET balance = 1 WHERE id = 1");
      await lost[0].query("BEGIN; UPDATE accounts SET balance = 50 WHERE id = 2");
      outcome(lost[1].query(ADD, [70, 1]));
      await delay(100);
      cause(network);
      await delay(2);
      await other.query("SELECT FROM accounts WHERE id = 2 FOR UPDATE NOWAIT");
      await holder.query("COMMIT");
      assert.deepEqual(await balances(other), [1, 0]);
    });
  }

  it("keeps a lock across a partition, and what was committed across a restart", async ({ network }) => {
    const options = db.bridge(network);
    const [near, far] = [await open(options), await network.host("far").createTask(() => open(options))];
    await far.query("BEGIN; UPDATE accounts SET balance = 1 WHERE id = 1");
    network.partition("far", "db");
    const commit = far.query("COMMIT");
    await delay(60_000);
    assert.equal(await outcome(near.query("SELECT FROM accounts FOR UPDATE NOWAIT")), "55P03");
    network.heal();
    await commit;
    await near.query("BEGIN; UPDATE accounts SET balance = 2");
    network.host("db").crash();
    assert.equal((await thrownBy(open(options))).code, "ECONNREFUSED");
    network.host("db").restart();
    assert.deepEqual(await balances(await open(options)), [1, 0]);
  });

  outerTest("leaves no session behind, and lets no waiting statement through, when a run is stuck", async () => {
    const stuck = async ({ network }) => {
      const [holder, middle, last] = await clients(network, 3);
      await holder.query("BEGIN; UPDATE accounts SET balance = 1 WHERE id = 1");
      await middle.query("CREATE TEMP TABLE scratch (); BEGIN; UPDATE accounts SET balance = 1 WHERE id = 2");
      await Promise.all([middle.query(ADD, [1, 1]), last.query(ADD, [1, 2])]);
    };
    const error = await thrownBy(simulate(stuck, { intercept: true }));
    assert.ok(error instanceof DeadlockError, error);
    assert.equal(await sessionsLeft(), 0);
    assert.deepEqual(await balances(db.own), [0, 0]);
    assert.equal((await db.own.query("SELECT FROM pg_class WHERE relname = 'scratch'")).rowCount, 0);
  });

  it("understands a request that is cut at any point", async ({ network }) => {
    const { host, port } = db.bridge(network);
    const frame = (type, body) => {
      const length = Buffer.alloc(4);
      length.writeInt32BE(Buffer.byteLength(body) + 4);
      return Buffer.concat([Buffer.from(type), length, Buffer.from(body)]);
    };
    const bytes = Buffer.concat([
      frame("", "\0\x03\0\0user\0app\0database\0postgres\0\0"),
      frame("p", `${PASSWORD}\0`),
      ...["SELECT nothing", "SELECT 'ext' || 'ended'"].flatMap((sql) => [
        frame("P", `\0${sql}\0\0\0`),
        frame("B", "\0\0\0\0\0\0\0\0"),
        frame("E", "\0\0\0\0\0"),
        frame("Q", "SELECT 'sim' || 'ple'\0"),
        frame("S", ""),
      ]),
      frame("X", ""),
    ]);
    const answerTo = async (pieces) => {
      const socket = connect(port, host);
      const answer = socket.toArray();
      for (const piece of pieces) await delay(20, socket.write(piece));
      return Buffer.concat(await answer)
        .toString("latin1")
        .replace(/K\0\0\0\f.{8}/s, "");
    };
    const whole = await answerTo([bytes]);
    assert.deepEqual(
      whole
        .match(/42703|extended|simple|Z\0\0\0.I/g)
        .map((each) => each[0])
        .join(""),
      "Z4ZesZZ",
    );
    assert.equal(await answerTo([...bytes].map((byte) => Buffer.of(byte))), whole);
  });

  outerTest("replays each seed of a fight over two rows, and loses or doubles no update", async () => {
    const play = async (seed) => (await db.own.query(RESET), fightOverRows(seed, db.bridge));
    const logs = [];
    for (let seed = 1; seed <= SEEDS; seed++) {
      const first = await play(seed);
      assert.deepEqual(await play(seed), first, `seed ${seed}`);
      const { log, committed, unsure, stored } = first;
      assert.equal(new Set(stored).size, stored.length);
      assert.deepEqual(
        committed.filter((mark) => !stored.includes(mark)),
        [],
        `seed ${seed}`,
      );
      assert.deepEqual(
        stored.filter((mark) => !unsure.includes(mark)),
        [],
        `seed ${seed}`,
      );
      logs.push(log.join("\n"));
    }
    assert.equal(new Set(logs).size, SEEDS);
    for (const event of ["40P01", "40001", "heard", "cut off"]) assert.ok(logs.join().includes(event), event);
    assert.deepEqual(warnings, []);
  });

  outerTest("reports statements and lock waits, with no password and no control character", async () => {
    const [seeds, began] = [[], Date.now()];
    const work = async ({ network }) => {
      const options = db.bridge(network);
      const [holder, waiter] = [await open(options), await network.host("shop").createTask(() => open(options))];
      await holder.query("BEGIN; UPDATE accounts SET balance = 1");
      const waiting = waiter.query(ADD, [5, 1]);
      await delay(100);
      await holder.query("SELECT $1::text, $2::text, '\x1b[2J'", [`${"x".repeat(50)}${PASSWORD}`, null]);
      await holder.query("SELECT $1::text AS password", ["hunter2"]);
      await outcome(holder.query("ALTER ROLE nobody PASSWORD 'hunter2' 'hunter2'"));
      await waiting;
      throw new Error("look");
    };
    const beforeEach = (seed) => (seeds.push([seed, Date.now() >= began]), reset());
    const { message } = await thrownBy(explore(work, { intercept: true, firstSeed: 4, beforeEach }));
    assert.deepEqual(
      message
        .replace(/^ +[\d.]+ {2}/gm, "")
        .split("\n")
        .slice(4),
      [
        "main#1 ran BEGIN; UPDATE accounts SET balance = 1",
        `shop#1 ran ${ADD} with '5', '1'`,
        "shop#1 waits for a lock of main#1",
        `main#1 ran SELECT $1::text, $2::text, '\\u001b[2J' with '${"x".repeat(50)}***', NULL`,
        "main#1 ran SELECT $1::text AS password",
        "main#1 ran ALTER ROLE nobody PASSWORD ***",
        "main#1 got error 42601",
        "shop#1 got the lock",
        "Failed in run 1 of 100. Replay it with simulate(work, { seed: 4, intercept: true }), after beforeEach.",
      ],
    );
    assert.deepEqual(seeds, [
      [4, true],
      [4, true],
    ]);
  });

  outerTest("says when a failing seed does not replay, and names the first reply that differed", async () => {
    const failureOf = async (check, beforeEach) => {
      const work = async ({ network }) => check((await clients(network, 1))[0]);
      return (await thrownBy(explore(work, { intercept: true, beforeEach }))).message;
    };
    assert.match(
      await failureOf(async (client) =>
        assert.ok((await client.query(`${ADD} RETURNING balance`, [1, 1])).rows[0].balance > 1),
      ),
      /does not replay: a second run passed\.\nThe first reply that differed .* main#1's UPDATE accounts .*\n +first run: +\('1'\) UPDATE 1\n +second run: \('2'\) UPDATE 1\n/,
    );
    assert.match(
      await failureOf((client) => client.query("SELECT now()").then(() => assert.fail("always")), reset),
      /does not replay exactly.*\nThe first reply that differed .* SELECT now\(\)\n/,
    );
    await db.own.query("CREATE VIEW users AS SELECT 'hunter2' || random() AS password_hash");
    const hidden = await failureOf((client) => client.query("TABLE users").then(() => assert.fail("always")));
    assert.match(hidden, /TABLE users\n +in a part that is not shown/);
    assert.doesNotMatch(hidden, /hunter2/);
    let runs = 0;
    assert.match(
      await failureOf((client) => client.query("SELECT 1").then(() => assert.ok(runs++))),
      /passed\. No reply differed/,
    );
  });

  outerTest("warns where the server chose between waiters, or its own clock ended a statement", async () => {
    const work = async ({ network }) => {
      const [holder, ...waiters] = await clients(network, 3);
      await holder.query("BEGIN; UPDATE accounts SET balance = 1");
      const waiting = waiters.map((client) => client.query("BEGIN; UPDATE accounts SET balance = 2; COMMIT"));
      await delay(100);
      await holder.query("COMMIT");
      await Promise.all(waiting);
      assert.equal(await outcome(holder.query("SET statement_timeout = 50; SELECT pg_sleep(5)")), "57014");
    };
    await simulate(work, { intercept: true });
    assert.match(warnings.join("\n"), /^ASYNCIO_MAY_NOT_REPLAY .* main#2 and main#3 waited for the same session/m);
    assert.match(warnings.join("\n"), /^ASYNCIO_MAY_NOT_REPLAY .* own clock.* main#1 error 57014/m);
  });

  outerTest(
    "never runs twice a function that takes a session's lock, and warns of a spin and of a handler",
    async () => {
      await db.own.query(`
      CREATE FUNCTION touch(which int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_advisory_lock(which);
        UPDATE accounts SET balance = which WHERE id = 1;
      END $$`);
      const work = async ({ network }) => {
        const [holder, first, second] = await clients(network, 3);
        await holder.query("BEGIN; UPDATE accounts SET balance = 1");
        await first.query("SET lock_timeout = '1min'");
        const waits = [first, second].map((client, at) => outcome(client.query("SELECT touch($1)", [at])));
        await waits[0];
        let done = false;
        holder.query("COMMIT").then(() => (done = true));
        while (!done) await new Promise(setImmediate);
        const unlock = async () => (await second.query("SELECT pg_advisory_unlock(1) AS held")).rows[0].held;
        return [await Promise.all(waits), await unlock(), await unlock()];
      };
      assert.deepEqual(await simulate(work, { intercept: true }), [["55P03", "ok"], true, false]);
      assert.match(warnings.join("\n"), /^ASYNCIO_BRIDGE_DIFFERS .* 55P03 in PL.*\nASYNCIO_MAY_NOT_REPLAY .* spins/);
    },
  );

  outerTest("stops the statements of pg, postgres.js, Drizzle and Knex at a deadline, under auto", async () => {
    const { code, stdout, stderr } = await script(
      `import { simulate } from "asyncio-ts/testing";
       import { sql as raw } from "drizzle-orm";
       import { drizzle } from "drizzle-orm/node-postgres";
       import knex from "knex";
       import pg from "pg";
       import postgres from "postgres";
       const UPDATE = "UPDATE accounts SET balance = 7 WHERE id = 1";
       async function work({ network }) {
         network.host("db").bridge({ port: 5432, to: ${JSON.stringify(db.to)}, protocol: "postgres" });
         const options = { host: "db", user: "app", password: ${JSON.stringify(PASSWORD)}, database: "postgres" };
         const [pool, sql, builder] = [new pg.Pool(options), postgres(options), knex({ client: "pg", connection: options })];
         const holder = await pool.connect();
         await holder.query("BEGIN; SELECT FROM accounts FOR UPDATE");
         const log = await aio.gather([
           () => pool.query(UPDATE),
           () => sql.unsafe(UPDATE),
           () => drizzle(pool).transaction((tx) => tx.execute(raw.raw(UPDATE))),
           () => builder.transaction((tx) => tx.raw(UPDATE)),
         ].map((call) => async () => {
           try {
             await aio.timeout("30s", async () => await call());
           } catch (error) {
             return [error.name, aio.getRunningLoop().time()];
           }
         }));
         await holder.query("COMMIT");
         await aio.sleep(1);
         return JSON.stringify([log, (await pool.query("SELECT sum(balance) FROM accounts")).rows[0].sum]);
       }
       for (const seed of [1, 2, 1]) console.log(await simulate(work, { seed, intercept: true }));`,
      { flags: ["--import", "asyncio-ts/auto"] },
    ).ended;
    assert.deepEqual([code, stderr], [0, ""]);
    const lines = stdout.trim().split("\n");
    assert.equal(lines[2], lines[0]);
    for (const [log, sum] of lines.map((line) => JSON.parse(line))) {
      assert.deepEqual(
        [log.map(([name, time]) => [name, Math.round(time)]), sum],
        [Array(4).fill(["TimeoutError", 30]), "0"],
      );
    }
  });

  outerTest("finds the three bugs of the examples, and passes their fixes", async () => {
    const args = ["--import", "tsx", "examples/bugs/find-in-postgres.ts", "5"];
    const { code, stdout, stderr } = await start(process.execPath, args, { env: { DATABASE_URL: db.url } }).ended;
    assert.deepEqual([code, stderr], [0, ""]);
    assert.match(stdout, /left a balance of[^]*given to 2 guests[^]*charged 2 times[^]*reset the connections/);
    assert.equal(stdout.match(/Once it is fixed, 5 runs pass/g).length, 3);
    assert.doesNotMatch(stdout, /not replay|horse/);
  });
});
