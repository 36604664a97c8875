import assert from "node:assert/strict";
import { pbkdf2Sync } from "node:crypto";
import { after, before, test } from "node:test";
import fc from "fast-check";
import { Redis } from "ioredis";
import { createTask, openConnection, sleep } from "asyncio-ts";
import { until } from "../support/harness.js";
import { needs, start } from "../support/programs.js";

let server, port, redis;
const connect = () =>
  new Redis({
    host: "127.0.0.1",
    port,
    protocol: 2,
    enableReadyCheck: false,
    disableClientInfo: true,
    retryStrategy: null,
  });

async function raw(request) {
  const { reader, writer } = await openConnection({ host: "127.0.0.1", port });
  writer.write(request);
  writer.writeEof();
  return String(await reader.read().finally(() => writer.close()));
}

before(async () => {
  server = start("npm", ["run", "-s", "serve", "--", "--port", "0"], { detached: true });
  port = Number((await server.saw(/127\.0\.0\.1:(\d+) /))[1]);
  redis = connect();
});

after(() => {
  redis.disconnect();
  if (server.child.exitCode === null && server.child.signalCode === null) process.kill(-server.child.pid, "SIGKILL");
});

test("ioredis: strings, counters, binary data and errors", async () => {
  const binary = Buffer.from([0, 255, 13, 10]);
  assert.deepEqual(
    [await redis.ping(), await redis.echo("é"), await redis.set(binary, binary), await redis.getBuffer(binary)],
    ["PONG", "é", "OK", binary],
  );
  assert.deepEqual([await redis.del(binary, "nothing"), await redis.get(binary)], [1, null]);
  const replies = await redis.pipeline(Array.from({ length: 500 }, () => ["incr", "n"])).exec();
  assert.deepEqual(replies.at(-1), [null, 500]);
  await redis.set("big", "9223372036854775807");
  await assert.rejects(redis.incr("big"), /out of range/);
  await assert.rejects(redis.lpush("n", "x"), /WRONGTYPE/);
  await assert.rejects(redis.call("GET"), /wrong number/);
  await assert.rejects(redis.set("k", "v", "EX", 0), /expire time/);
});

test("a key expires, though it is incremented, unless it is set again", async () => {
  await redis.pipeline().set("short", 1, "EX", 1).incr("short").set("renewed", 1, "EX", 1).set("renewed", 2).exec();
  await sleep(1.1);
  assert.deepEqual([await redis.get("short"), await redis.get("renewed")], [null, "2"]);
});

test("BLPOP times out, is woken by LPUSH, and gives nothing to a client that has gone", async () => {
  assert.equal(await redis.blpop("queue", 0.02), null);
  assert.equal(await raw("BLPOP queue 0\r\n"), "$-1\r\n");
  const other = connect();
  const popping = other.blpop("unused", "queue", 0);
  await sleep(0.05);
  assert.equal(await redis.lpush("queue", "a", "b"), 2);
  assert.deepEqual(
    [await popping, await other.blpop("queue", 1)],
    [
      ["queue", "b"],
      ["queue", "a"],
    ],
  );
  other.disconnect();
});

test("HASH runs on a thread", async () => {
  assert.equal(
    await redis.call("HASH", "secret", "salt"),
    pbkdf2Sync("secret", "salt", 100_000, 32, "sha256").toString("hex"),
  );
});

test("typed, unknown, malformed and oversized requests each get a reply", async () => {
  assert.equal(await raw("\ufeffping\n\r\n  ECHO\thi \r\n"), "+PONG\r\n$2\r\nhi\r\n");
  assert.equal(await raw("*1\r\n$6\r\nA\r\n+OK\r\n"), "-ERR unknown command 'A  +OK'\r\n");
  for (const request of [
    "*x\r\n",
    "PING",
    "*2\r\n$1\r\na\r\n",
    "*1\r\n:1\r\n",
    "*1\r\n$-5\r\n",
    "*1\r\n$1\r\nlong\r\n",
    "*9999\r\n",
    "*1\r\n$999999999\r\n",
    "x".repeat(65_600),
  ]) {
    assert.match(await raw(request), /^-ERR Protocol error: .*\r\n$/);
  }
});

