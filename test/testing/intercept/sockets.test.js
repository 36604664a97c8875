import assert from "node:assert/strict";
import dgram from "node:dgram";
import dns from "node:dns";
import { once } from "node:events";
import net from "node:net";
import { hostname, networkInterfaces } from "node:os";
import { buffer, text } from "node:stream/consumers";
import { test } from "node:test";
import tls from "node:tls";
import { promisify } from "node:util";
import { openConnection, sleep, startServer } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { thrownBy } from "../../support/harness.js";
import { delay, interceptTest } from "../../support/intercept.js";
import { ask, echo, pattern } from "../../support/net.js";
import { ca, identity, scratchFolder } from "../../support/programs.js";

const savedEarly = { lookup: promisify(dns.lookup), resolve4: dns.promises.resolve4, connect: tls.connect };

/** The events of a socket, until it closes. Reads that follow each other are joined. */
function eventsOf(socket) {
  const events = [];
  socket.on("data", (chunk) =>
    events.push(`data ${events.at(-1)?.startsWith("data") ? events.pop().slice(5) : ""}${chunk}`),
  );
  for (const name of ["connect", "secureConnect", "end", "timeout"]) socket.on(name, () => events.push(name));
  socket.on("error", ({ code, syscall }) => events.push(`error ${syscall} ${code}`));
  return new Promise((resolve) => socket.on("close", (failed) => resolve([...events, `close ${failed}`])));
}

const onData = (act) => (socket) => socket.once("data", () => act(socket));
const greet = (socket) => socket.write("hi");

/** What the client and the server do. */
const conversations = {
  "an orderly close": [(client) => client.end("ping"), onData((peer) => peer.end("pong"))],
  "a half-close": [(client) => client.end("a"), (peer) => peer.on("end", () => delay(20).then(() => peer.end("b")))],
  "writes and then destroy": [
    (client) => client.once("data", () => (client.write("a"), client.write("b"), client.destroy())),
    (peer) => (greet(peer), peer.on("end", () => peer.end())),
  ],
  "a reset by the server": [greet, onData((peer) => peer.resetAndDestroy())],
  "a reset by the client": [onData((client) => client.resetAndDestroy()), greet],
  "an idle timeout": [
    (client) => client.setTimeout(200, () => client.end()),
    (peer) => (greet(peer), peer.on("end", () => peer.end())),
  ],
  "empty and corked writes": [
    (client) => (client.write(""), client.cork(), client.write("é"), client.write("61", "hex"), client.end()),
    (peer) => peer.on("end", () => peer.end()),
  ],
};

async function converse([asClient, asServer], { secure, path }) {
  const options = { allowHalfOpen: true };
  const server = secure ? tls.createServer({ ...options, ...identity("localhost") }) : net.createServer(options);
  const served = new Promise((resolve) =>
    server.once(secure ? "secureConnection" : "connection", (peer) => (resolve(eventsOf(peer)), asServer(peer))),
  );
  await once(server.listen(path ?? { host: "127.0.0.1", port: 0 }), "listening");
  const place = path ? { path } : { host: "127.0.0.1", port: server.address().port };
  const client = secure ? savedEarly.connect({ ...place, ca, servername: "localhost" }) : net.connect(place);
  const events = Promise.all([eventsOf(client), served]);
  asClient(client);
  return events.finally(() => once(server.close(), "close"));
}

for (const [name, conversation] of Object.entries(conversations)) {
  const kinds = { TCP: {}, TLS: { secure: true }, "a Unix socket": { path: `${scratchFolder()}/socket` } };
  for (const [kind, options] of Object.entries(kinds)) {
    // Node resets only plain TCP, and TLS may or may not have sent what is written just before a destroy.
    if (kind !== "TCP" && (name.includes("reset") || (options.secure && name.includes("destroy")))) continue;
    test(`${name} over ${kind} gives the same events as on real sockets`, async () => {
      const real = await converse(conversation, options);
      for (const seed of [1, 2, 3])
        assert.deepEqual(await simulate(() => converse(conversation, options), { seed, intercept: true }), real);
    });
  }
}

