import assert from "node:assert/strict";
import { createSecureContext } from "node:tls";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, onDrivers, thrownBy } from "../support/harness.js";
import { ask, echo, LOOPBACK, pattern, Recorder, using, withProtocols, withStreams } from "../support/net.js";
import { ca, identity } from "../support/programs.js";

const { createTask, gather, openConnection, sleep, startServer, TimeoutError } = aio;

const tls = identity("localhost");
const trusting = { tls: { ca } };
const secured = { client: trusting, server: { tls } };

onDrivers(ALL_DRIVERS, (it) => {
  it("carries a large transfer with flow control, and closes cleanly", () =>
    withStreams(async (client, server) => {
      const data = pattern(12_000_000);
      client.writer.write(data);
      await assert.rejects(aio.timeout(0.03, client.writer.drain()), TimeoutError);
      assert.equal(client.writer.canWriteEof(), false);
      assert.throws(() => client.writer.writeEof(), aio.NotImplementedError);
      client.writer.close();
      assert.ok((await server.reader.read()).equals(data));
      server.writer.close();
      await gather([client.writer.waitClosed(), server.writer.waitClosed()]);
    }, secured));

  it("verifies the certificate and the name by default", () =>
    using(startServer(echo, { ...LOOPBACK, tls }), async ({ addresses: [address] }) => {
      await assert.rejects(openConnection({ ...address, tls: true }), { code: /UNABLE_TO|SELF_SIGNED/ });
      await assert.rejects(openConnection({ ...address, ...trusting, serverHostname: "wrong.test" }), {
        code: "ERR_TLS_CERT_ALTNAME_INVALID",
      });
      assert.equal(await ask({ ...address, ...trusting }, "by address"), "by address");
      assert.equal(await ask({ ...address, host: "localhost", family: 4, ...trusting }, "by name"), "by name");
      assert.equal(await ask({ ...address, tls: { rejectUnauthorized: false } }, "unchecked"), "unchecked");
      await assert.rejects(startServer(echo, { ...LOOPBACK, tls: true }), /key, cert/);
      await assert.rejects(openConnection({ ...address, serverHostname: "x" }), /without the tls option/);
    }));

  it("does SNI, ALPN and client certificates", () => {
    const SNICallback = (_name, done) => done(null, createSecureContext({ ...identity("other.test"), ca }));
    return withStreams(
      async (client, server) => {
        const info = ({ writer }) => [writer.getExtraInfo("peercert").subject.CN, writer.getExtraInfo("alpnProtocol")];
        assert.deepEqual(
          [info(client), info(server)],
          [
            ["other.test", "b"],
            ["client", "b"],
          ],
        );
        assert.equal(server.writer.getExtraInfo("servername"), "other.test");
        assert.match(client.writer.getExtraInfo("cipher").version, /TLSv1\.3/);
        assert.deepEqual(client.writer.getExtraInfo("sockname"), server.writer.getExtraInfo("peername"));
      },
      {
        client: { serverHostname: "other.test", tls: { ca, ...identity("client"), ALPNProtocols: ["a", "b"] } },
        server: { tls: { ...tls, ca, requestCert: true, SNICallback, ALPNProtocols: ["b"] } },
      },
    );
  });

  it("a client with no certificate, or an untrusted one, never reaches the handler", async () => {
    for (const [serverCa, client] of [
      [ca, {}],
      [identity("other.test").cert, identity("client")],
    ]) {
      const server = await startServer(() => assert.fail("let in"), {
        ...LOOPBACK,
        tls: { ...tls, ca: serverCa, requestCert: true },
      });
      assert.equal(await ask({ ...server.addresses[0], tls: { ca, ...client } }, "hello").catch(() => ""), "");
      server.close();
      await server.waitClosed();
    }
  });

  it("a silent peer times the handshake out, on either side, and cannot hold up shutdown", async ({ loop }) => {
    await using(
      loop.createServer(() => ({}), LOOPBACK),
      async ({ addresses }) => {
        await assert.rejects(
          openConnection({ ...addresses[0], ...trusting, tlsHandshakeTimeout: "20ms" }),
          /handshake timed out after 20 ms/,
        );
        await assert.rejects(aio.timeout(0.01, openConnection({ ...addresses[0], ...trusting })), TimeoutError);
      },
    );
    for (const tlsHandshakeTimeout of ["20ms", "1h"]) {
      const server = await startServer(echo, { ...LOOPBACK, tls, tlsHandshakeTimeout });
      const { protocol } = await loop.createConnection(() => new Recorder(), server.addresses[0]);
      await (tlsHandshakeTimeout === "1h" ? sleep(0.01) : protocol.lost.wait());
      await gather([server.shutdown({ grace: "1h" }), protocol.lost.wait()]);
    }
  });

  it("a peer that never says goodbye times the shutdown out", () =>
    withStreams(
      async ({ writer }) => {
        writer.close();
        await assert.rejects(writer.waitClosed(), /shutdown timed out/);
      },
      { ...secured, client: { ...trusting, tlsShutdownTimeout: "20ms" } },
    ));

  it("startTls upgrades both writers, and can nest", () =>
    withStreams(async (client, server) => {
      for (const layer of ["outer", "inner"]) {
        server.writer.write("go ahead\n");
        const serverSide = createTask(async () => (await sleep(0.01), await server.writer.startTls({ tls })));
        await client.reader.readLine();
        await gather([client.writer.startTls(trusting), serverSide]);
        client.writer.write(`${layer}\n`);
        assert.equal(String(await server.reader.readLine()), `${layer}\n`);
      }
      assert.equal(client.writer.getExtraInfo("peercert").subject.CN, "localhost");
    }));

  for (const victim of ["server", "client"]) {
    it(`plaintext sent ahead of startTls never reaches the ${victim} as if decrypted`, () =>
      withStreams(async (client, server) => {
        const [target, attacker] = victim === "server" ? [server, client] : [client, server];
        attacker.writer.write("STARTTLS\ninjected command\n");
        await target.reader.readLine();
        await sleep(0.01);
        const [clientSide, serverSide] = await gather(
          [client.writer.startTls(trusting), server.writer.startTls({ tls })],
          { returnExceptions: true },
        );
        assert.ok((victim === "server" ? serverSide : clientSide) instanceof Error);
        assert.ok((await thrownBy(target.reader.read(99))) instanceof Error);
      }));
  }

  it("loop.startTls upgrades a transport and swaps its protocol", ({ loop }) =>
    withProtocols(async (client, server) => {
      const upgraded = new Recorder();
      const [transport] = await gather([
        loop.startTls(client.transport, client, trusting),
        loop.startTls(server.transport, upgraded, { tls, serverSide: true }),
      ]);
      transport.write("secret");
      transport.close();
      await upgraded.lost.wait();
      assert.deepEqual([String(upgraded.data), upgraded.events, server.size], ["secret", ["data", "eof", "lost"], 0]);
    }));

  it("aborting during startTls ends the handshake", () =>
    withStreams(async ({ writer }) => {
      const upgrading = createTask(writer.startTls(trusting));
      await sleep(0.01);
      writer.close();
      await assert.rejects(upgrading, { code: "ECONNABORTED" });
    }));
});
