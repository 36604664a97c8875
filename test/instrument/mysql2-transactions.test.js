import assert from "node:assert/strict";
import { detached, sleep, timeout } from "asyncio-ts";
import { thrownBy } from "../support/harness.js";
import { admin, assertAborted, eventually, expired, expiring, hasLockedRows, ids } from "../support/mysql2.js";
import { lockHolder, mysqlTests, running, SLOW, stopped, valueOf } from "../support/mysql2.js";

const it = mysqlTests();
const CANCELLED = { code: "ERR_TRANSACTION_CANCELLED", message: /a statement in it did not complete/ };
const insert = (client, id) => client.query("INSERT INTO items VALUES (?, '')", [id]);
const idOf = (client) => valueOf(client, "SELECT CONNECTION_ID()");
const isAsleep = async () => (await admin("SHOW PROCESSLIST")).some(({ State }) => State === "User sleep");
const isInTransaction = async (client) => ((await client.query("DO 0"))[0].serverStatus & 1) === 1;

/** Leaves `connection` in a transaction that has inserted a row, and then had a statement stopped. */
async function spoil(connection, begin = "BEGIN") {
  await detached(async () => (await connection.query(begin), await insert(connection, 1)));
  assertAborted(await stopped(() => connection.query(SLOW)));
}

for (const begin of ["BEGIN", "SET autocommit = 0"]) {
  it(`after ${begin}, a transaction with a stopped statement cannot commit, whoever asks`, async ({ connect }) => {
    const connection = await connect();
    const commits = [
      () => connection.commit(),
      () => connection.execute("/* trace='1' */ commit work"),
      () => detached(() => connection.query("COMMIT")),
      () => detached(async () => (await connection.prepare("COMMIT")).execute()),
    ];
    for (const commit of commits) {
      await spoil(connection, begin);
      await insert(connection, 2);
      await assert.rejects(commit(), CANCELLED);
      assert.deepEqual([await ids(), await isInTransaction(connection)], [[], false]);
    }
    await insert(connection, 3);
    await connection.commit();
    assert.deepEqual(await ids(), [3]);
  });
}

it("a refused statement spoils its transaction too, even as the first without autocommit", async ({ connect }) => {
  const connection = await connect();
  for (const begin of ["START TRANSACTION", "SET autocommit = 0"]) {
    await connection.query(begin);
    await expired(async () => {
      assertAborted(await thrownBy(insert(connection, 1)));
      await insert(connection, 2);
      await assert.rejects(connection.commit(), CANCELLED);
      throw await thrownBy(insert(connection, 1));
    });
    await connection.rollback();
    assert.deepEqual(await ids(), []);
  }
});

it("a statement stopped outside a transaction does not spoil the next one", async ({ connect }) => {
  const connection = await connect();
  await stopped(() => connection.query(SLOW));
  await connection.query("ALTER TABLE items COMMENT ''");
  await connection.beginTransaction();
  await insert(connection, 1);
  await connection.commit();
  assert.deepEqual(await ids(), [1]);
});

it("rolling back to a savepoint works, and does not let it commit", async ({ connect }) => {
  const connection = await connect();
  for (const sql of ["BEGIN", "INSERT INTO items VALUES (1, '')", "SAVEPOINT a"]) await connection.query(sql);
  await stopped(() => connection.query(SLOW));
  await connection.query("ROLLBACK TO SAVEPOINT a");
  await assert.rejects(connection.commit(), CANCELLED);
  assert.deepEqual(await ids(), []);
});

it("no statement commits it implicitly", async ({ connect, defer }) => {
  await admin("CREATE PROCEDURE commits() COMMIT");
  defer(() => admin("DROP PROCEDURE commits"));
  const connection = await connect({ multipleStatements: true });
  const cases = [
    ["BEGIN", "BEGIN", "runs"],
    ["BEGIN", "START TRANSACTION READ ONLY", "runs"],
    ["BEGIN", "CREATE TABLE other (id INT)"],
    ["BEGIN", "/*!40000 ALTER TABLE items DISABLE KEYS */"],
    ["BEGIN", "LOCK TABLES items WRITE"],
    ["BEGIN", "CALL commits()"],
    ["BEGIN", "SELECT 1; COMMIT"],
    ["BEGIN", "INSERT INTO items VALUES (2, ''); BEGIN"],
    ["BEGIN", "COMMIT AND CHAIN"],
    ["SET autocommit = 0", "SET autocommit = 1"],
    ["SET autocommit = 0", "SET @@session.AUTOCOMMIT := ON"],
    ["SET autocommit = 0; LOCK TABLES items WRITE", "UNLOCK TABLES", "runs"],
  ];
  for (const [begin, sql, runs] of cases) {
    await spoil(connection, begin);
    if (runs) await connection.query(sql);
    else await assert.rejects(connection.query(sql), CANCELLED, sql);
    if (/autocommit/i.test(sql)) assert.equal(await valueOf(connection, "SELECT @@autocommit"), 1);
    await connection.commit().catch(() => {});
    await connection.query("SET autocommit = 1");
    assert.deepEqual(await ids(), [], sql);
  }
});

