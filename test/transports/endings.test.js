// Connections that end badly.
import assert from "node:assert/strict";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { pattern, withProtocols, withStreams } from "../support/net.js";
import { ca, identity, scratchFolder } from "../support/programs.js";

const { createTask, gather, sleep } = aio;

const LARGE = pattern(24 * 1024 * 1024);
const LOST = { code: /^(ECONNRESET|EPIPE)$/ };
const KINDS = { plain: {}, TLS: { client: { tls: { ca } }, server: { tls: identity("localhost") } } };

async function writeUntilItFails(writer, data) {
  for (;;) {
    writer.write(data);
    await writer.drain();
  }
}

onDrivers(ALL_DRIVERS, (it) => {
  for (const [kind, options] of Object.entries(KINDS)) {
    it(`${kind}: the reply that refuses an upload can be read after the write fails`, () =>
      withStreams(async (client, server) => {
        client.writer.write(LARGE);
        await server.reader.readExactly(1);
        server.writer.write("too large\n");
        await until(() => server.writer.transport.getWriteBufferSize() === 0);
        server.writer.transport.abort();
        await assert.rejects(client.writer.drain(), LOST);
        assert.equal(String(await client.reader.readLine()), "too large\n");
      }, options));

    it(`${kind}: so can a reply that the reader was too full to take`, () =>
      withStreams(
        async (client, server) => {
          const reply = LARGE.subarray(0, 40_000);
          server.writer.write(reply.subarray(0, 100));
          await until(() => !client.writer.transport.isReading());
          for (let at = 100; at < reply.length; at += 20_000) {
            server.writer.write(reply.subarray(at, at + 20_000));
            await sleep(0.01);
          }
          server.writer.transport.abort();
          await assert.rejects(writeUntilItFails(client.writer, "more\n"), LOST);
          assert.ok((await client.reader.readExactly(reply.length)).equals(reply));
        },
        { ...options, client: { ...options.client, limit: 10 } },
      ));
  }

  it("a reply that the peer ended in good order can be read to its end", () =>
    withStreams(
      async (client, server) => {
        server.writer.write("all of ");
        await until(() => !client.writer.transport.isReading());
        server.writer.write("the reply");
        server.writer.close();
        await server.writer.waitClosed();
        await assert.rejects(writeUntilItFails(client.writer, "more\n"), { code: "EPIPE" });
        assert.equal(String(await client.reader.read()), "all of the reply");
      },
      { client: { limit: 1 } },
    ));

  for (const style of ["dataReceived", "getBuffer"]) {
    it(`a protocol's ${style} gets the last input before connectionLost`, () =>
      withProtocols(async (client, server) => {
        const buffer = Buffer.alloc(3);
        if (style === "getBuffer") client.getBuffer = () => buffer;
        client.bufferUpdated = (count) => client.dataReceived(Buffer.from(buffer.subarray(0, count)));
        for (const { transport } of [client, server]) transport.pauseReading();
        client.transport.write("unread");
        await sleep(0.01);
        server.transport.write("refused");
        server.transport.abort();
        await sleep(0.01);
        client.transport.resumeReading();
        client.transport.write(LARGE);
        await client.lost.wait();
        assert.deepEqual([String(client.data), client.events.at(-1)], ["refused", "lost"]);
      }));
  }

  it("a protocol that has paused reading still loses its connection, and gets no data", () =>
    withProtocols(async (client, server) => {
      client.transport.pauseReading();
      server.transport.write("unwanted");
      server.transport.abort();
      client.transport.write(LARGE);
      await client.lost.wait();
      assert.equal(client.size, 0);
      assert.match(client.error.code, LOST.code);
    }));

  for (const [pace, size, pause] of [
    ["floods", 65_536, 0],
    ["trickles", 1, 0.01],
  ]) {
    it(`closing TLS cuts off a peer that ${pace} and never reads`, () =>
      withStreams(async (client, server) => {
        let sent = 0;
        server.writer.transport.pauseReading();
        const sending = createTask(async () => {
          for (; ; sent += size) {
            server.writer.write(LARGE.subarray(0, size));
            await gather([server.writer.drain(), sleep(pause)]);
          }
        });
        await client.reader.readExactly(1);
        client.writer.close();
        await client.writer.waitClosed();
        await assert.rejects(sending, LOST);
        assert.ok(sent < 30e6, `${sent} bytes were sent`);
      }, KINDS.TLS));
  }

  it("closing TLS still delivers everything to a peer that answers as it reads", () =>
    withStreams(async (client, server) => {
      const upload = LARGE.subarray(0, 2_000_000);
      const chunks = [];
      const closing = createTask(async () => {
        client.writer.write(upload);
        client.writer.close();
        await client.writer.waitClosed();
      });
      do {
        chunks.push(await server.reader.read(65_536));
        server.writer.write("noted\n");
      } while (chunks.at(-1).length > 0);
      server.writer.close();
      await closing;
      assert.ok(Buffer.concat(chunks).equals(upload));
    }, KINDS.TLS));
});

onDrivers(hasEpoll ? REAL_DRIVERS : [], (it) => {
  it("a write fails promptly when a Unix peer only stops receiving", async ({ loop }) => {
    const path = join(scratchFolder(), "socket");
    const listener = new aio.Socket({ family: "unix" });
    listener.bind(path);
    listener.listen();
    const { reader, writer } = await aio.openUnixConnection({ path });
    const { socket } = await loop.sockAccept(listener);
    await loop.sockSendAll(socket, "enough\n");
    socket.shutdown("read");
    await assert.rejects(writeUntilItFails(writer, "more\n"), { code: "EPIPE" });
    assert.equal(String(await reader.readLine()), "enough\n");
    await assert.rejects(reader.read(), { code: "EPIPE" });
    for (const each of [listener, socket]) each.close();
  });
});
