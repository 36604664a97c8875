import assert from "node:assert/strict";
import { gather, openConnection, sleep, startServer, timeout, TimeoutError } from "asyncio-ts";
import { ALL_DRIVERS, collectGarbage, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { LOOPBACK, pattern, using, withStreams } from "../support/net.js";

const LARGE = pattern(24 * 1024 * 1024);

onDrivers(ALL_DRIVERS, (it) => {
  it("a reader that does not read holds every drain back, until it does", () =>
    withStreams(async (client, server) => {
      client.writer.write(LARGE);
      const draining = gather([client.writer.drain(), client.writer.drain(), client.writer.drain()]);
      await assert.rejects(timeout(0.05, client.writer.drain()), TimeoutError);
      assert.ok((await server.reader.read(LARGE.length)).length < 1024 * 1024, "the reader buffered without limit");
      client.writer.writeEof();
      await gather([draining, server.reader.read()]);
    }));

  it("a read larger than the limit is no deadlock", () =>
    withStreams(
      async (client, server) => {
        client.writer.write(LARGE);
        await sleep(0.01);
        assert.ok((await server.reader.readExactly(LARGE.length)).equals(LARGE));
      },
      { server: { limit: 16 } },
    ));

  it("a lost connection wakes every drain with its error", () =>
    withStreams(async (client, server) => {
      client.writer.write(LARGE);
      const draining = gather(
        [client.writer.drain(), client.writer.drain(), client.reader.read(1), client.writer.waitClosed()],
        { returnExceptions: true },
      );
      await sleep(0.01);
      server.writer.transport.abort();
      for (const error of await draining) assert.match(error.code, /^(ECONNRESET|EPIPE)$/);
    }));

  it("writing to a closed writer cannot go unnoticed", () =>
    withStreams(async ({ writer }, server) => {
      writer.write("sent");
      writer.close();
      await writer.drain();
      writer.write("dropped");
      await assert.rejects(writer.drain(), { code: "ECONNRESET" });
      assert.equal(String(await server.reader.read()), "sent");
    }));

  it("disposal in a cancelled task does not wait for a peer that never reads", () =>
    withStreams(async ({ writer }) => {
      await assert.rejects(
        timeout(0.01, () => using(writer, () => (writer.write(LARGE), writer.drain()))),
        TimeoutError,
      );
      assert.equal(writer.transport.getWriteBufferSize(), 0);
    }));
});

onDrivers(REAL_DRIVERS, (it) => {
  it("a connection whose handler forgot it is closed once its writer is collected", () =>
    using(
      startServer((_reader, writer) => writer.write("forgot"), LOOPBACK),
      async (server) => {
        const { reader, writer } = await openConnection(server.addresses[0]);
        await reader.readExactly(6);
        await collectGarbage();
        assert.equal((await timeout(5, reader.read())).length, 0);
        writer.close();
      },
    ));
});
