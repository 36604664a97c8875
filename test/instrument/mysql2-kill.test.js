import assert from "node:assert/strict";
import { connect as openSocket } from "node:net";
import fc from "fast-check";
import { detached, sleep, timeout, TimeoutError } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { deferred } from "../support/cancellation.js";
import { thrownBy, until } from "../support/harness.js";
import { startMariadb, startMariadbProxy } from "../support/mariadb.js";
import {
  admin,
  assertAborted,
  eventually,
  expired,
  expiring,
  hasLockedRows,
  ids,
  lockHolder,
} from "../support/mysql2.js";
import { mysqlTests, promises, running, server, SLOW, stopped, valueOf } from "../support/mysql2.js";

const it = mysqlTests();
const idOf = (client) => valueOf(client, "SELECT CONNECTION_ID()");

/** A pool behind a proxy, whose first connection is `id`. The next `count` connections follow `plan`. */
async function behindProxy({ pool, defer }, plan, count = Infinity) {
  const proxy = await startMariadbProxy(server);
  defer(proxy.stop);
  const pooled = pool({}, proxy.connection);
  const id = await idOf(pooled);
  proxy.route = () => (count-- > 0 ? plan : {});
  return { proxy, pooled, id };
}

/** A write that waits until `open()`. */
async function gatedWrite(client) {
  await admin("BEGIN");
  await admin("INSERT INTO items VALUES (1, '')");
  return { write: () => client.query("INSERT INTO items VALUES (1, 'late')"), open: () => admin("ROLLBACK") };
}

it("a statement that ends before its KILL arrives succeeds, and the next one waits for the KILL", async (tools) => {
  const [seen, passed] = [deferred(), deferred()];
  const { pooled, id } = await behindProxy(tools, { onKill: () => (seen.resolve(), passed.promise) });
  const { write, open } = await gatedWrite(pooled);
  let result, next;
  const conductor = detached(async () => {
    await seen.promise;
    next = valueOf(pooled, "SELECT SLEEP(0.2) + CONNECTION_ID()");
    await open();
    await eventually(async () => (await ids()).length === 1);
    await sleep(0.05);
    assert.equal(await running("SLEEP(0.2)"), 0);
    passed.resolve();
  });
  await expiring(async () => void ([result] = await write()), "'late'");
  await conductor;
  assert.deepEqual([result.affectedRows, await next], [1, id]);
});

for (const fate of ["hang", "mute", "close"]) {
  it(`a connection whose KILL is not answered is closed (${fate})`, async (tools) => {
    const { pooled, id } = await behindProxy(tools, { onKill: () => fate }, 1);
    let next;
    const error = await stopped(() => {
      const slow = pooled.query(SLOW);
      next = detached(() => idOf(pooled));
      return slow;
    });
    assertAborted(error);
    assert.notEqual(await next, id);
    assert.equal(await running(), fate === "hang" ? 1 : 0);
  });
}

it("a write that commits after its KILL was lost succeeds, and its connection is closed", async (tools) => {
  const seen = deferred();
  const { pooled, id } = await behindProxy(tools, { onKill: () => (seen.resolve(), "close") });
  const { write, open } = await gatedWrite(pooled);
  const conductor = detached(async () => (await seen.promise, await sleep(0.03), await open()));
  let result;
  await expiring(async () => void ([result] = await write()), "'late'");
  await conductor;
  assert.deepEqual([result?.affectedRows, await ids(), (await idOf(pooled)) === id], [1, [1], false]);
});

it("a KILL that is late still stops the statement of the connection that was given up", async (tools) => {
  const { pooled, id } = await behindProxy(tools, { delay: 1300 }, 1);
  const { write, open } = await gatedWrite(pooled);
  assertAborted(await stopped(write, "'late'"));
  assert.notEqual(await idOf(pooled), id);
  await eventually(async () => (await running("'late'")) === 0);
  await open();
  assert.deepEqual(await ids(), []);
});

it("a connection for the KILL that fails is tried again", async (tools) => {
  const { pooled, id } = await behindProxy(tools, { drop: "close" }, 1);
  assertAborted(await stopped(() => pooled.query(SLOW)));
  assert.deepEqual([await running(), await idOf(pooled)], [0, id]);
});

it("if no KILL can be sent, others that share the connection wait for the statement", async ({ connect, defer }) => {
  const proxy = await startMariadbProxy(server);
  defer(proxy.stop);
  const connection = await connect({}, proxy.connection);
  proxy.route = () => ({ drop: "close" });
  let other;
  const error = await stopped(() => {
    const slow = connection.query(SLOW);
    other = detached(() => valueOf(connection, "SELECT 7"));
    return slow;
  });
  assertAborted(error);
  assert.match(error.message, /did not confirm it/);
  await admin(`KILL QUERY ${connection.threadId}`);
  assert.equal(await other, 7);
});

it("a KILL is not sent to another server, where the same thread id runs the same statement", async (tools) => {
  const other = await startMariadb();
  tools.defer(other.stop);
  const proxy = await startMariadbProxy(server);
  tools.defer(proxy.stop);
  let [own, stranger] = [await tools.connect({}, proxy.connection), await tools.connect({}, other.tcp)];
  while (own.threadId !== stranger.threadId) {
    const behind = own.threadId < stranger.threadId ? own : stranger;
    await behind.end();
    if (behind === own) own = await tools.connect({}, proxy.connection);
    else stranger = await tools.connect({}, other.tcp);
  }
  let isOver = false;
  detached(() => stranger.query(SLOW)).then(
    () => (isOver = true),
    () => (isOver = true),
  );
  let kills = 0;
  const astray = { to: other, onKill: () => void kills++ };
  const plans = [astray, astray];
  proxy.route = () => plans.shift();
  assertAborted(await stopped(() => own.query(SLOW)));
  assert.deepEqual([await running(), await idOf(own)], [0, stranger.threadId]);

  proxy.route = () => astray;
  assertAborted(await stopped(() => own.query(SLOW)));
  await assert.rejects(idOf(own), /closed state/);
  assert.deepEqual([kills, isOver], [0, false]);
});

