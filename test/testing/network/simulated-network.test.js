import assert from "node:assert/strict";
import { test } from "node:test";
import { createTask, getRunningLoop, openConnection, sleep, startServer, timeout, TimeoutError } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { simTest } from "../../support/harness.js";
import { ask, echo, pattern, using } from "../../support/net.js";

const DB = { host: "db", port: 5000 };
const quietEcho = (reader, writer) => echo(reader, writer).catch(() => writer.close());
const serve =
  (handler = quietEcho) =>
  async () =>
    await (await startServer(handler, { port: DB.port })).serveForever();

/** Runs `body` while the host "db" serves. */
function withDb(name, body, options, handler) {
  simTest(
    name,
    async (context) => {
      const db = context.network.host("db");
      db.start(serve(handler));
      await sleep(0);
      await body({ ...context, db });
      db.crash();
    },
    options,
  );
}

withDb(
  "hosts have names, addresses, ports and loopbacks of their own",
  async ({ network, loop }) => {
    const web = network.host("web");
    assert.equal(await web.createTask(() => ask(DB, "")), web.address);
    assert.deepEqual([loop.time(), loop.driverName], [4, "simulated"]);
    await assert.rejects(openConnection({ ...DB, host: "localhost" }), { code: "ECONNREFUSED" });
    await assert.rejects(openConnection({ ...DB, host: "nowhere" }), { code: "ENOTFOUND" });
    await assert.rejects(startServer(echo, DB), { code: "EADDRNOTAVAIL" });
    assert.throws(() => network.partition("main", "dbb"), /no host 'dbb'; there are main, db, web/);
  },
  { network: { latency: 1 } },
  async (reader, writer) => (
    await reader.readLine(),
    writer.write(`${writer.getExtraInfo("peername").host}\n`),
    writer.close()
  ),
);

withDb("a partition stalls streams and connects until it heals", async ({ network, loop }) => {
  const { reader, writer } = await openConnection(DB);
  network.partition("main", ["db"]);
  writer.write("delayed\n");
  await assert.rejects(timeout(60, reader.readLine()), TimeoutError);
  await assert.rejects(openConnection(DB), { code: "ETIMEDOUT" });
  loop.callLater(2, () => network.heal());
  assert.deepEqual([await ask(DB, "retried"), String(await reader.readLine())], ["retried", "delayed\n"]);
  network.reset("main", "db");
  await assert.rejects(reader.read(1), { code: "ECONNRESET" });
});

withDb("a crash resets connections and cancels the host's tasks; a restart starts afresh", async ({ db }) => {
  const { reader } = await openConnection(DB);
  const lastWords = db.createTask(() => sleep(Infinity).catch(() => openConnection(DB)));
  await sleep(1);
  db.crash();
  await assert.rejects(reader.read(1), { code: "ECONNRESET" });
  await assert.rejects(lastWords, { code: "ENETDOWN" });
  await assert.rejects(openConnection(DB), { code: "ECONNREFUSED" });
  assert.throws(() => db.createTask(() => {}), /restart/);
  db.restart();
  assert.equal(await ask(DB, "back"), "back");
});

test("reads are split and merged as the seed says, and the bytes stay the same", async () => {
  const data = pattern(2000);
  const sizes = (seed) =>
    simulate(
      () => {
        async function drip(_reader, writer) {
          for (let at = 0; at < data.length; at += 100) (writer.write(data.subarray(at, at + 100)), await sleep("1ms"));
          writer.close();
        }
        return using(startServer(drip, { port: 1 }), async () => {
          const { reader } = await openConnection({ host: "main", port: 1 });
          const chunks = [];
          while (!reader.atEof()) chunks.push(await reader.read(9999));
          assert.ok(Buffer.concat(chunks).equals(data));
          return chunks.map((chunk) => chunk.length).filter(Boolean);
        });
      },
      { seed, network: { latency: { min: 0, max: "5ms" } } },
    );
  const [first, again, other] = await Promise.all([1, 1, 2].map(sizes));
  assert.deepEqual(first, again);
  assert.notDeepEqual(first, other);
  assert.ok(first.some((size) => size > 100) && first.some((size) => size % 100 > 0));
});

simTest(
  "datagrams are lost, reordered, and dropped by a partition",
  async ({ network, loop }) => {
    const got = [];
    const listen = () =>
      getRunningLoop().createDatagramEndpoint(() => ({ datagramReceived: (data) => got.push(Number(data)) }), {
        localAddress: { host: "0.0.0.0", port: 53 },
      });
    const server = await network.host("dns").createTask(listen);
    const { transport } = await loop.createDatagramEndpoint(() => ({}));
    const send = () =>
      createTask(
        () => (Array.from({ length: 200 }, (_, n) => transport.sendTo(String(n), { host: "dns", port: 53 })), sleep(1)),
      );
    await send();
    assert.ok(got.length > 70 && got.length < 130 && got.some((n, i) => n < got[i - 1]));
    network.configure({ datagramLoss: 0 });
    network.partition("main", "dns");
    got.length = 0;
    await send();
    assert.deepEqual(got, []);
    assert.throws(() => network.configure({ datagramLoss: 5 }), RangeError);
    for (const each of [transport, server.transport]) each.close();
  },
  { seed: 1, network: { datagramLoss: 0.5, latency: { min: 0, max: 0.5 } } },
);
