// Deadlines that fall just as their statements end, on a pool that is shared with callers who have none.
// The seed fixes what each caller does. How each race ends is up to the machine.
import assert from "node:assert/strict";
import { Barrier, detached, getRunningLoop, sleep, taskGroup, timeout, TimeoutError } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { sqlDrivers } from "./sql-soak-drivers.js";

const [POOL_SIZE, RACERS, NEIGHBOURS] = [16, 12, 5];
/** Seconds after a deadline at which a driver may give up on the server, and fail a write that could still commit. */
const UNCONFIRMED_AFTER = 0.7;

function seededRandom(seed) {
  let state = Math.imul(seed, 0x9e3779b1) || 1;
  return () => {
    for (const shift of [13, -17, 5]) state ^= shift > 0 ? state << shift : state >>> -shift;
    return (state >>> 0) / 2 ** 32;
  };
}

/** One caller's turn. It may write the rows `id` and `id + 1`, and take the lock `id`. */
class Turn {
  /** The rows that it was told are committed. */
  committed = [];
  /** Whether its timed statement gave a result. */
  finished = false;
  deadlineAt = Infinity;

  constructor(id, random, pool, sql) {
    Object.assign(this, { id, pool, sql });
    this.kind = ["read", "write", "transaction", "swallow", "lock"][Math.floor(random() * 5)];
    this.seconds = 0.008 + 0.01 * random();
    this.jitter = 0.012 * (random() - 0.5);
  }

  async timed(query, text, id = this.id) {
    this.startClock?.();
    const rows = await query(text, [id, this.seconds]);
    this.finished = true;
    if (rows[0] !== undefined) assert.equal(rows[0].woken, 0, "a statement that was cut short gave a result");
    return rows;
  }

  async read() {
    const rows = await this.timed(this.pool.query, this.sql.read);
    assert.deepEqual([rows.length, rows[0]?.id], [1, this.id], "a reply was another caller's");
    this.session = rows[0].session;
  }

  async write() {
    await this.timed(this.pool.query, this.sql.write);
    this.committed = [this.id];
  }

  async transaction(onError = (error) => Promise.reject(error)) {
    await this.pool.transaction(async (query) => {
      await query(this.sql.write, [this.id, 0]);
      await this.timed(query, this.sql.write, this.id + 1).catch(onError);
    });
    this.committed = [this.id, this.id + 1];
  }

  swallow() {
    return this.transaction((error) => assert.equal(error.name, "AbortError", error));
  }

  lock() {
    return this.pool.reserved(async (query) => {
      await this.timed(query, this.sql.lock);
      const [{ held }] = await query(this.sql.unlock, [this.id]);
      assert.equal(held, 1, "a lock was lost without a word");
    });
  }
}

/**
 * Seconds before a statement's end at which its deadline falls. A cancel request takes a time that depends on the driver
 * and the machine, so this moves until a third of the statements are stopped.
 */
class Lead {
  seconds = 0.02;

  learn({ kind, finished }) {
    // The others may be stopped while they wait for the pool.
    if (kind === "read" || kind === "write") return;
    this.seconds = Math.min(Math.max(this.seconds * (finished ? 1.03 : 0.94), 0.002), 0.3);
  }
}

/** Gives how it ended. Behind a faulty proxy, a caller whose deadline has passed may lose its own connection. */
async function race(turn, lead, isFaulty) {
  let control, failure;
  turn.startClock = () => {
    const delay = turn.seconds + turn.jitter;
    turn.seconds += lead.seconds;
    turn.deadlineAt = performance.now() + delay * 1000;
    control.reschedule(getRunningLoop().time() + delay);
  };
  try {
    await timeout(
      null,
      (given) => ((control = given), turn[turn.kind]().catch((error) => Promise.reject((failure = error)))),
    );
    return "in time";
  } catch (error) {
    if (failure instanceof assert.AssertionError) throw failure;
    turn.failure = failure?.message;
    turn.wasUnconfirmed = performance.now() - turn.deadlineAt > UNCONFIRMED_AFTER * 1000;
    if (error instanceof TimeoutError) return turn.finished ? "finished late" : "stopped";
    if (control.expired() && (isFaulty || turn.wasUnconfirmed)) return "lost its connection";
    throw error;
  } finally {
    lead.learn(turn);
  }
}

async function nothingLeft(look, what) {
  let left;
  for (const end = Date.now() + 10_000; (left = await look()).length > 0 && Date.now() < end;) await sleep(0.12);
  assert.deepEqual(left, [], `${what} was left`);
}