it("a COMMIT that was queued before the statement was stopped fails", async ({ connect }) => {
  const connection = await connect();
  await connection.beginTransaction();
  await insert(connection, 1);
  let outcomes;
  await stopped(() => {
    const slow = connection.query(SLOW);
    outcomes = detached(() => Promise.allSettled([insert(connection, 2), connection.execute("COMMIT")]));
    return slow;
  });
  assert.equal((await outcomes)[1].reason.code, CANCELLED.code);
  assert.deepEqual(await ids(), []);
});

it("a COMMIT that is refused, or cancelled in the queue, rolls back", async ({ connect }) => {
  const connection = await connect();
  const start = async () => (await connection.beginTransaction(), await insert(connection, 1));
  await start();
  await expired(() => connection.commit());
  assert.deepEqual([await hasLockedRows(), await ids()], [false, []]);
  await start();
  await stopped(() => (connection.query(SLOW).catch(() => {}), connection.commit()));
  assert.deepEqual([await hasLockedRows(), await ids()], [false, []]);
});

it("a COMMIT that has been sent is not interrupted", async ({ connect }) => {
  const connection = await connect();
  await connection.beginTransaction();
  await insert(connection, 1);
  await admin("FLUSH TABLES WITH READ LOCK");
  await expiring(async () => {
    const release = detached(async () => {
      await eventually(() => running("COMMIT"));
      await sleep(0.2);
      await admin("UNLOCK TABLES");
    });
    await connection.commit();
    await release;
  }, "COMMIT");
  assert.deepEqual(await ids(), [1]);
});

it("statements that begin, roll back, unlock or restore a setting are never refused", async ({ connect, pool }) => {
  const connection = await connect();
  const pooled = pool();
  await connection.query("DO GET_LOCK('mine', 0)");
  await pooled.query("DO GET_LOCK('pooled', 0)");
  await expired(async () => {
    const statements = ["SET TRANSACTION READ ONLY", "BEGIN", "ROLLBACK", "UNLOCK TABLES", "SET sql_safe_updates = 0"];
    for (const sql of statements) await connection.query(sql);
    await (await connection.prepare("SELECT RELEASE_LOCK(?)")).execute(["mine"]);
    await pooled.execute("SELECT RELEASE_LOCK(?)", ["pooled"]);
    await connection.query("SELECT 'ROLLBACK' /* RELEASE_LOCK(1) */");
    assert.fail("it was not refused");
  });
  assert.deepEqual([await lockHolder("mine"), await lockHolder("pooled")], [null, null]);
});

it("a whole transaction in one text is stopped and rolled back", async ({ connect }) => {
  const connection = await connect({ multipleStatements: true });
  const sql = "BEGIN; INSERT INTO items VALUES (1, ''); INSERT INTO items SELECT 2, SLEEP(50); COMMIT";
  assertAborted(await stopped(() => connection.query(sql), isAsleep));
  assert.deepEqual([await ids(), await isInTransaction(connection)], [[], false]);
});

it("a transaction that a stopped procedure had begun is rolled back", async ({ connect, defer }) => {
  await admin(`CREATE DEFINER = test PROCEDURE slowly() BEGIN
    START TRANSACTION; INSERT INTO items VALUES (1, ''); INSERT INTO items SELECT 3, SLEEP(50); COMMIT; END`);
  defer(() => admin("DROP PROCEDURE slowly"));
  const connection = await connect();
  assertAborted(await stopped(() => connection.query("CALL slowly()"), isAsleep));
  await insert(connection, 2);
  assert.deepEqual(await ids(), [2]);
});

it("a batch or a procedure whose wait is cut short does not go on without its lock", async ({ pool, defer }) => {
  const body = "INSERT INTO items VALUES (1, ''); DO GET_LOCK('taken', 50); INSERT INTO items VALUES (2, ''); COMMIT";
  await admin(`CREATE DEFINER = test PROCEDURE locks() BEGIN START TRANSACTION; ${body}; END`);
  await admin("DO GET_LOCK('taken', 0)");
  defer(() => admin("DROP PROCEDURE locks").then(() => admin("DO RELEASE_LOCK('taken')")));
  const pooled = pool({ multipleStatements: true });
  const isWaiting = async () => (await admin("SHOW PROCESSLIST")).some(({ State }) => /^User /.test(State));
  for (const sql of ["CALL locks()", `BEGIN; ${body}`, `BEGIN; ${body.replace(/GET_LOCK\(.*?\)/, "SLEEP(50)")}`]) {
    assertAborted(await stopped(() => pooled.query(sql), isWaiting));
    await eventually(async () => !(await isWaiting()) && !(await hasLockedRows()));
    assert.deepEqual(await ids(), []);
  }
});

