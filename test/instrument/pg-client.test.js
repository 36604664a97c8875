import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { describe } from "node:test";
import { createTask, currentTask, detached, isCancellation, timeout, uncancellable, wait } from "asyncio-ts";
import { thrownBy } from "../support/harness.js";
import {
  assertAborted,
  backendOf,
  eventually,
  expiring,
  expiringBetween,
  INSERT,
  pg,
  SLOW,
  useDatabase,
} from "../support/pg-clients.js";

const db = useDatabase();
const byCallback = (start) =>
  new Promise((resolve, reject) => start((error, x) => (error ? reject(error) : resolve(x))));

const FORMS = {
  text: (client, text) => client.query(text),
  values: (client, text) => client.query(`${text} WHERE 1 = $1`, [1]),
  config: (client, text) => client.query({ text, rowMode: "array" }),
  named: (client, text) => client.query({ name: text, text }),
  callback: (client, text) => byCallback((done) => client.query(text, done)),
  "values and a callback": (client, text) => byCallback((done) => client.query(text, [], done)),
  "a callback in the config": (client, text) => byCallback((callback) => client.query({ text, callback })),
  "a Query with a callback": (client, text) => byCallback((done) => client.query(new pg.Query(text), done)),
  "a Query with events": async (client, text) => (await once(client.query(new pg.Query(text)), "end"))[0],
};

for (const [form, query] of Object.entries(FORMS)) {
  db.test(`a query by ${form} is stopped on the server, or refused, and the client goes on`, async () => {
    const client = await db.client();
    const errors = [];
    await expiring(db.isSleeping, () => query(client, SLOW).catch((error) => errors.push(error)));
    await expiringBetween(async (pass) => {
      await pass();
      await query(client, "INSERT INTO orders SELECT 1").catch((error) => errors.push(error));
    });
    assert.equal(errors.length, 2);
    errors.forEach(assertAborted);
    assert.equal((await query(client, "SELECT 1")).rowCount, 1);
    assert.equal(await db.rows(), 0);
  });
}

db.test("results and errors are pg's own where nothing is cancelled", async () => {
  const client = await db.client();
  assert.deepEqual((await client.query("SELECT $1::int AS n", [7])).rows, [{ n: 7 }]);
  assert.equal((await client.query("SELECT 1; SELECT 2")).length, 2);
  assert.equal((await thrownBy(client.query("SELECT 1/0"))).code, "22012");
  assert.match((await thrownBy(client.query("SELECT 1", "no array"))).message, /must be an array/);
  assert.throws(() => client.query(null), TypeError);
  await client.query("SET statement_timeout = 20");
  assert.equal((await thrownBy(client.query(SLOW))).code, "57014");
  await client.query("RESET statement_timeout");
  await expiring(db.isSleeping, () => client.query(SLOW));
});

db.test("a repeat is refused, cleanup goes through, and uncancellable is left alone", async () => {
  const client = await db.client();
  await expiring(db.isSleeping, async () => {
    assertAborted(await thrownBy(client.query(SLOW)));
    assertAborted(await thrownBy(client.query(SLOW)));
    await client.query(INSERT);
  });
  await expiring(db.isSleeping, () => uncancellable(() => client.query(`SELECT pg_sleep(0.3); ${INSERT}`)));
  assert.equal(await db.rows(), 2);
});

db.test("a loop that swallows its refusals lets the rest of the process run", async () => {
  for (const queryable of [await db.client(), db.pool()]) {
    await expiringBetween(async (pass) => {
      await pass();
      let turned = false;
      setImmediate(() => (turned = true));
      for (let tries = 0; !turned; tries++) {
        assert.ok(tries < 3);
        assertAborted(await thrownBy(queryable.query(INSERT)));
      }
    });
  }
});

db.test("a stopped query that nobody awaits is no unhandled rejection and no unheard event", async () => {
  for (const start of [(client) => client.query(SLOW), (client) => client.query(new pg.Query(SLOW))]) {
    const client = await db.client();
    await expiring(db.isSleeping, async () => {
      void start(client);
      await eventually(async () => (await db.busy()) > 0).then(db.settled);
    });
    await client.query("SELECT 1");
  }
});

db.test("a callback runs in its caller's scope, and the client's events in none", async () => {
  const client = await createTask(() => db.client());
  const seen = [];
  client.on("notice", () => seen.push(currentTask())).on("notification", () => seen.push(currentTask()));
  await client.query("LISTEN news; NOTIFY news; DO $$ BEGIN RAISE NOTICE 'hello'; END $$");
  assert.deepEqual(seen, [detached(currentTask), detached(currentTask)]);
  const config = { text: "SELECT 1", callback: () => seen.push(currentTask()) };
  const tasks = [1, 2].map(() => createTask(async () => (client.query(config), await client.query("SELECT 2"))));
  await wait(tasks);
  assert.deepEqual(seen.slice(2), tasks);
  await expiring(db.isSleeping, () => client.query(SLOW));
  await db.query("NOTIFY news");
  await eventually(() => seen.length === 5);
});

db.test("a statement that outlived its query_timeout is still stopped, and its caller is told once", async () => {
  const client = await db.client({ query_timeout: 300 });
  const errors = [];
  await expiring(
    () => errors.length > 0,
    async () => {
      client.query(SLOW, (error) => errors.push(error.message));
      await eventually(() => errors.length > 0).then(db.settled);
    },
  );
  assert.deepEqual(errors, ["Query read timeout"]);
});

