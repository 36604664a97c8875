import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, onDrivers, REAL_DRIVERS, thrownBy } from "../support/harness.js";
import { ask, closedPort, echo, LOOPBACK, using } from "../support/net.js";

const { openConnection, sleep, startServer, timeout, TimeoutError } = aio;

onDrivers(ALL_DRIVERS, (it) => {
  it("IPv6 and names work, and a local address is used", async () => {
    const whoAmI = async (reader, writer) => (
      await reader.readLine(),
      writer.write(`${writer.getExtraInfo("peername").host}\n`),
      writer.close()
    );
    await using(startServer(whoAmI, { host: ["127.0.0.1", "::1"], port: 0 }), async ({ addresses }) => {
      const [{ port }] = addresses;
      assert.deepEqual(addresses, [
        { host: "127.0.0.1", port },
        { host: "::1", port },
      ]);
      assert.equal(await ask({ host: "[::1]", port }, ""), "::1");
      assert.equal(await ask({ host: "localhost", port, family: 4, keepAlive: true }, ""), "127.0.0.1");
      assert.equal(
        await ask({ host: "127.0.0.1", port, localAddress: { host: "127.0.0.7", port: 0 } }, ""),
        "127.0.0.7",
      );
    });
  });

  it("a failed connect says why, for every address tried", async ({ loop }) => {
    const port = await closedPort();
    await assert.rejects(aio.openConnection({ host: "127.0.0.1", port }), {
      code: "ECONNREFUSED",
      syscall: "connect",
      port,
    });
    loop.getAddrInfo = async () =>
      [
        ["127.0.0.1", 4],
        ["127.0.0.2", 4],
        ["::1", 6],
      ].map(([host, family]) => ({ host, port, family }));
    const error = await thrownBy(aio.openConnection({ host: "several", port }));
    assert.deepEqual(
      [error.code, error.errors.map((each) => each.address)],
      ["ECONNREFUSED", ["127.0.0.1", "::1", "127.0.0.2"]],
    );
    assert.match(error.message, /several.*127\.0\.0\.1.*::1.*127\.0\.0\.2/);
  });

  it("a connect cancelled at any step leaves no socket", async ({ loop }) => {
    await using(
      loop.createServer(() => ({}), LOOPBACK),
      async ({ addresses }) => {
        for (let steps = 0; steps < 40; steps++) {
          const task = aio.createTask(loop.createConnection(() => ({}), addresses[0]));
          for (let i = 0; i < steps % 4; i++) await sleep(steps < 20 ? 0 : 0.0005);
          if (task.cancel()) await assert.rejects(task, aio.CancelledError);
          else task.result().transport.close();
        }
      },
    );
  });

  it("bad options are refused with the fix", async ({ loop }) => {
    await assert.rejects(aio.openConnection("localhost", 80), /\{ host, port \}/);
    await assert.rejects(aio.openConnection({ host: "localhost:80", port: 80 }), /no scheme, port or spaces/);
    await assert.rejects(aio.openConnection({ host: "localhost", port: "http" }), /number or a string of digits/);
    await assert.rejects(aio.openConnection({ host: "localhost", port: 70_000 }), RangeError);
    await assert.rejects(aio.openConnection({ host: "localhost", port: 1, ssl: true }), /called tls/);
    await assert.rejects(loop.createServer({}, LOOPBACK), /factory must be a function/);
  });
});

onDrivers(REAL_DRIVERS, (it) => {
  it("names resolve both ways", async ({ loop }) => {
    assert.deepEqual(await loop.getAddrInfo("localhost", 80, { family: 4 }), [
      { host: "127.0.0.1", port: 80, family: 4 },
    ]);
    assert.match((await loop.getNameInfo({ host: "127.0.0.1", port: 22 })).service, /^(ssh|22)$/);
  });

  it(
    "happy eyeballs passes a silent address by, and closes the loser",
    async ({ loop }) => {
      // A listener whose backlog is full ignores further connects.
      const silent = new aio.Socket();
      silent.bind(LOOPBACK);
      silent.listen(0);
      const { writer: filler } = await openConnection(silent.getSockName());
      await using(startServer(echo, LOOPBACK), async ({ addresses }) => {
        loop.getAddrInfo = async () =>
          [silent.getSockName(), addresses[0]].map((address) => ({ ...address, family: 4 }));
        assert.equal(await ask({ host: "both", port: 1, happyEyeballsDelay: "10ms" }, "second"), "second");
        const oneAtATime = openConnection({ host: "both", port: 1, happyEyeballsDelay: Infinity });
        assert.ok((await thrownBy(timeout(0.05, oneAtATime))) instanceof TimeoutError);
      });
      filler.close();
      silent.close();
    },
    { skip: !hasEpoll },
  );
});