it("an XA transaction with a stopped statement cannot be prepared", async ({ connect }) => {
  const connection = await connect();
  await spoil(connection, "XA START 'x'");
  await connection.query("XA END 'x'");
  await assert.rejects(connection.query("XA PREPARE 'x'"), CANCELLED);
  await eventually(async () => !(await hasLockedRows()));
  assert.deepEqual([await ids(), await admin("XA RECOVER")], [[], []]);
});

it("changing the user ends a spoiled transaction", async ({ connect }) => {
  const connection = await connect();
  await spoil(connection);
  await connection.changeUser({});
  await connection.query("ALTER TABLE items COMMENT ''");
  assert.deepEqual(await ids(), []);
});

it("no connection goes back to its pool inside a cancelled transaction", async ({ pool }) => {
  const pooled = pool();
  const id = await idOf(pooled);
  for (const begin of ["BEGIN", "SET autocommit = 0"]) {
    for (const wait of [(connection) => connection.query(SLOW), () => sleep(60)]) {
      for (const releasesInside of [true, false]) {
        const connection = await pooled.getConnection();
        const next = detached(() => isInTransaction(pooled));
        let isWaiting = false;
        await expiring(
          async () => {
            try {
              await connection.query(begin);
              await insert(connection, 1);
              isWaiting = true;
              await wait(connection);
            } finally {
              if (releasesInside) connection.release();
            }
          },
          () => isWaiting,
        );
        if (!releasesInside) connection.release();
        assert.deepEqual([await next, await hasLockedRows(), await idOf(pooled)], [false, false, id]);
        await pooled.query("SET autocommit = 1");
      }
    }
  }
  assert.deepEqual(await ids(), []);
});

it("with nothing cancelled, a pool leaves a transaction as it is", async ({ pool }) => {
  const pooled = pool();
  for (const sql of ["BEGIN", "INSERT INTO items VALUES (1, '')", "COMMIT"]) await timeout(60, () => pooled.query(sql));
  assert.deepEqual(await ids(), [1]);
});

it("a killed GET_LOCK() fails, and the session keeps the locks that it had", async ({ connect }) => {
  const connection = await connect();
  await admin("DO GET_LOCK('busy', 0)");
  await connection.query("DO GET_LOCK('earlier', 0)");
  for (const method of ["query", "execute"]) {
    assertAborted(await stopped(() => connection[method]("SELECT GET_LOCK(?, 50)", ["busy"]), "GET_LOCK("));
  }
  await admin("DO RELEASE_LOCK('busy')");
  assert.deepEqual([await lockHolder("busy"), await lockHolder("earlier")], [null, await idOf(connection)]);
});

it("a lock that a stopped statement had taken is released", async ({ pool }) => {
  const pooled = pool({ multipleStatements: true });
  const id = await idOf(pooled);
  const name = "job:'\\\"), é?";
  const isHeld = async () => (await lockHolder(name)) !== null;
  const calls = [
    () => pooled.query("SELECT GET_LOCK(?, 0), SLEEP(50)", [name]),
    () => pooled.execute("SELECT ?, get_lock(CONCAT('job:', ?), ?), SLEEP(50)", [1, name.slice(4), 0]),
    () => pooled.query("DO GET_LOCK(? -- a comment\n, 0); INSERT INTO items SELECT 1, SLEEP(50)", [name]),
  ];
  for (const call of calls) {
    assertAborted(await stopped(call, isHeld));
    assert.deepEqual([await isHeld(), await idOf(pooled)], [false, id]);
  }
});

it("if it cannot be known which lock was taken, the connection is closed", async ({ pool }) => {
  const pooled = pool({ multipleStatements: true });
  const isHeld = async () => (await lockHolder("named")) !== null;
  await stopped(() => pooled.query("SELECT GET_LOCK(n, 0), SLEEP(50) FROM (SELECT 'named' AS n) t"), isHeld);
  await eventually(async () => !(await isHeld()));
  await stopped(() => pooled.query("LOCK TABLES items WRITE; INSERT INTO items SELECT 1, SLEEP(50)"), isAsleep);
  assert.deepEqual([await ids(), await valueOf(pooled, "SELECT 1")], [[], 1]);
});
