import assert from "node:assert/strict";
import { gather, startServer } from "asyncio-ts";
import { ALL_DRIVERS, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { echo, LOOPBACK, pattern, Recorder, using, withProtocols } from "../support/net.js";
import { script } from "../support/programs.js";

const LARGE = pattern(24 * 1024 * 1024);

onDrivers(ALL_DRIVERS, (it) => {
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

  it("short and long text is sent as UTF-8, wherever its first wide character stands", () =>
    withProtocols(async (client, server) => {
      const wide = ["", "\x7f", "\x80", "é", "€", "😀", "\ud800"];
      const texts = [0, 1, 14, 15, 16, 17].flatMap((length) => wide.map((each) => `${"a".repeat(length)}${each}`));
      client.transport.writeLines(texts);
      client.transport.close();
      await server.lost.wait();
      assert.deepEqual(server.data, Buffer.concat(texts.map((text) => Buffer.from(text))));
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
});

onDrivers(REAL_DRIVERS, (it, driver) => {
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
});
