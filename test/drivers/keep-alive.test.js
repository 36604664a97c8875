import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { hasEpoll, onDrivers, REAL_DRIVERS, simTest } from "../support/harness.js";
import { using, withStreams } from "../support/net.js";
import { ca, identity } from "../support/programs.js";

const { gather, openConnection, sleep, startServer } = aio;

const KINDS = { plain: {}, TLS: { client: { tls: { ca } }, server: { tls: identity("localhost") } } };

onDrivers(hasEpoll ? REAL_DRIVERS : [], (it) => {
  function optionsOf({ writer }, ...names) {
    const socket = new aio.Socket({ fd: writer.getExtraInfo("fd") });
    const values = names.map((name) => socket.getOption(name));
    socket.detach();
    return values;
  }

  for (const [kind, { client, server }] of Object.entries(KINDS)) {
    it(`${kind}: no-delay and keep-alive reach the socket, on and off, with the same probes`, () =>
      withStreams(
        async (...ends) => {
          const probes = ["keepAlive", "keepAliveIdle", "keepAliveInterval", "keepAliveCount"];
          for (const end of ends) {
            const { transport } = end.writer;
            assert.deepEqual(optionsOf(end, "noDelay", ...probes), [1, 1, 7, 1, 10]);
            transport.setNoDelay(false);
            transport.setKeepAlive(false);
            assert.deepEqual(optionsOf(end, "noDelay", "keepAlive"), [0, 0]);
            transport.setNoDelay(true);
            transport.setKeepAlive(9);
            assert.deepEqual(optionsOf(end, "noDelay", ...probes), [1, 1, 9, 1, 10]);
          }
        },
        { client: { ...client, keepAlive: 7 }, server: { ...server, keepAlive: 7 } },
      ));
  }
});

for (const [kind, { client, server }] of Object.entries(KINDS)) {
  simTest(`${kind}: simulated keep-alive gives up after its idle time and ten probes`, async ({ loop, network }) => {
    const starting = network.host("far").createTask(startServer(() => sleep(Infinity), { port: 80, ...server }));
    await using(starting, async () => {
      const connect = () =>
        openConnection({
          host: "far",
          port: 80,
          keepAlive: 30,
          ...(client && { ...client, serverHostname: "localhost" }),
        });
      const [probing, silent] = await gather([connect(), connect()]);
      silent.writer.transport.setKeepAlive(false);
      await sleep(25);
      network.partition("main", "far");
      await sleep(10);
      network.heal();
      await sleep(35);
      network.partition("main", "far");
      await assert.rejects(probing.reader.read(), { code: "ETIMEDOUT" });
      assert.equal(Math.round(loop.time()), 100);
      await sleep(3600);
      assert.equal(silent.writer.isClosing(), false);
      silent.writer.transport.abort();
      network.heal();
    });
  });
}
