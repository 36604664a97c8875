import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { once } from "node:events";
import { after, before, describe } from "node:test";
import { detached, sleep, timeout, uncancellable } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { deferred } from "../support/cancellation.js";
import { loopTest, thrownBy, until } from "../support/harness.js";
import { needsRedis, startRedis, startRelay } from "../support/redis.js";
import { warningsOf } from "../support/warnings.js";
import { assertAborted, close, eventually, infoField, Redis, startRouter, underDeadline } from "./redis-support.js";

describe("ioredis", needsRedis, () => {
  let server, other, instrumented;
  before(async () => {
    [server, other] = await Promise.all([startRedis(), startRedis()]);
    instrumented = instrument({ ioredis: Redis });
  });
  after(() => (instrumented.dispose(), Promise.all([server.stop(), other.stop()])));

  function it(name, body, { grace } = {}) {
    loopTest(name, async () => {
      const ends = [];
      const settings = instrument({ grace });
      const open = (options) => {
        const client = new Redis({ path: server.url, ...options });
        ends.unshift(() => close(client));
        return client;
      };
      const admin = open();
      await admin.flushall();
      await admin.config("RESETSTAT");
      const blocked = (count = 1) => eventually(async () => (await infoField(admin, "blocked_clients")) === count);
      try {
        await body({ open, admin, blocked, atEnd: (end) => ends.unshift(end) });
      } finally {
        settings.dispose();
        for (const end of ends) await end();
      }
    });
  }

  const BLOCKING = [
    ["blpop", "k", 0],
    ["brpop", "k", 0],
    ["brpoplpush", "k", "to", 0],
    ["blmove", "k", "to", "LEFT", "RIGHT", 0],
    ["BLMPOP", 0, 1, "k", "LEFT"],
    ["bzpopmin", "k", 0],
    ["bzpopmax", "k", 0],
    ["bzmpop", 0, 1, "k", "MIN"],
    ["xread", "block", 0, "STREAMS", "s", "$"],
    ["xreadgroup", "GROUP", "g", "streams", "BLOCK", 0, "STREAMS", "s", ">"],
    ["wait", 1, 0],
  ];

  for (const enableAutoPipelining of [false, true]) {
    describe(enableAutoPipelining ? "with automatic pipelines" : "one command at a time", () => {
      const options = { enableAutoPipelining };

      it("each blocking command is stopped at the server, on the same connection", async ({ open, admin, blocked }) => {
        const redis = open({ ...options, reconnectOnError: () => 2 });
        const id = await redis.client("ID");
        await redis.xgroup("CREATE", "s", "g", "$", "MKSTREAM");
        for (const command of BLOCKING) {
          let error;
          const caller = underDeadline(async () => {
            await redis.set("lock", "mine");
            error = await thrownBy(redis.call(...command));
            await redis.del("lock");
            throw error;
          });
          await blocked();
          assert.equal(await caller.expire(), "TimeoutError");
          assertAborted(error);
          assert.deepEqual([await infoField(admin, "blocked_clients"), await admin.exists("lock")], [0, 0]);
        }
        assert.equal(await redis.client("ID"), id);
      });

      it("a neighbour before it blocks on, and it never reaches the server", async ({ open, admin, blocked }) => {
        const redis = open(options);
        const neighbour = redis.blpop("theirs", 0);
        await blocked();
        const caller = underDeadline(() => redis.blpop("mine", 0));
        await caller.entered;
        const later = redis.echo("later");
        await admin.rpush("mine", "kept");
        assert.equal(await caller.expire(), "TimeoutError");
        await admin.rpush("theirs", "job");
        assert.deepEqual([await neighbour, await later, await admin.llen("mine")], [["theirs", "job"], "later", 1]);
      });

      it("a neighbour after it blocks on, and the order is kept", async ({ open, admin, blocked }) => {
        const redis = open(options);
        const caller = underDeadline(() => redis.blpop("mine", 0));
        await blocked();
        const rest = [redis.incr("n"), redis.blpop("theirs", 0), redis.incr("n")];
        assert.equal(await caller.expire(), "TimeoutError");
        await blocked();
        assert.equal(await admin.get("n"), "1");
        await admin.rpush("theirs", "job");
        assert.deepEqual(await Promise.all(rest), [1, ["theirs", "job"], 2]);
      });

      it("a thousand deadlines at once open one more connection", async ({ open, admin, blocked }) => {
        const redis = open(options);
        await redis.ping();
        const before = await infoField(admin, "total_connections_received");
        const callers = Array.from({ length: 1000 }, (_, index) => underDeadline(() => redis.blpop(`k${index}`, 0)));
        await blocked();
        const outcomes = await Promise.all(callers.map((caller) => caller.expire()));
        assert.deepEqual(new Set(outcomes), new Set(["TimeoutError"]));
        assert.equal(await redis.echo("mine"), "mine");
        assert.equal((await infoField(admin, "total_connections_received")) - before, 1);
        await blocked(0);
      });

      it("in races with items and neighbours, no item is lost and no reply goes astray", async ({ open, admin }) => {
        const redis = open(options);
        let seed = 7;
        const random = (below) => (seed = (seed * 48271) % 0x7fffffff) % below;
        const taken = [];
        const ROUNDS = 200;
        for (let round = 0; round < ROUNDS; round++) {
          const take = async () => void taken.push((await redis.blpop("jobs", 0))[1]);
          const callers = Array.from({ length: 1 + random(2) }, () => underDeadline(take));
          await callers.at(-1).entered;
          const neighbours = [redis.echo(round), redis.blpop("theirs", 0), redis.echo(-round)];
          const push = sleep(random(3) / 1000).then(() => admin.rpush("jobs", round));
          await Promise.all([push, ...callers.map((each) => sleep(random(3) / 1000).then(each.expire))]);
          await admin.rpush("theirs", round);
          assert.deepEqual(await Promise.all(neighbours), [`${round}`, ["theirs", `${round}`], `${-round}`]);
        }
        const all = [...taken, ...(await admin.lrange("jobs", 0, -1))].map(Number).sort((a, b) => a - b);
        assert.deepEqual(all, [...Array(ROUNDS).keys()]);
      });

      it("while a cancellation is pending, only a blocking command is refused", async ({ open, admin }) => {
        const redis = open(options);
        await admin.rpush("k", "kept", "cleanup");
        const seen = [];
        const gate = deferred();
        const caller = underDeadline(async () => {
          await gate.promise;
          seen.push(await redis.set("a", 1), await redis.xread("STREAMS", "block", 0));
          let turned = false;
          setImmediate(() => (turned = true));
          assertAborted(await thrownBy(redis.blpop("k", 0)));
          seen.push(turned);
          assertAborted(await thrownBy(redis.blpop("k", 0)));
          seen.push(await redis.brpop("k", 0));
        });
        const outcome = caller.expire();
        await sleep(0.02);
        gate.resolve();
        await outcome;
        assert.deepEqual(seen, ["OK", null, true, ["k", "cleanup"]]);
        assert.deepEqual(await admin.lrange("k", 0, -1), ["kept"]);
      });

      it(
        "the caller of an ordinary command waits out the grace, and the command still runs",
        async ({ open, admin, blocked }) => {
          const redis = open(options);
          const neighbour = redis.blpop("theirs", 0);
          await blocked();
          let error;
          const caller = underDeadline(async () => {
            throw (error = await thrownBy(redis.incr("n")));
          });
          const began = performance.now();
          assert.equal(await caller.expire(), "TimeoutError");
          assert.ok(performance.now() - began > 90);
          assertAborted(error);
          const later = redis.echo("later");
          await admin.rpush("theirs", "job");
          assert.deepEqual([await neighbour, await later, await admin.get("n")], [["theirs", "job"], "later", "1"]);
        },
        { grace: "100ms" },
      );

      it("a callback gets the error, in its caller's context", async ({ open, blocked }) => {
        const redis = open(options);
        const storage = new AsyncLocalStorage();
        const told = deferred();
        const caller = underDeadline(() => {
          storage.run("mine", () => redis.blpop("k", 0, (error) => told.resolve([error, storage.getStore()])));
          return sleep(60);
        });
        await blocked();
        await caller.expire();
        const [error, store] = await told.promise;
        assertAborted(error);
        assert.equal(store, "mine");
      });

      it("one that is stopped while Redis is away is not sent later", async ({ open, admin, blocked, atEnd }) => {
        const relay = await startRelay(server);
        atEnd(() => relay[Symbol.asyncDispose]());
        const redis = open({ ...options, path: relay.url, retryStrategy: () => 5, maxRetriesPerRequest: null });
        redis.on("error", () => {});
        const unanswered = underDeadline(() => redis.blpop("k", 0));
        await blocked();
        const neighbour = redis.incr("n");
        relay.cut();
        await until(() => redis.status !== "ready");
        const offline = underDeadline(() => redis.brpop("k", 0));
        assert.deepEqual([await unanswered.expire(), await offline.expire()], ["TimeoutError", "TimeoutError"]);
        await blocked(0);
        await admin.rpush("k", "kept");
        relay.mend();
        assert.deepEqual([await neighbour, await redis.llen("k")], [1, 1]);
      });

      it("one that was resent after a reconnect is stopped too", async ({ open, admin, blocked }) => {
        const redis = open({ ...options, retryStrategy: () => 1 });
        const id = await redis.client("ID");
        const caller = underDeadline(() => redis.blpop("k", 0));
        await blocked();
        await Promise.all([once(redis, "ready"), admin.client("KILL", "ID", id)]);
        await blocked();
        assert.equal(await caller.expire(), "TimeoutError");
        assert.equal(await infoField(admin, "blocked_clients"), 0);
      });
    });
  }

  it("an item that was popped as the deadline fell reaches its caller", async ({ open, admin, blocked, atEnd }) => {
    const relay = await startRelay(server);
    atEnd(() => relay[Symbol.asyncDispose]());
    const redis = open({ path: relay.url });
    let got;
    const caller = underDeadline(async () => void (got = await redis.blpop("k", 0)));
    await blocked();
    const held = relay.holdAt("the item");
    await admin.rpush("k", "the item");
    const letGo = await held;
    const outcome = caller.expire();
    await eventually(async () => (await infoField(admin, "cmdstat_client\\|unblock")) > 0);
    letGo();
    assert.deepEqual([await outcome, got], ["TimeoutError", ["k", "the item"]]);
  });

  it("in a pipeline, only the blocking commands fail", async ({ open, admin, blocked }) => {
    const redis = open();
    await admin.rpush("full", "item");
    let results;
    const caller = underDeadline(async () => {
      const pipeline = redis.pipeline().set("a", Buffer.from("1")).blpop("full", 0).blpop("k", 0).blpop("j", 0);
      results = await pipeline.incr("a").exec();
      throw results[2][0];
    });
    await blocked();
    await admin.rpush("j", "kept");
    assert.equal(await caller.expire(), "TimeoutError");
    assert.deepEqual(
      results.map(([error, value]) => error?.name ?? value),
      ["OK", ["full", "item"], "AbortError", "AbortError", 2],
    );
    assert.equal(await redis.llen("j"), 1);
  });

  it("a transaction is sent whole in a cancelled scope, blocking commands too", async ({ open, admin }) => {
    const redis = open();
    await admin.rpush("k", "one", "two");
    const gate = deferred();
    const results = [];
    const caller = underDeadline(async () => {
      await gate.promise;
      results.push(await redis.multi().blpop("k", 0).incr("n").exec());
      await redis.multi({ pipeline: false });
      await redis.blpop("k", 0);
      results.push(await redis.exec());
    });
    const outcome = caller.expire();
    await sleep(0.02);
    gate.resolve();
    assert.equal(await outcome, "TimeoutError");
    assert.deepEqual(results, [
      [
        [null, ["k", "one"]],
        [null, 1],
      ],
      [[null, ["k", "two"]]],
    ]);
  });

  it(
    "after the grace, pipelines, transactions, scripts and scans stop waiting and still run",
    async ({ open, admin, blocked }) => {
      const redis = open();
      redis.defineCommand("bump", { numberOfKeys: 1, lua: "return redis.call('incr', KEYS[1])" });
      const neighbour = redis.blpop("theirs", 0);
      await blocked();
      const calls = [
        () => redis.pipeline().incr("n").incr("n").exec(),
        () => redis.multi().incr("n").exec(),
        () => new Promise((_resolve, reject) => redis.pipeline().incr("n").exec(reject)),
        () => redis.bump("n"),
        () => (redis.incr("n"), redis.scanStream().resume(), redis.get("n")),
        () => redis.scanStream().toArray(),
      ];
      const outcomes = await Promise.all(calls.map((call) => underDeadline(call).expire()));
      assert.deepEqual(new Set(outcomes), new Set(["TimeoutError"]));
      await admin.rpush("theirs", "job");
      await neighbour;
      assert.equal(await redis.get("n"), "6");
    },
    { grace: "50ms" },
  );

  it(
    "connections, listeners and resent commands do not inherit the scope that connected",
    async ({ open, admin, blocked }) => {
      const [finished, popped] = [deferred(), deferred()];
      let redis;
      const caller = underDeadline(async () => {
        const subscriber = open({ lazyConnect: true });
        redis = open({ retryStrategy: () => 1 });
        subscriber.on("message", () => popped.resolve(redis.blpop("k", 0)));
        await subscriber.subscribe("news");
        await finished.promise;
      });
      await eventually(async () => (await admin.pubsub("NUMSUB", "news"))[1] === 1);
      const outcome = caller.expire();
      const id = await redis.client("ID");
      await admin.publish("news", "go");
      await blocked();
      await Promise.all([once(redis, "ready"), admin.client("KILL", "ID", id)]);
      await blocked();
      await admin.rpush("k", "job");
      assert.deepEqual(await popped.promise, ["k", "job"]);
      finished.resolve();
      assert.equal(await outcome, "TimeoutError");
    },
    { grace: 0 },
  );

  it("where nothing can cancel the caller, nothing is added or stopped", async ({ open, admin, blocked }) => {
    const redis = open();
    let got;
    const caller = underDeadline(async () => {
      got = await Promise.all([uncancellable(() => redis.blpop("k", 0)), detached(() => redis.blpop("k", 0))]);
    });
    await blocked();
    const outcome = caller.expire();
    await sleep(0.02);
    await admin.rpush("k", "one", "two");
    await outcome;
    assert.deepEqual(got.map(([, item]) => item).sort(), ["one", "two"]);
    assert.equal(await infoField(admin, "cmdstat_client\\|info"), 0);
  });

  it("commands that are held are sent before a disconnect", async ({ open, admin, blocked }) => {
    const redis = open();
    await Promise.all([redis.ping(), admin.rpush("k", "one", "two")]);
    const sent = [redis.blpop("k", 0), redis.blpop("k", 0), redis.set("last", "yes")];
    redis.disconnect();
    await Promise.allSettled(sent);
    await blocked(0);
    assert.equal(await admin.get("last"), "yes");
  });

  describe("where CLIENT UNBLOCK does not work", () => {
    async function checkFallback(redis, { admin, blocked }) {
      await redis.select(3);
      const caller = underDeadline(() => redis.blpop("k", 0));
      await blocked();
      const rest = [redis.incr("n"), redis.blpop("theirs", 0.01), redis.incr("n")];
      assert.equal(await caller.expire(), "TimeoutError");
      assert.deepEqual(await Promise.all(rest), [1, null, 2]);
      await admin.select(3);
      await admin.rpush("k", "kept");
      assert.deepEqual([await redis.llen("k"), await admin.get("n")], [1, "2"]);
    }

    for (const denied of ["-@dangerous", "-client", "-client|unblock"]) {
      it(`under the ACL ${denied}, the connection is renewed and nothing else is lost`, async (tools) => {
        await tools.admin.acl("SETUSER", "app", "reset", "on", ">secret", "~*", "+@all", denied, "+info");
        const limits = { retryStrategy: null, maxRetriesPerRequest: 0, reconnectOnError: () => 2 };
        const redis = tools.open({ username: "app", password: "secret", ...limits });
        await checkFallback(redis, tools);
        assert.deepEqual([redis.options.retryStrategy, redis.options.maxRetriesPerRequest], [null, 0]);
      });
    }

    it("a second connection that is refused", async (tools) => {
      const router = await startRouter((count) => (count === 1 ? undefined : server.url));
      tools.atEnd(router.stop);
      await checkFallback(tools.open({ path: router.path }), tools);
    });

    it("a second connection that reaches another server unblocks nobody there", async (tools) => {
      const router = await startRouter((count) => (count === 1 ? other.url : server.url));
      tools.atEnd(router.stop);
      const redis = tools.open({ path: router.path });
      const id = await redis.client("ID");
      let stranger = tools.open({ path: other.url });
      while ((await stranger.client("ID")) < id) stranger = (await close(stranger), tools.open({ path: other.url }));
      assert.equal(await stranger.client("ID"), id);
      const theirs = stranger.blpop("k", 0);
      await checkFallback(redis, tools);
      await tools.open({ path: other.url }).rpush("k", "theirs");
      assert.deepEqual(await theirs, ["k", "theirs"]);
    });

    it(
      "a request that comes after it was given up on does not fail a neighbour",
      async ({ open, admin, blocked, atEnd }) => {
        const router = await startRouter(() => server.url);
        atEnd(router.stop);
        const [seen, letGo] = [deferred(), deferred()];
        router.gate = (data) => data.includes("unblock") && (seen.resolve(), letGo.promise);
        const redis = open({ path: router.path });
        const caller = underDeadline(() => redis.blpop("mine", 0).then(() => {}));
        await blocked();
        const neighbour = redis.blpop("theirs", 0);
        const outcome = caller.expire();
        await seen.promise;
        await admin.rpush("mine", "job");
        await outcome;
        await blocked();
        letGo.resolve();
        await eventually(async () => (await infoField(admin, "cmdstat_blpop")) === 3);
        await admin.rpush("theirs", "job");
        assert.deepEqual(await neighbour, ["theirs", "job"]);
      },
      { grace: 1 },
    );

    it("a connection with a WATCH is kept, with a warning, and the caller gets its item", async (tools) => {
      const { open, admin, blocked } = tools;
      await admin.acl("SETUSER", "app", "reset", "on", ">secret", "~*", "+@all", "-client|unblock");
      const redis = open({ username: "app", password: "secret" });
      await redis.watch("balance");
      let got;
      const caller = underDeadline(async () => void (got = await redis.blpop("k", 0)));
      await blocked();
      const messages = await warningsOf(async () => {
        const outcome = caller.expire();
        await once(process, "warning");
        await admin.set("balance", 1);
        await admin.rpush("k", "job");
        await outcome;
      });
      assert.match(messages[0], /BLPOP runs on in Redis.*NOPERM.*WATCH/);
      assert.deepEqual([got, await redis.multi().incr("balance").exec()], [["k", "job"], null]);
    });
  });

  if (process.env.IOREDIS === undefined) {
    it(
      "BullMQ's worker and events go on in a cancelled scope, and its client's other users still stop",
      async ({ open, blocked }) => {
        const { Queue, QueueEvents, Worker } = await import("bullmq");
        const connection = open({ maxRetriesPerRequest: null });
        const [made, finished] = [deferred(), deferred()];
        const errors = [];
        const caller = underDeadline(async () => {
          const parts = [
            new Worker("q", async (job) => job.data * 2, { connection }),
            new QueueEvents("q", { connection }),
          ];
          made.resolve(parts.map((part) => part.on("error", (error) => errors.push(error))));
          await finished.promise;
        });
        const [worker, events] = await made.promise;
        await blocked(2);
        const outcome = caller.expire();
        const queue = new Queue("q", { connection });
        for (const number of [1, 2, 3]) {
          assert.equal(await (await queue.add("double", number)).waitUntilFinished(events), number * 2);
        }
        assert.equal(
          await timeout("20ms", () => connection.blpop("k", 0)).catch((error) => error.name),
          "TimeoutError",
        );
        await Promise.all([worker, events, queue].map((part) => part.close()));
        finished.resolve();
        assert.deepEqual([await outcome, errors], ["TimeoutError", []]);
      },
      { grace: 0 },
    );
  }
});