async function checkRows(admin, turns, counts) {
  const rows = new Set(await admin.ask("SELECT id FROM done"));
  const cutShort = new Set(await admin.ask("SELECT id FROM done WHERE woken <> 0"));
  for (const { id, kind, committed, wasUnconfirmed, failure, startClock } of turns) {
    const found = [id, id + 1].filter((each) => rows.delete(each));
    if (found.some((each) => cutShort.has(each))) {
      // MariaDB now and then ends a SLEEP for a KILL, and lets its statement succeed.
      assert.ok(startClock !== undefined, "a neighbour's statement was cut short");
      counts["succeeded with its sleep cut short"]++;
    }
    if (kind === "write" && wasUnconfirmed && found.length > committed.length) counts["committed unconfirmed"]++;
    else assert.deepEqual(found, committed, `the rows of a ${kind} are not what its caller was told: ${failure}`);
  }
  assert.deepEqual([...rows], [], "rows that nobody wrote");
}

/** Every connection of the pool can be had at once, and answers. */
async function checkPool(pool, sql) {
  const barrier = new Barrier(POOL_SIZE);
  const hold = async (query) => {
    await barrier.wait();
    assert.equal((await query(sql.read, [1, 0]))[0].id, 1);
  };
  await timeout(20, () => Promise.all(Array.from({ length: POOL_SIZE }, () => pool.reserved(hold))).then(() => {}), {
    name: "the pool",
  });
}

async function play(driver, admin, connection, { deadlines, seed, isFaulty }) {
  const sql = driver.server;
  await admin.ask("DROP TABLE IF EXISTS done");
  await admin.ask("CREATE TABLE done (id int PRIMARY KEY, woken int)");
  const pool = driver.open(connection, POOL_SIZE);
  const turns = [];
  const nextTurn = (random) => turns[turns.push(new Turn(2 * turns.length + 2, random, pool, sql)) - 1];
  const outcomes = [
    "stopped",
    "finished late",
    "in time",
    "lost its connection",
    "committed unconfirmed",
    "succeeded with its sleep cut short",
  ];
  const counts = Object.fromEntries(outcomes.map((outcome) => [outcome, 0]));
  const [forRacers, forNeighbours] = [seededRandom(seed), seededRandom(seed + 1)];
  const lead = new Lead();
  let [begun, neighbours] = [0, 0];
  async function racer() {
    while (begun++ < deadlines) counts[await race(nextTurn(forRacers), lead, isFaulty)]++;
  }
  async function neighbour(number) {
    for (; begun < deadlines; neighbours++) {
      const turn = nextTurn(forNeighbours);
      // Half could be cancelled, but never are.
      await (number % 2 === 0 ? turn[turn.kind]() : detached(() => turn[turn.kind]()));
    }
  }
  try {
    await checkPool(pool, sql);
    await taskGroup((group) => {
      for (let number = 0; number < RACERS; number++) group.createTask(racer);
      for (let number = 0; number < NEIGHBOURS; number++) group.createTask(() => neighbour(number));
    });
    await nothingLeft(() => sql.workLeft(admin), "a statement or a transaction");
    await nothingLeft(() => sql.locksLeft(admin, 2 * turns.length + 2), "a lock");
    await checkRows(admin, turns, counts);
    await checkPool(pool, sql);
  } finally {
    await pool.end();
  }
  assert.ok(neighbours > 0 && (deadlines < 200 || counts.stopped > 0), "nothing raced");
  const sessions = new Set(turns.flatMap(({ session }) => session ?? [])).size;
  const told = Object.entries(counts).flatMap(([outcome, count]) => (count > 0 ? `${count} ${outcome}` : []));
  return `${told.join(", ")}; ${neighbours} neighbours unharmed; ${sessions} sessions seen in a pool of ${POOL_SIZE}`;
}

export const sqlSoaks = Object.fromEntries(
  Object.entries(sqlDrivers).map(([name, { server }]) => [name, server.needs]),
);

/** Runs so many `deadlines` on the driver of this name, directly and then behind a faulty proxy. Gives a summary. */
export async function soakSql(name, { deadlines, seed = Number(process.env.SEED ?? 1) }) {
  const driver = sqlDrivers[name];
  const cleanUps = [];
  const own = (thing, stop) => (cleanUps.unshift(() => thing[stop]()), thing);
  try {
    own(instrument(driver.options), "dispose");
    const starts = await Promise.all([driver.server.start(), driver.server.start()]);
    const [server, other] = starts.map((each) => own(each, "stop"));
    const admin = own(await driver.server.admin(server), "end");
    const direct = await play(driver, admin, server.tcp, { deadlines, seed, isFaulty: false });
    const proxy = own(await driver.server.startProxy(server, other, seededRandom(seed + 2)), "stop");
    const proxied = await play(driver, admin, proxy.connection, { deadlines, seed, isFaulty: true });
    await proxy.check?.();
    const requests = `${proxy.requests()} cancel requests`;
    return `${deadlines} deadlines twice, seed ${seed}. Direct: ${direct}. Faulty proxy, ${requests}: ${proxied}`;
  } finally {
    for (const cleanUp of cleanUps) await cleanUp();
  }
}
