import assert from "node:assert/strict";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { loopTest } from "../support/harness.js";
import { echo, LOOPBACK, using, withStreams } from "../support/net.js";
import { ca, identity, scratchFolder } from "../support/programs.js";
import { warningsOf } from "../support/warnings.js";

const { openConnection, startServer } = aio;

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