/** Runs `work` on a host, and gives its result. */
const on = (network, host, work) => network.host(host).createTask(work);
const errorOf = async (socket) => (await once(socket, "error"))[0];

interceptTest("each host has its own ports and address, and errors are Node's", async ({ network }) => {
  const serve = () => net.createServer((peer) => peer.end(`${peer.localAddress} ${peer.remoteAddress}`)).listen(80);
  for (const name of ["a", "B"]) await on(network, name, serve);
  assert.equal(await text(net.connect(80, "a")), "10.0.0.2 10.0.0.1");
  assert.equal(await text(net.connect(80, "b")), "10.0.0.3 10.0.0.1");
  assert.equal((await on(network, "a", () => errorOf(serve()))).code, "EADDRINUSE");
  assert.equal((await errorOf(net.createServer().listen(80, "10.0.0.2"))).code, "EADDRNOTAVAIL");
  assert.equal((await errorOf(net.connect(81, "a"))).message, "connect ECONNREFUSED 10.0.0.2:81");
  assert.equal((await errorOf(net.connect(80, "nowhere.invalid"))).message, "getaddrinfo ENOTFOUND nowhere.invalid");
  assert.equal((await errorOf(net.connect(80, "10.0.9.9"))).code, "EHOSTUNREACH");
});

interceptTest("a socket connects again, and tries each address of a name", async ({ network }) => {
  await on(network, "a", () => net.createServer((peer) => peer.end("plain")).listen(80));
  await on(network, "a", () => tls.createServer(identity("localhost"), (peer) => peer.end("secure")).listen(443));
  const addresses = ["10.0.0.1", "10.0.0.2"].map((address) => ({ address, family: 4 }));
  const options = { host: "both", autoSelectFamily: true, lookup: (_name, _options, done) => done(null, addresses) };
  assert.equal(await text(net.connect({ ...options, port: 80 })), "plain");
  assert.equal(await text(tls.connect({ ...options, port: 443, ca, servername: "localhost" })), "secure");
  const socket = net.connect(81, "a").on("error", () => {});
  await new Promise((resolve) => socket.once("close", resolve));
  assert.equal(String(await once(socket.connect(80, "a"), "data")), "plain");
});

interceptTest("a partition stalls a stream, times a connect out, and fails keep-alive", async ({ network, loop }) => {
  await on(network, "a", () => net.createServer((peer) => peer.on("error", () => {}).pipe(peer)).listen(80));
  const [talker, idler] = [
    net.connect(80, "a"),
    net.connect({ port: 80, host: "a", keepAlive: true, keepAliveInitialDelay: 30_000 }),
  ];
  await sleep(1);
  network.partition("main", "a");
  talker.write("late");
  const failures = await Promise.all(
    [idler, net.connect(80, "a")].map(async (each) => [(await errorOf(each)).message, Math.floor(loop.time())]),
  );
  assert.deepEqual(failures, [
    ["read ETIMEDOUT", 40],
    ["connect ETIMEDOUT 10.0.0.2:80", 128],
  ]);
  network.heal();
  assert.equal(String(await once(talker, "data")), "late");
});

for (const secure of [false, true]) {
  interceptTest(
    `a slow reader holds the writer back, and every byte arrives${secure ? ", over TLS" : ""}`,
    async () => {
      const data = pattern(3_000_000);
      let written = false;
      const send = (peer) => peer.end(data, () => (written = true));
      (secure ? tls.createServer(identity("localhost"), send) : net.createServer(send)).listen(80);
      const client = secure ? tls.connect({ port: 80, ca }) : net.connect(80);
      await sleep(60);
      assert.equal(written, false);
      assert.ok(data.equals(await buffer(client)) && written);
    },
    { seed: 3 },
  );
}

