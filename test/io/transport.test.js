// One suite for every driver, the simulated one too.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, onDrivers, REAL_DRIVERS, thrownBy, until } from "../support/harness.js";
import { ask, closedPort, echo, LOOPBACK, pattern, Recorder, using, withProtocols } from "../support/net.js";
import { script } from "../support/programs.js";

const { gather, sleep, startServer } = aio;
const LARGE = pattern(24 * 1024 * 1024);

onDrivers(ALL_DRIVERS, (it) => {
  it("callbacks come in order, and close sends what was written", () =>
    withProtocols(async (client, server) => {
      client.transport.write("héllo ");
      client.transport.writeLines([new Uint8Array([119]), "", "orld"]);
      client.transport.close();
      client.transport.write("dropped");
      assert.ok(client.transport.isClosing());
      await gather([client.lost.wait(), server.lost.wait()]);
      assert.deepEqual(
        [client.events, server.events],
        [
          ["made", "lost"],
          ["made", "data", "eof", "lost"],
        ],
      );
      assert.deepEqual([String(server.data), client.error, server.error], ["héllo world", undefined, undefined]);
    }));

  it("the caller may reuse its buffer at once, at every size", () =>
    withProtocols(async (client, server) => {
      const sizes = [1, 1000, 16_384, 16_385, 5, 300_000, 7, 6_000_000, 3, 70_000];
      const scratch = Buffer.alloc(Math.max(...sizes));
      let sent = 0;
      for (const size of sizes) {
        sent += LARGE.copy(scratch, 0, sent, sent + size);
        client.transport.write(scratch.subarray(0, size));
        scratch.fill(0);
      }
      client.transport.close();
      await server.lost.wait();
      assert.ok(server.data.equals(LARGE.subarray(0, sent)));
    }));

  it("interleaved writes to many connections each reach their own, in order", async ({ loop }) => {
    await using(startServer(echo, LOOPBACK), async (server) => {
      const clients = await gather(
        Array.from({ length: 300 }, () => loop.createConnection(() => new Recorder(), server.addresses[0])),
      );
      const pieces = (id) => [0, 1, 2, 3].map((round) => pattern(1 + ((id * 37 + round * 911) % 5000), id * 4 + round));
      for (let round = 0; round < 4; round++)
        clients.forEach(({ transport }, id) => transport.write(pieces(id)[round]));
      for (const { transport } of clients) transport.writeEof();
      await gather(clients.map(({ protocol }) => protocol.lost.wait()));
      clients.forEach(({ protocol }, id) => assert.ok(protocol.data.equals(Buffer.concat(pieces(id)))));
    });
  });

  it("half-close leaves the other direction open", () =>
    withProtocols(async (client, server) => {
      server.keepOpen = true;
      client.transport.write(LARGE);
      client.transport.writeEof();
      assert.throws(() => client.transport.write("more"), /after writeEof/);
      await until(() => server.events.includes("eof"));
      await sleep(0.01);
      server.transport.write(String(server.size));
      server.transport.close();
      await client.lost.wait();
      assert.equal(String(client.data), String(LARGE.length));
    }));

  it("a paused reader holds the writer back, and both resume", () =>
    withProtocols(async (client, server) => {
      server.transport.pauseReading();
      assert.equal(server.transport.isReading(), false);
      client.transport.write(LARGE);
      client.transport.write("!");
      await sleep(0.03);
      assert.deepEqual([client.events, server.size], [["made", "pause"], 0]);
      assert.ok(client.transport.getWriteBufferSize() > 1_000_000);
      server.transport.resumeReading();
      await until(() => server.size === LARGE.length + 1 && client.events.length === 3);
      assert.deepEqual([client.events, client.transport.getWriteBufferSize()], [["made", "pause", "resume"], 0]);
      assert.ok(server.data.subarray(0, -1).equals(LARGE));
    }));

  it("nothing is delivered while paused, not even the end", () =>
    withProtocols(async (client, server) => {
      server.transport.pauseReading();
      client.transport.write("x");
      client.transport.close();
      await sleep(0.02);
      assert.deepEqual(server.events, ["made"]);
      server.transport.resumeReading();
      await server.lost.wait();
      assert.deepEqual(server.events, ["made", "data", "eof", "lost"]);
    }));

  it("water marks have defaults and are checked; a deferred write does not pause", () =>
    withProtocols(async ({ transport, events }) => {
      assert.deepEqual(transport.getWriteBufferLimits(), { low: 16_384, high: 65_536 });
      transport.setWriteBufferLimits({ low: 10 });
      assert.deepEqual(transport.getWriteBufferLimits(), { low: 10, high: 40 });
      assert.throws(() => transport.setWriteBufferLimits({ high: 1, low: 2 }), RangeError);
      transport.setWriteBufferLimits({ high: 0 });
      transport.write("fits in the kernel");
      assert.deepEqual(events, ["made"]);
      assert.throws(() => transport.write(5), /Uint8Array, a Buffer or a string/);
    }));

  it("abort drops what is unsent, and a peer that is writing gets the error", () =>
    withProtocols(async (client, server) => {
      server.transport.pauseReading();
      client.transport.write(LARGE);
      await sleep(0.01);
      server.transport.abort();
      await gather([client.lost.wait(), server.lost.wait()]);
      assert.equal(server.error, undefined);
      assert.match(client.error.code, /^(ECONNRESET|EPIPE)$/);
      assert.ok(client.error.errno < 0 && client.error.syscall);
    }));

  it("getExtraInfo knows both ends, even afterwards", () =>
    withProtocols(async ({ transport, lost }, server) => {
      transport.setKeepAlive("30s");
      transport.setNoDelay(false);
      transport.close();
      await lost.wait();
      assert.deepEqual(transport.getExtraInfo("sockname"), server.transport.getExtraInfo("peername"));
      assert.deepEqual(transport.getExtraInfo("peername"), server.transport.getExtraInfo("sockname"));
      assert.deepEqual(
        [transport.getExtraInfo("peername").host, transport.getExtraInfo("nothing", 1)],
        ["127.0.0.1", 1],
      );
    }));

  it("a protocol that throws is reported, and loses its connection", ({ takeReports }) =>
    withProtocols(async (client, server) => {
      const error = new Error("bug");
      server.dataReceived = () => {
        throw error;
      };
      client.transport.write("x");
      await gather([server.lost.wait(), client.lost.wait()]);
      const [{ exception, transport, protocol }, ...rest] = takeReports();
      assert.deepEqual(
        [exception === error, server.error === error, transport === server.transport, protocol === server, rest],
        [true, true, true, true, []],
      );
    }));

  it("a buffered protocol receives into its own buffer, and can pause midway", () => {
    const server = new Recorder();
    const buffer = Buffer.alloc(7);
    server.getBuffer = () => buffer;
    server.bufferUpdated = (count) => {
      assert.ok(server.transport.isReading());
      server.chunks.push(Buffer.from(buffer.subarray(0, count)));
      if (server.chunks.length % 50 > 0) return;
      server.transport.pauseReading();
      aio.getRunningLoop().callLater(0.001, () => server.transport.resumeReading());
    };
    return withProtocols(
      async (client) => {
        client.transport.write(LARGE.subarray(0, 5000));
        client.transport.close();
        await server.lost.wait();
        assert.ok(server.data.equals(LARGE.subarray(0, 5000)));
      },
      { server },
    );
  });

  it("callbacks run in the context where the connection was made, in no task", () => {
    const [storage, variable, server] = [new AsyncLocalStorage(), new aio.ContextVar("v"), new Recorder()];
    variable.set("ours");
    server.dataReceived = () => (server.seen = [storage.getStore(), variable.get(), aio.currentTask()]);
    return storage.run("theirs", () =>
      withProtocols(
        async (client) => {
          storage.run("other", () => client.transport.write("x"));
          await until(() => server.seen);
          assert.deepEqual(server.seen, ["theirs", "ours", undefined]);
        },
        { server },
      ),
    );
  });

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

onDrivers(REAL_DRIVERS, (it, driver) => {
  it("a callback that keeps scheduling itself does not starve sockets", async ({ loop }) => {
    let handle;
    (function spin() {
      handle = loop.callSoon(spin);
    })();
    assert.equal(await using(startServer(echo, LOOPBACK), (server) => ask(server.addresses[0], "hi")), "hi");
    handle.cancel();
  });

  it("names resolve both ways", async ({ loop }) => {
    assert.deepEqual(await loop.getAddrInfo("localhost", 80, { family: 4 }), [
      { host: "127.0.0.1", port: 80, family: 4 },
    ]);
    assert.match((await loop.getNameInfo({ host: "127.0.0.1", port: 22 })).service, /^(ssh|22)$/);
  });

  it("deferred writes are flushed before the process exits", async ({ loop }) => {
    const received = new Recorder();
    await using(
      loop.createServer(() => received, LOOPBACK),
      async ({ addresses }) => {
        const code = `const { writer } = await aio.openConnection(${JSON.stringify(addresses[0])}); writer.write("last "); writer.write("words"); process.exit();`;
        await script(code, { env: { ASYNCIO_DRIVER: driver } }).ended;
        await received.lost.wait();
        assert.equal(String(received.data), "last words");
      },
    );
  });

  test("a stopped loop delivers nothing, and loses nothing", async () => {
    const runner = new aio.Runner({ driver });
    const protocols = [];
    const { addresses } = await runner.run(() =>
      aio.getRunningLoop().createServer(() => protocols[protocols.push(new Recorder()) - 1], LOOPBACK),
    );
    const early = await aio.openConnection(addresses[0]);
    await runner.run(() => until(() => protocols.length === 1));
    const late = await aio.openConnection(addresses[0]);
    for (const { writer } of [early, late]) (writer.write("while stopped"), writer.close());
    await sleep(0.03);
    assert.deepEqual(
      protocols.map(({ events }) => events),
      [["made"]],
    );
    await runner.run(() => until(() => protocols.length === 2 && protocols.every(({ lost }) => lost.isSet())));
    assert.deepEqual(
      protocols.map(({ data }) => String(data)),
      ["while stopped", "while stopped"],
    );
    await runner.close();
  });
});
