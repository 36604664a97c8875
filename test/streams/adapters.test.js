import assert from "node:assert/strict";
import { openSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { createGunzip, createGzip, gunzipSync } from "node:zlib";
import { sleep, StreamReader, StreamWriter } from "asyncio-ts";
import { loopTest, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { pattern, withStreams } from "../support/net.js";
import { scratchFolder } from "../support/programs.js";

const DATA = pattern(3_000_000);

onDrivers(REAL_DRIVERS, (it) => {
  it("a connection plugs into pipeline, zlib and Web streams", () =>
    withStreams(async (client, server) => {
      const [, , echoed] = await Promise.all([
        pipeline(Readable.from([DATA]), createGzip(), client.writer.toNodeStream()),
        server.reader.toWebStream().pipeThrough(new DecompressionStream("gzip")).pipeTo(server.writer.toWebStream()),
        buffer(client.reader.toNodeStream()),
      ]);
      assert.ok(echoed.equals(DATA));
    }));

  it("a failed pipeline aborts its connection, and leaves no read waiting", () =>
    withStreams(async (client, server) => {
      client.writer.write("not gzip");
      await assert.rejects(pipeline(server.reader.toNodeStream(), createGunzip(), server.writer.toNodeStream()), {
        code: "Z_DATA_ERROR",
      });
      assert.equal((await client.reader.read()).length, 0);
    }));
});

loopTest("a writer and a reader can be the two sides of one Node stream", async () => {
  const gzip = createGzip();
  const [writer, reader] = [StreamWriter.from(gzip), StreamReader.from(gzip)];
  writer.write(DATA);
  writer.close();
  assert.ok(gunzipSync(await reader.read()).equals(DATA));
  await writer.waitClosed();
});

loopTest("files and Web streams work as sources and sinks", async () => {
  const path = join(scratchFolder(), "file");
  const chunks = [];
  for (const writer of [
    StreamWriter.from(openSync(path, "w")),
    StreamWriter.from(new WritableStream({ write: (chunk) => void chunks.push(chunk) })),
  ]) {
    writer.writeLines(["a\n", "b\n"]);
    await writer[Symbol.asyncDispose]();
  }
  assert.deepEqual([readFileSync(path, "utf8"), String(Buffer.concat(chunks))], ["a\nb\n", "a\nb\n"]);
  for (const source of [openSync(path), new Response("a\nb\n").body, Readable.from(["a", "\nb\n"])]) {
    const reader = StreamReader.from(source);
    assert.deepEqual([String(await reader.readLine()), String(await reader.read())], ["a\n", "b\n"]);
  }
  assert.throws(() => StreamReader.from("a file name"), /file descriptor/);
});

loopTest("a source's failure reaches the reader, and a reader that does not read holds its source back", async () => {
  const failing = new PassThrough();
  const reader = StreamReader.from(failing);
  failing.destroy(new Error("disk on fire"));
  await assert.rejects(reader.read(), /disk on fire/);
  let produced = 0;
  const endless = new Readable({
    read() {
      this.push(DATA.subarray(0, 1000));
      produced += 1000;
    },
  });
  const idle = StreamReader.from(endless);
  await sleep(0.02);
  assert.ok(produced < 500_000);
  idle.close();
  assert.ok(endless.destroyed);
});

loopTest("what a source had ready before it failed can still be read", async () => {
  const source = new PassThrough();
  const reader = StreamReader.from(source, { limit: 1 });
  for (const piece of ["taken, ", "held ", "back"]) await sleep(0.001, source.write(piece));
  source.destroy(new Error("disk on fire"));
  await sleep(0.001);
  assert.equal(String(await reader.readExactly(16)), "taken, held back");
  await assert.rejects(reader.read(), /disk on fire/);
});
