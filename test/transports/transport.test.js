// One suite for every driver, the simulated one too.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, onDrivers, until } from "../support/harness.js";
import { pattern, Recorder, withProtocols } from "../support/net.js";

const { gather, sleep } = aio;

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
});