it("a procedure that runs with another user's rights cannot be killed, so its connection is closed", async (tools) => {
  await admin("CREATE PROCEDURE privileged() DO SLEEP(50)");
  tools.defer(() => admin("DROP PROCEDURE privileged"));
  const connection = await tools.connect();
  const isAsleep = async () => (await admin("SHOW PROCESSLIST")).some(({ State }) => State === "User sleep");
  assertAborted(await stopped(() => connection.query("CALL privileged()"), isAsleep));
  await assert.rejects(idOf(connection), /closed state/);
  await admin(`KILL ${connection.threadId}`).catch(() => {});
});

it("a `stream` function is used for the KILL too, and a ready-made stream can only be closed", async ({ connect }) => {
  const stream = () => openSocket(server.connection.socketPath);
  const [reopened, readyMade] = [await connect({ stream, port: 1 }), await connect({ stream: stream(), port: 1 })];
  assertAborted(await stopped(() => reopened.query(SLOW)));
  assert.deepEqual([await running(), await valueOf(reopened, "SELECT 1")], [0, 1]);
  assertAborted(await stopped(() => readyMade.query(SLOW)));
  await assert.rejects(idOf(readyMade), /closed state/);
});

it("a connection that is lost while its statement is being stopped fails once, and leaves the pool", async (tools) => {
  const { pooled, id } = await behindProxy(tools, { onKill: () => admin(`KILL ${id}`).then(() => "hang") }, 1);
  assertAborted(await stopped(() => pooled.query(SLOW)));
  assert.notEqual(await idOf(pooled), id);
});

it("a thousand deadlines at once open no more connections than the pool has members", async ({ pool, defer }) => {
  const proxy = await startMariadbProxy(server);
  defer(proxy.stop);
  const pooled = pool({ connectionLimit: 4 }, proxy.connection);
  const controls = [];
  const calls = Array.from({ length: 1000 }, () =>
    thrownBy(timeout(null, (control) => (controls.push(control), pooled.query(SLOW)))),
  );
  await eventually(async () => (await running()) === 4);
  // Those that are running come last, or on a busy machine the others would use up the time for confirming their stop.
  for (const control of controls.toReversed()) control.reschedule(0);
  assert.ok((await Promise.all(calls)).every((error) => error instanceof TimeoutError));
  await until(() => proxy.open === 4);
  assert.deepEqual([await running(), proxy.accepted], [0, 8]);
});

it("deadlines that fall as statements end harm nobody, and leave nothing behind", async ({ pool }) => {
  const pooled = pool({ connectionLimit: 3 });
  const milliseconds = fc.integer({ min: 0, max: 25 });
  const job = fc.record({
    kind: fc.constantFrom("query", "execute", "transaction", "lock"),
    takes: milliseconds,
    deadline: fc.option(milliseconds, { freq: 4 }),
  });
  const committed = [];
  async function perform({ kind, takes }, n) {
    const slow = async (client, method = "query") => {
      const [[row]] = await client[method]("SELECT CAST(? AS SIGNED) AS n, SLEEP(?) AS cut", [n, takes / 1000]);
      assert.deepEqual(row, { n, cut: 0 });
    };
    if (kind === "query" || kind === "execute") return slow(pooled, kind);
    const connection = await pooled.getConnection();
    try {
      if (kind === "lock") {
        await connection.query("SELECT GET_LOCK(?, 0), SLEEP(?)", [`lock ${n}`, takes / 1000]);
        return await connection.query("SELECT RELEASE_LOCK(?)", [`lock ${n}`]);
      }
      await connection.beginTransaction();
      await connection.query("INSERT INTO items VALUES (?, '')", [2 * n]);
      await connection.query("INSERT INTO items SELECT ?, SLEEP(?)", [2 * n + 1, takes / 1000]).catch(() => {});
      await connection.commit();
      committed.push(2 * n, 2 * n + 1);
    } catch (error) {
      if (error.code !== "ERR_TRANSACTION_CANCELLED") throw error;
    } finally {
      connection.release();
    }
  }
  const jobs = [...fc.sample(job, { seed: 24, numRuns: Number(process.env.JOBS ?? 400) }).entries()];
  async function worker() {
    for (let next; (next = jobs.pop()) !== undefined;) {
      const [n, { deadline }] = next;
      await timeout(deadline === null ? null : deadline / 1000, () => perform(next[1], n)).catch((error) => {
        if (!(error instanceof TimeoutError) || error.cause instanceof assert.AssertionError) throw error;
      });
      if (next[1].kind === "lock") await eventually(async () => (await lockHolder(`lock ${n}`)) === null);
    }
  }
  await Promise.all([worker(), worker(), worker(), worker()]);
  await eventually(async () => !(await hasLockedRows()));
  assert.ok(committed.length > 0);
  assert.deepEqual(
    await ids(),
    committed.sort((a, b) => a - b),
  );
});

it(
  "after dispose(), a statement runs to its end again",
  async ({ connect }) => {
    const connection = await connect();
    const instrumented = instrument({ mysql2: promises });
    assertAborted(await stopped(() => connection.query(SLOW)));
    instrumented.dispose();
    await expired(() => connection.query("INSERT INTO items VALUES (1, '')"));
    assert.deepEqual(await ids(), [1]);
  },
  { settings: {} },
);
