import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { createTask, RuntimeError, sleep } from "asyncio-ts";
import { ALL_DRIVERS, onDrivers, thrownBy } from "../support/harness.js";
import { pattern, withProtocols, withStreams } from "../support/net.js";
import { scratchFolder } from "../support/programs.js";

const LARGE = pattern(24 * 1024 * 1024);
const LOST = { code: /^(ECONNRESET|EPIPE)$/ };
const folder = scratchFolder();

onDrivers(ALL_DRIVERS, (it) => {
  it("sendFile sends a file or a part, alone", ({ loop }) =>
    withStreams(async ({ writer }, server) => {
      const path = join(folder, "file");
      writeFileSync(path, LARGE.subarray(0, 9_000_000));
      const receiving = createTask(server.reader.read());
      const sending = createTask(loop.sendFile(writer.transport, path));
      await sleep(0);
      assert.throws(() => writer.write("x"), /during sendFile/);
      const handle = await open(path);
      const counts = [await sending, await loop.sendFile(writer.transport, handle, { offset: 5, count: 10 })];
      await handle.close();
      await assert.rejects(loop.sendFile(writer.transport, join(folder, "missing")), { code: "ENOENT" });
      writer.writeEof();
      assert.deepEqual(counts, [9_000_000, 10]);
      assert.ok((await receiving).equals(Buffer.concat([LARGE.subarray(0, 9_000_000), LARGE.subarray(5, 15)])));
    }));

  it("sendFile tells a transport that the program closed from one that the peer did", async ({ loop }) => {
    const path = join(scratchFolder(), "file");
    writeFileSync(path, LARGE);
    await withStreams(async ({ writer }, server) => {
      const sending = createTask(loop.sendFile(writer.transport, path));
      await server.reader.readExactly(1);
      writer.transport.abort();
      for (const call of [sending, loop.sendFile(writer.transport, path, { count: 0 })]) {
        const error = await thrownBy(call);
        assert.ok(error instanceof RuntimeError);
        assert.match(error.message, /the program closed this transport before sendFile/);
      }
    });
    await withProtocols(async (client, server) => {
      server.transport.close();
      await client.lost.wait();
      await assert.rejects(loop.sendFile(client.transport, path), LOST);
    });
  });
});