test("requests give the same replies however their bytes are split", async () => {
  const word = fc.stringMatching(/^[a-z$*\r\n]{0,12}$/);
  const split = fc.asyncProperty(fc.array(word, { maxLength: 4 }), fc.array(fc.nat(9)), async (words, sizes) => {
    const bulk = (text) => `$${text.length}\r\n${text}\r\n`;
    let request = words.map((each) => `*2\r\n${bulk("ECHO")}${bulk(each)}PING\n`).join("");
    const { reader, writer } = await openConnection({ host: "127.0.0.1", port });
    for (const size of [...sizes, Infinity]) {
      writer.write(request.slice(0, size));
      request = request.slice(size);
      await sleep("1ms");
    }
    writer.writeEof();
    const replies = String(await reader.read().finally(() => writer.close()));
    assert.equal(replies, words.map((each) => `${bulk(each)}+PONG\r\n`).join(""));
  });
  await fc.assert(split, { seed: 1, numRuns: 60 });
});

test("unfinished requests share 64 MiB, and the largest give way to others", async () => {
  const value = Buffer.alloc(15 * 1024 * 1024, "v");
  const header = (command) => `*3\r\n$${command.length}\r\n${command}\r\n$${value.length}\r\n`;
  // One kind stops halfway, and the other is whole but blocks.
  for (const [command, rest] of [
    ["SET", ""],
    ["BLPOP", "\r\n$1\r\n0\r\n"],
  ]) {
    const clients = [];
    for (let i = 0; i < 7; i++) {
      const { reader, writer } = await openConnection({ host: "127.0.0.1", port });
      writer.writeLines([header(command), value, rest]);
      clients.push({ writer, reply: createTask(() => reader.read().then(String, (error) => error.code)) });
    }
    const evicted = () => clients.filter(({ reply }) => reply.done());
    await until(() => evicted().length >= 3);
    for (const { reply } of evicted()) assert.match(reply.result(), /^(-OOM .*\r\n|ECONNRESET|EPIPE)$/);
    assert.equal(await redis.ping(), "PONG");
    assert.equal(evicted().length, 3);
    for (const { writer, reply } of clients) (reply.cancel(), writer.transport.abort());
  }
});

test("finished requests give their memory back", async () => {
  const value = Buffer.alloc(10 * 1024 * 1024 - 1, "abc");
  for (let i = 0; i < 8; i++) assert.equal(await redis.set("large", value), "OK");
  assert.ok((await redis.getBuffer("large")).equals(value));
});

test("redis-cli and redis-benchmark", needs("redis-cli", "redis-benchmark"), async () => {
  const target = ["-h", "127.0.0.1", "-p", String(port)];
  assert.equal(
    (await start("redis-cli", target, { input: "SET greeting hello\nGET greeting\n" }).ended).stdout,
    "OK\nhello\n",
  );
  const { code, stdout } = await start("redis-benchmark", [
    ...target,
    "-t",
    "ping,set,get,incr,lpush",
    "-n",
    "2000",
    "-P",
    "4",
    "--csv",
  ]).ended;
  assert.deepEqual([code, stdout.trim().split("\n").length, await redis.get("counter:__rand_int__")], [0, 7, "2000"]);
});

test("Ctrl-C, sent to npm and the server alike, closes every client and ends quietly", async () => {
  const { reader, writer } = await openConnection({ host: "127.0.0.1", port });
  writer.write("PING\r\nBLPOP never 0\r\n");
  await reader.readLine();
  process.kill(-server.child.pid, "SIGINT");
  const { stdout, stderr } = await server.ended;
  assert.deepEqual([(await reader.read()).length, stdout.endsWith("stopped\n"), stderr], [0, true, ""]);
  writer.close();
});