interceptTest("Node's sockets and the library's talk to each other", async ({ network }) => {
  const ours = await on(network, "ours", () => startServer(echo, { host: "0.0.0.0", port: 7 }));
  await on(network, "theirs", () => net.createServer((peer) => peer.pipe(peer)).listen(7));
  assert.equal(await text(net.connect(7, "ours").end("one\n")), "one\n");
  assert.match(String(await ask({ host: "theirs", port: 7 }, "two\n", openConnection)), /^two/);
  ours.close();
});

interceptTest("a host that crashes loses its timers and sockets, and hears nothing more", async ({ network }) => {
  const heard = [];
  const host = network.host("a");
  const service = host.start(async () => {
    setInterval(() => heard.push("tick"), 1500);
    net.createServer((peer) => peer.on("close", () => heard.push("close")).write("hello")).listen(80);
    await delay(1e9);
  });
  await sleep(1);
  const client = net.connect(80, "a").resume();
  await sleep(1);
  host.crash();
  assert.equal((await errorOf(client)).message, "read ECONNRESET");
  await sleep(60);
  assert.deepEqual([heard, (await errorOf(net.connect(80, "a"))).code], [["tick"], "ECONNREFUSED"]);
  assert.ok(service.cancelled());
  host.restart();
  const again = net.connect(80, "a");
  assert.equal(String(await once(again, "data")), "hello");
  again.destroy();
  host.crash();
});

interceptTest("every way to look a name up sees the simulated hosts, and only those", async ({ network }) => {
  const { address } = network.host("db");
  const { promises } = dns;
  assert.deepEqual(await on(network, "db", () => [hostname(), networkInterfaces().eth0[0].address]), ["db", address]);
  assert.deepEqual(await savedEarly.lookup("db"), { address, family: 4 });
  assert.deepEqual(await promises.lookup("db", { all: true }), [{ address, family: 4 }]);
  assert.deepEqual(await promises.lookup("localhost", 6), { address: "::1", family: 6 });
  assert.deepEqual(await savedEarly.resolve4("db"), [address]);
  assert.deepEqual(await promises.reverse(address), ["db"]);
  assert.equal((await promises.lookupService(address, 5432)).hostname, "db");
  for (const look of [savedEarly.lookup, promises.lookup, promises.resolveSrv, promisify(dns.resolve6)])
    await assert.rejects(look("nowhere.invalid"), { code: "ENOTFOUND" });
  await assert.rejects(new promises.Resolver().resolveTxt("db"), { code: "ENODATA" });
});

test("a real server is out of reach, even over a connection that is already open", async () => {
  let bytes = 0;
  const server = net.createServer((peer) => peer.on("data", ({ length }) => (bytes += length)));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  const intercepted = (work) => simulate(work, { intercept: true });
  assert.equal((await intercepted(() => errorOf(net.connect(port, "127.0.0.1")))).code, "ECONNREFUSED");
  const pooled = net.connect(port, "127.0.0.1").on("error", () => {});
  await once(pooled, "connect");
  await assert.rejects(
    intercepted(() => (pooled.write("x"), sleep(1))),
    /cannot use a real connection: make clients and pools inside/,
  );
  const datagrams = dgram.createSocket("udp4");
  await assert.rejects(
    intercepted(() => datagrams.send("x", port, "127.0.0.1")),
    /node:dgram is not simulated/,
  );
  datagrams.close();
  await once(server.close(), "close");
  assert.equal(bytes, 0);
});

test("a connection that is kept from an earlier run fails the next one, instead of hanging", async () => {
  let kept;
  const work = async () => {
    net.createServer((peer) => peer.pipe(peer)).listen(80);
    (kept ??= net.connect(80).on("error", () => {})).write("x");
    await once(kept, "data");
  };
  await simulate(work, { intercept: true });
  assert.match((await thrownBy(simulate(work, { intercept: true }))).message, /a connection of another simulation/);
});
