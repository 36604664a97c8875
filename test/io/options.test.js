import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, loopTest, onDrivers } from "../support/harness.js";
import { ask, echo, LOOPBACK, using, withStreams } from "../support/net.js";
import { ca, identity, scratchFolder } from "../support/programs.js";

const { openConnection, sleep, startServer } = aio;

async function warningsOf(body) {
  const messages = [];
  const listener = ({ message }) => messages.push(message);
  process.on("warning", listener);
  try {
    await body();
    await sleep(0.001);
  } finally {
    process.off("warning", listener);
  }
  return messages;
}

onDrivers(ALL_DRIVERS, (it) => {
  it("hostname stands for host, and digits for a port, without a warning", async ({ loop }) => {
    const warnings = await warningsOf(async () => {
      await using(startServer(echo, { hostname: "127.0.0.1", port: "0" }), async ({ addresses }) => {
        const [{ port }] = addresses;
        assert.deepEqual(addresses, [{ host: "127.0.0.1", port }]);
        const localAddress = { hostname: "127.0.0.1", port: "0" };
        assert.equal(await ask({ hostname: "127.0.0.1", port: `${port}\n`, localAddress }, "typed"), "typed");
        assert.equal(await ask(new URL(`tcp://127.0.0.1:${port}`), "by URL"), "by URL");
        const [found] = await loop.getAddrInfo("127.0.0.1", String(port));
        assert.equal(await ask(found, "resolved"), "resolved");
      });
    });
    assert.deepEqual(warnings, []);
  });

  it("a port that is not plainly a number is refused", async () => {
    for (const port of ["", " ", "0x50", "1e3", "-1", "80.0", "80a", undefined, 80n])
      await assert.rejects(startServer(echo, { ...LOOPBACK, port }), /number or a string of digits/);
    await assert.rejects(startServer(echo, { ...LOOPBACK, port: "65536" }), /from 0 to 65535/);
  });

  it("sendTo takes an address in every spelling, connected or not", async ({ loop }) => {
    const heard = new aio.Queue();
    const open = async (options) =>
      (await loop.createDatagramEndpoint(() => ({ datagramReceived: (data) => heard.putNowait(`${data}`) }), options))
        .transport;
    const server = await open({ localAddress: { hostname: "[::1]", port: "0" } });
    const { port } = server.getExtraInfo("sockname");
    const spellings = [
      { host: "[::1]", port },
      { hostname: "::1", port: String(port) },
    ];
    for (const client of [await open({ family: 6 }), await open({ remoteAddress: spellings[0] })]) {
      for (const address of spellings) {
        client.sendTo("hello", address);
        assert.equal(await heard.get(), "hello");
      }
      client.close();
    }
    server.close();
  });
});

loopTest("serveHttp honours hostname, and passes Node's own options on without a warning", async () => {
  const server = createServer();
  const warnings = await warningsOf(async () => {
    const task = aio.createTask(aio.serveHttp(server, { hostname: "127.0.0.1", port: "0", exclusive: true }));
    await once(server, "listening");
    assert.equal(server.address().address, "127.0.0.1");
    task.cancel();
    await aio.wait([task]);
  });
  assert.deepEqual(warnings, []);
});

loopTest("of two different hosts, host is used, with a warning", async () => {
  const warnings = await warningsOf(() =>
    using(startServer(echo, { ...LOOPBACK, hostname: "127.0.0.2" }), ({ addresses }) =>
      assert.equal(addresses[0].host, "127.0.0.1"),
    ),
  );
  assert.match(warnings.join(), /hostname is ignored/);
});

loopTest("an unknown option warns once with the nearest real one, and the call works", async ({ loop }) => {
  const path = join(scratchFolder(), "socket");
  const close = ({ transport, writer }) => (transport ?? writer).close();
  const nothing = () => ({});
  async function mistype() {
    const server = await startServer(echo, { ...LOOPBACK, reuse_port: true });
    close(await openConnection({ ...server.addresses[0], keepalive: true }));
    close(await loop.createConnection(nothing, { ...server.addresses[0], localAddr: null }));
    await server.shutdown({ graceMs: 1 });
    await using(aio.startUnixServer(echo, { path, limits: 5 }), async () => {
      close(await aio.openUnixConnection({ path, limt: 5 }));
      close(await loop.createUnixConnection(nothing, { path, servername: "x" }));
    });
    (await loop.createServer(nothing, { ...LOOPBACK, backLog: 5 })).close();
    (await loop.createUnixServer(nothing, { path, serving: false })).close();
    close(await loop.createDatagramEndpoint(nothing, { localAddress: LOOPBACK, broadcast: true }));
    await loop.getAddrInfo("127.0.0.1", 1, { famly: 4 });
    new aio.StreamReader({ Limit: 1 });
    await withStreams(async ({ writer }, peer) => {
      writer.transport.setWriteBufferLimits({ highWaterMark: 1 });
      await loop.sendFile(writer.transport, import.meta.filename, { count: 0, ofset: 1 });
      const accepting = peer.writer.startTls({ tls: { ...identity("localhost"), minVersion: "TLSv1.3" } });
      await aio.gather([accepting, writer.startTls({ tls: { ca }, server_side: false })]);
    });
  }
  assert.deepEqual(
    (await warningsOf(mistype)).map((text) => /^(\S+)\(\).*"(\w+)".*"(\w+)"/.exec(text).slice(1).join(" ")),
    [
      "startServer reuse_port reusePort",
      "openConnection keepalive keepAlive",
      "createConnection localAddr localAddress",
      "server.shutdown graceMs grace",
      "startUnixServer limits limit",
      "openUnixConnection limt limit",
      "createUnixConnection servername serverHostname",
      "createServer backLog backlog",
      "createUnixServer serving startServing",
      "createDatagramEndpoint broadcast allowBroadcast",
      "getAddrInfo famly family",
      "StreamReader Limit limit",
      "setWriteBufferLimits highWaterMark high",
      "sendFile ofset offset",
      "startTls server_side serverSide",
    ],
  );
  assert.deepEqual(await warningsOf(mistype), []);
});

loopTest(
  "raw sockets take the same spellings",
  async ({ loop }) => {
    const [listener, client] = [new aio.Socket(), new aio.Socket()];
    listener.bind({ hostname: "127.0.0.1", port: "0" });
    listener.listen();
    await loop.sockConnect(client, { hostname: "127.0.0.1", port: String(listener.getSockName().port) });
    assert.deepEqual(client.getPeerName(), listener.getSockName());
    for (const socket of [listener, client]) socket.close();
  },
  { skip: !hasEpoll },
);
