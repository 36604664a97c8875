import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, loopTest, onDrivers } from "../support/harness.js";
import { ask, echo, LOOPBACK, using } from "../support/net.js";
import { warningsOf } from "../support/warnings.js";

const { startServer } = aio;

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

loopTest("of two different hosts, host is used, with a warning", async () => {
  const warnings = await warningsOf(() =>
    using(startServer(echo, { ...LOOPBACK, hostname: "127.0.0.2" }), ({ addresses }) =>
      assert.equal(addresses[0].host, "127.0.0.1"),
    ),
  );
  assert.match(warnings.join(), /hostname is ignored/);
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
