import assert from "node:assert/strict";
import { connect } from "node:net";
import { after, before, beforeEach, describe } from "node:test";
import { explore, simulate } from "asyncio-ts/testing";
import { Redis } from "ioredis";
import { outerTest } from "../../support/bridge.js";
import { shareQueue } from "../../support/bridge-programs.js";
import { simTest, thrownBy } from "../../support/harness.js";
import { delay } from "../../support/intercept.js";
import { start } from "../../support/programs.js";
import { needsRedis, startRedis } from "../../support/redis.js";

const SEEDS = Number(process.env.BRIDGE_SEEDS ?? 10);
const password = "open-sesame";

describe("a bridge to Redis", needsRedis, () => {
  let server, admin, to;
  const warnings = [];
  before(async () => {
    server = await startRedis({ flags: ["--requirepass", password] });
    to = { path: server.url };
    admin = new Redis(server.url, { password });
    process.on("warning", ({ code, message }) => warnings.push(`${code} ${message}`));
  });
  beforeEach(() => admin.flushall());
  after(async () => {
    await admin?.quit();
    await server?.stop();
    assert.deepEqual(warnings, []);
  });

  function bridge(network, options) {
    network.host("cache").bridge({ port: 6379, to, protocol: "redis" });
    return (more) => new Redis({ host: "cache", password, ...options, ...more }).on("error", () => {});
  }

  const secondsOf = async (promise, began = Date.now()) => [await promise, Math.round((Date.now() - began) / 1000)];

  for (const protocol of [2, 3]) {
    const it = (name, body) =>
      simTest(`RESP ${protocol}: ${name}`, ({ network }) => body(bridge(network, { protocol }), network), {
        intercept: true,
        seed: protocol,
      });

    it("runs pipelines, transactions and scripts", async (open) => {
      const [redis, other] = [open(), open()];
      const replies = await redis
        .pipeline()
        .set("n", 1)
        .incr("n")
        .lpop("n")
        .hset("h", "a", "\r\n")
        .hgetall("h")
        .get("none")
        .exec();
      assert.deepEqual(
        replies.map(([error, reply]) => error?.message.split(" ")[0] ?? reply),
        ["OK", 2, "WRONGTYPE", 1, { a: "\r\n" }, null],
      );
      assert.deepEqual(await redis.multi().blpop("empty", 0).incr("n").exec(), [
        [null, null],
        [null, 3],
      ]);
      await redis.watch("n");
      await other.incr("n");
      assert.equal(await redis.multi().incr("n").exec(), null);
      assert.deepEqual(await redis.eval("return {redis.call('get', KEYS[1]), {1, {}}}", 1, "n"), ["4", [1, []]]);
      const large = Buffer.alloc(1_000_000, "*1\r\n");
      await redis.set("large", large);
      assert.ok(large.equals(await redis.getBuffer("large")));
      assert.equal(await redis.quit(), "OK");
    });

    it("delivers each message at once, to channels and patterns", async (open) => {
      const [subscriber, publisher] = [open(), open()];
      const heard = [];
      subscriber.on("message", (...words) => heard.push(words)).on("pmessage", (...words) => heard.push(words));
      await subscriber.subscribe("a", "b");
      await subscriber.psubscribe("b*");
      await publisher.publish("b", "one");
      await delay(1);
      assert.deepEqual(heard.splice(0), [
        ["b", "one"],
        ["b*", "b", "one"],
      ]);
      await subscriber.unsubscribe();
      await subscriber.punsubscribe();
      assert.equal(await publisher.publish("b", "two"), 0);
      await publisher.rpush("list", "message", "b", "three");
      assert.deepEqual([await subscriber.lrange("list", 0, -1), heard], [["message", "b", "three"], []]);
    });

    it("blocks in virtual time, and serves the blocked in order", async (open) => {
      const [redis, second, producer] = [open(), open(), open()];
      assert.deepEqual(await secondsOf(redis.blpop("jobs", 3600)), [null, 3600]);
      assert.deepEqual(await secondsOf(redis.blmpop(60.2, 1, "jobs", "LEFT")), [null, 60]);
      assert.deepEqual(await secondsOf(redis.xread("BLOCK", 90_000, "STREAMS", "block", "$")), [null, 90]);
      assert.deepEqual(await secondsOf(redis.wait(1, 30_000)), [0, 30]);
      assert.match((await thrownBy(redis.blpop("jobs", -1))).message, /negative/);
      setTimeout(() => producer.rpush("jobs", "x", "y"), 500_000);
      const waits = [
        redis.blpop("jobs", 600),
        redis.llen("jobs"),
        delay(100).then(() => second.blmove("jobs", "taken", "LEFT", "LEFT", 0)),
      ];
      assert.deepEqual(await secondsOf(Promise.all(waits)), [[["jobs", "x"], 0, "y"], 500]);
      // The timeout of the one that was served must not end this one.
      assert.deepEqual(await secondsOf(redis.blpop("jobs", 200)), [null, 200]);
    });

    it("gives no item to a client that has gone, and lets one client kill another", async (open, network) => {
      const [redis, victim] = [open(), open()];
      network.host("worker").start(() => void open().blpop("jobs", 0));
      await delay(100);
      network.host("worker").crash();
      await delay(2);
      await redis.rpush("jobs", "x");
      assert.equal(await redis.llen("jobs"), 1);
      const id = await victim.client("ID");
      await redis.client("KILL", "ID", id);
      await delay(10_000);
      assert.equal(victim.status, "ready");
      assert.notEqual(await victim.client("ID"), id);
    });
  }

  simTest(
    "understands commands that are cut at any point",
    async ({ network }) => {
      bridge(network);
      const bytes = Buffer.from(
        `SUBSCRIBE a\r\nAUTH ${password}\r\n\r\n*0\r\n*2\r\n$4\r\nECHO\r\n$4\r\n*\r\n$\r\nPING\nQUIT\r\n`,
      );
      for (const pieces of [[bytes], [...bytes].map((byte) => Buffer.of(byte))]) {
        const socket = connect(6379, "cache");
        const answer = socket.toArray();
        for (const piece of pieces) await delay(20, socket.write(piece));
        assert.match(
          String(Buffer.concat(await answer)),
          /^-NOAUTH .*\r\n\+OK\r\n\$4\r\n\*\r\n\$\r\n\+PONG\r\n\+OK\r\n$/,
        );
      }
    },
    { intercept: true, seed: 1 },
  );

  outerTest("replays each seed of a shared queue, and leaves no client behind", async () => {
    const play = async (seed) => (await admin.flushall(), shareQueue(seed, to, password));
    const logs = new Set();
    for (let seed = 1; seed <= SEEDS; seed++) {
      const log = await play(seed);
      assert.deepEqual(await play(seed), log, `seed ${seed}`);
      assert.equal(log.filter((line) => line.includes("heard")).length + (await admin.llen("jobs")), 4);
      logs.add(log.join());
    }
    assert.equal(logs.size, SEEDS);
    assert.equal((await admin.client("LIST")).trim().split("\n").length, 1);
  });

  outerTest("reports commands without passwords, and a reply that differs in a second run", async () => {
    const work = async ({ network }) => {
      const open = bridge(network);
      const [redis, old] = [open(), open({ protocol: 2 })];
      await old.hset("user:1", "password", "hunter2");
      await redis.set("user:2", '{"password":"hunter2"}');
      await redis.acl("SETUSER", "guest", ">hunter2");
      await redis.call("NOPE", "password", "hunter2").catch(() => {});
      await redis.set("note", `\x1b[2J${password}`);
      await redis.blpop("jobs", 1);
      await redis.time();
      assert.fail("always");
    };
    const { message } = await thrownBy(explore(work, { intercept: true, beforeEach: () => admin.flushall() }));
    assert.doesNotMatch(message, /hunter2|sesame/);
    assert.match(
      message,
      /main#2 ran HSET user:1 password \*\*\*\n[^]*SET note \\u001b\[2J\*\*\*\n.*BLPOP jobs 1\n.*main#1 is blocked/,
    );
    assert.match(message, /The first reply that differed .* main#1's TIME\n +first run: +\d+ \d+\n/);
  });

  outerTest("refuses what has no single reply", async () => {
    const work = ({ network }) => bridge(network)().client("REPLY", "OFF");
    assert.match(
      (await thrownBy(simulate(work, { intercept: true }))).message,
      /^main#1 sent CLIENT REPLY, which a bridge cannot/,
    );
  });

  for (const extension of ["js", "cjs"]) {
    outerTest(
      `stops a blocking command at a deadline under auto, and lets the process end, in the ${extension} build`,
      async () => {
        const code = `
        require("./dist/auto.${extension}");
        const { timeout, getRunningLoop } = require("./dist/index.${extension}");
        const { simulate } = require("./dist/testing.${extension}");
        const { Redis } = require("ioredis");
        simulate(async ({ network }) => {
          network.host("cache").bridge({ port: 6379, to: ${JSON.stringify(to)}, protocol: "redis" });
          const redis = new Redis({ host: "cache", password: "${password}" });
          try {
            await timeout("1h", async () => await redis.blpop("jobs", 0));
          } catch (error) {
            await redis.rpush("jobs", "x");
            console.log(error.name, Math.round(getRunningLoop().time()), await redis.lpop("jobs"));
          }
        }, { intercept: true, seed: 1 });`;
        const ended = await start(process.execPath, ["-e", code]).ended;
        assert.deepEqual(ended, { code: 0, signal: null, stdout: "TimeoutError 3600 x\n", stderr: "" });
      },
    );
  }
});
