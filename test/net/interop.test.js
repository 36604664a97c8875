// Against programs that we did not write.
import assert from "node:assert/strict";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { ask, closedPort, echo, LOOPBACK, using } from "../support/net.js";
import { ca, identity, needs, scratchFolder, start, tlsFile } from "../support/programs.js";

const { openConnection, sleep, startServer } = aio;

const tls = identity("localhost");
const peer = join(import.meta.dirname, "peer.py");

async function answerHttp(reader, writer) {
  const [method] = String(await reader.readUntil("\r\n\r\n")).split(" ");
  writer.write(`HTTP/1.1 200 OK\r\nContent-Length: ${method.length}\r\n\r\n${method}`);
  writer.close();
}

onDrivers(REAL_DRIVERS, (it) => {
  it(
    "openssl s_client, with a client certificate and ALPN",
    async () => {
      const greet = (_reader, writer) => (
        writer.write(`${writer.getExtraInfo("peercert").subject.CN} ${writer.getExtraInfo("alpnProtocol")}`),
        writer.close()
      );
      await using(
        startServer(greet, { ...LOOPBACK, tls: { ...tls, ca, requestCert: true, ALPNProtocols: ["demo"] } }),
        async ({ addresses }) => {
          const args = [
            "-quiet",
            "-verify_return_error",
            "-CAfile",
            tlsFile("ca.pem"),
            "-cert",
            tlsFile("client.pem"),
            "-key",
            tlsFile("client.key"),
            "-alpn",
            "demo",
          ];
          const { code, stdout } = await start("openssl", [
            "s_client",
            "-connect",
            `127.0.0.1:${addresses[0].port}`,
            ...args,
          ]).ended;
          assert.deepEqual([code, stdout], [0, "client demo"]);
        },
      );
    },
    needs("openssl"),
  );

  it(
    "openssl s_server",
    async () => {
      const port = await closedPort();
      const server = start("openssl", [
        "s_server",
        "-accept",
        `127.0.0.1:${port}`,
        "-naccept",
        "1",
        "-rev",
        "-cert",
        tlsFile("localhost.pem"),
        "-key",
        tlsFile("localhost.key"),
      ]);
      await server.saw(/ACCEPT/);
      assert.equal(await ask({ host: "127.0.0.1", port, tls: { ca } }, "stressed"), "desserts");
      await server.ended;
    },
    needs("openssl"),
  );

  it(
    "curl, over TLS and over a Unix socket",
    async () => {
      const path = join(scratchFolder(), "http.sock");
      const curl = async (...args) => (await start("curl", ["-sS", "--noproxy", "*", ...args]).ended).stdout;
      await using(startServer(answerHttp, { ...LOOPBACK, tls }), async ({ addresses }) => {
        assert.equal(await curl("--cacert", tlsFile("ca.pem"), `https://127.0.0.1:${addresses[0].port}/`), "GET");
      });
      await using(aio.startUnixServer(answerHttp, { path }), async () =>
        assert.equal(await curl("--unix-socket", path, "-X", "PURGE", "http://localhost/"), "PURGE"),
      );
    },
    needs("curl"),
  );

  it(
    "socat gets its answer after it has half closed, over TCP and TLS, and over UDP",
    async ({ loop }) => {
      const socat = async (address, wait = "10") =>
        (await start("socat", ["-t", wait, "-", address], { input: "request" }).ended).stdout;
      const answerAtEnd = async (reader, writer) => (
        writer.write(await sleep(0.01, `${await reader.read()} answered`)),
        writer.close()
      );
      await using(startServer(answerAtEnd, LOOPBACK), async ({ addresses }) =>
        assert.equal(await socat(`TCP:127.0.0.1:${addresses[0].port}`), "request answered"),
      );
      await using(startServer(answerAtEnd, { ...LOOPBACK, tls }), async ({ addresses }) => {
        assert.equal(
          await socat(`OPENSSL:127.0.0.1:${addresses[0].port},cafile=${tlsFile("ca.pem")}`),
          "request answered",
        );
      });
      const { transport } = await loop.createDatagramEndpoint(
        () => ({ datagramReceived: (data, from) => transport.sendTo(data.reverse(), from) }),
        { localAddress: LOOPBACK },
      );
      assert.equal(await socat(`UDP:127.0.0.1:${transport.getExtraInfo("sockname").port}`, "0.7"), "tseuqer");
      transport.close();
    },
    needs("socat"),
  );

  it(
    "Python's asyncio as a TLS client",
    () =>
      using(startServer(echo, { ...LOOPBACK, tls }), async ({ addresses }) => {
        const { stdout, stderr } = await start("python3", [peer, String(addresses[0].port)]).ended;
        assert.deepEqual([stdout, stderr], ["True\n", ""]);
      }),
    needs("python3"),
  );

  it(
    "Python's asyncio as a server that upgrades to TLS",
    async () => {
      const server = start("python3", [peer]);
      const [, port] = await server.saw(/port (\d+)\n/);
      const { reader, writer } = await openConnection({ host: "127.0.0.1", port: Number(port) });
      writer.write("starttls\n");
      assert.equal(String(await reader.readLine()), "STARTTLS\n");
      await writer.startTls({ tls: { ca } });
      writer.write("secret\n");
      assert.equal(String(await reader.readLine()), "SECRET\n");
      writer.close();
      await writer.waitClosed();
      assert.equal((await server.ended).code, 0);
    },
    needs("python3"),
  );
});