db.test("a statement is stopped although its client is ended at once", async () => {
  const client = await db.client();
  const task = createTask(() => client.query(SLOW));
  await eventually(db.isSleeping);
  task.cancel();
  await null;
  await client.end();
  await wait([task]);
  assert.ok(task.cancelled());
});

const hasPipeline = "_pulsePipelinedQueryQueue" in pg.Client.prototype;

describe("on a shared client", () => {
  db.test("a queued query leaves the queue, and the running one is not touched", async () => {
    const client = await db.client();
    await db.query("SELECT pg_advisory_lock(1)");
    const running = client.query("SELECT pg_advisory_xact_lock(1), 'first' AS name");
    await expiring(db.isWaiting("advisory"), () => client.query(INSERT));
    await db.query("SELECT pg_advisory_unlock(1)");
    assert.equal((await running).rows[0].name, "first");
    assert.equal((await client.query("SELECT * FROM orders")).rowCount, 0);
  });

  db.test("the queries behind a stopped one get their own answers", async () => {
    const client = await db.client();
    let behind;
    await expiring(db.isSleeping, () => {
      const slow = client.query(SLOW);
      behind = detached(() => Promise.all([1, 2].map((n) => client.query("SELECT $1::int AS n, pg_sleep(0.05)", [n]))));
      return slow;
    });
    assert.deepEqual(
      (await behind).map(({ rows }) => rows[0].n),
      [1, 2],
    );
  });

  db.test("a transaction that lost another scope's statement fails with an error that is no cancellation", async () => {
    const client = await db.client();
    await client.query(`BEGIN; ${INSERT}`);
    await expiringBetween(async (pass) => (await pass(), client.query(INSERT)));
    for (const text of [INSERT, "COMMIT"]) {
      const error = await thrownBy(client.query(text));
      assert.match(error.message, /one of its statements did not finish/);
      assert.ok(!isCancellation(error));
    }
    await client.query(INSERT);
    assert.equal(await db.rows(), 1);
  });
});

describe("in pipeline mode", { skip: !hasPipeline && "this pg has none" }, () => {
  db.test("statements that were all cancelled are all stopped", async () => {
    const client = await db.client({ pipeline: true });
    const backend = await backendOf(client);
    await expiring(db.isSleeping, () =>
      Promise.all([SLOW, SLOW, `${SLOW}; ${INSERT}`].map((text) => client.query(text))),
    );
    assert.equal(await backendOf(client), backend);
    assert.equal(await db.rows(), 0);
  });

  db.test("no cancel request is sent while another caller's statement is in flight", async () => {
    const client = await db.client({ pipeline: true });
    await db.query("SELECT pg_advisory_lock(1)");
    let behind;
    await expiring(db.isWaiting("advisory"), () => {
      const blocked = client.query("SELECT pg_advisory_xact_lock(1)");
      behind = detached(() => client.query("SELECT 'mine' AS name"));
      return blocked;
    });
    assert.ok(await db.isWaiting("advisory")());
    await db.query("SELECT pg_advisory_unlock(1)");
    assert.deepEqual((await behind).rows, [{ name: "mine" }]);
  });

  db.test("a COMMIT is not written before the statements that could spoil it have ended", async () => {
    const client = await db.client({ pipeline: true });
    const send = (...texts) => Promise.allSettled(texts.map((text) => client.query(text)));
    let outcomes;
    await expiring(db.isSleeping, async () => (outcomes = await send("BEGIN", INSERT, SLOW, "COMMIT")));
    assert.deepEqual(
      outcomes.map(({ status }) => status),
      ["fulfilled", "fulfilled", "rejected", "rejected"],
    );
    await send("BEGIN", INSERT, { text: "SELECT 1", values: "no array" }, "COMMIT");
    assert.equal(await db.rows(), 1);
  });
});

describe("connect", () => {
  for (const [form, connect] of Object.entries({
    promise: (client) => client.connect(),
    callback: (client) => byCallback((done) => client.connect(done)),
  })) {
    db.test(`by ${form} closes its socket when stopped, and opens none when refused`, async () => {
      const sockets = [];
      const silent = createServer((socket) => sockets.push(socket.resume())).listen(0, "127.0.0.1");
      await once(silent, "listening");
      db.closing(() => silent.close());
      const attempt = async () => {
        const client = new pg.Client({ ...db.server.tcp, port: silent.address().port });
        assertAborted(await thrownBy(connect(client)));
      };
      await expiring(() => sockets.length > 0, attempt);
      await eventually(() => sockets[0].destroyed);
      await expiringBetween(async (pass) => (await pass(), attempt()));
      assert.equal(sockets.length, 1);
    });
  }

  db.test("goes on for the sake of other callers' queries", async () => {
    const client = new pg.Client(db.server.tcp);
    db.closing(() => client.end());
    const others = client.query("SELECT 1");
    const task = createTask(async () => {
      const connecting = client.connect();
      task.cancel();
      await connecting;
    });
    assert.equal((await timeout(20, () => others)).rowCount, 1);
    await wait([task]);
    assert.ok(task.cancelled());
  });
});
