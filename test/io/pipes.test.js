import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, openSync, readFileSync } from "node:fs";
import { createServer, get } from "node:http";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { test } from "node:test";
import { createGunzip, createGzip, gunzipSync } from "node:zlib";
import * as aio from "asyncio-ts";
import { hasEpoll, loopTest, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { LOOPBACK, pattern, Recorder, using, withStreams } from "../support/net.js";
import { scratchFolder, script } from "../support/programs.js";

const { createTask, gather, serveHttp, sleep, StreamReader, StreamWriter } = aio;
const DATA = pattern(3_000_000);

function fifo() {
  const path = join(scratchFolder(), "fifo");
  execFileSync("mkfifo", [path]);
  return [openSync(path, constants.O_RDONLY | constants.O_NONBLOCK), openSync(path, "w")];
}

onDrivers(REAL_DRIVERS, (it, driver) => {
  it("a pipe's two ends are transports with flow control", async ({ loop }) => {
    const [readEnd, writeEnd] = fifo();
    const input = await loop.connectReadPipe(() => new Recorder(), readEnd);
    const output = await loop.connectWritePipe(() => new Recorder(), writeEnd);
    assert.throws(() => input.transport.write("x"), /reading end/);
    output.transport.write(DATA);
    output.transport.writeEof();
    await gather([input.protocol.lost.wait(), output.protocol.lost.wait()]);
    assert.ok(input.protocol.data.equals(DATA));
    assert.deepEqual(
      [input.protocol.events, output.protocol.events.slice(0, 2)],
      [
        ["made", "data", "eof", "lost"],
        ["made", "pause"],
      ],
    );
  });

  it("writing to a pipe whose reader has gone is EPIPE", async () => {
    const [readEnd, writeEnd] = fifo();
    const [reader, writer] = [StreamReader.from(readEnd), StreamWriter.from(writeEnd)];
    reader.close();
    writer.write(DATA);
    await assert.rejects(writer.drain(), { code: "EPIPE" });
  });

  const needsEpoll = { skip: !hasEpoll && "only epoll tells" };

  it(
    "a write pipe learns that its reader has gone without another write",
    async ({ loop }) => {
      const pair = () => aio.Socket.pair().map((socket) => socket.detach());
      for (const [readEnd, writeEnd] of [fifo(), pair()]) {
        const { transport, protocol } = await loop.connectWritePipe(() => new Recorder(), writeEnd);
        const reader = StreamReader.from(readEnd);
        transport.write(DATA);
        await reader.readExactly(DATA.length);
        assert.equal(transport.isClosing(), false);
        reader.close();
        await protocol.lost.wait();
        assert.equal(protocol.error, undefined);
      }
    },
    needsEpoll,
  );

  it(
    "so does the input of a child that lives on",
    async () => {
      const starting = aio.createSubprocessExec("sh", ["-c", "exec sleep 600 <&-"], { stdin: aio.PIPE });
      await using(starting, async (child) => {
        await child.stdin.waitClosed();
        child.stdin.write("unheard");
        await assert.rejects(child.stdin.drain(), { code: "EPIPE" });
        assert.equal(child.returnCode, undefined);
      });
    },
    needsEpoll,
  );

  it("what is written after the reader has gone is still an error on closing, once", async () => {
    const [readEnd, writeEnd] = fifo();
    const writer = StreamWriter.from(writeEnd);
    closeSync(readEnd);
    await sleep(0.01);
    writer.write("unheard");
    await assert.rejects(writer[Symbol.asyncDispose](), { code: "EPIPE" });
    await assert.rejects(writer.waitClosed(), { code: "EPIPE" });
    await writer[Symbol.asyncDispose]();
  });

  test("an idle write pipe does not keep the process alive", async () => {
    const { stdout, code } = await script(`aio.StreamWriter.from(1).write("left open")`, {
      env: { ASYNCIO_DRIVER: driver },
    }).ended;
    assert.deepEqual([code, stdout], [0, "left open"]);
  });

  test("stdin and stdout are pipes too", async () => {
    const { stdout, code } = await script(
      `await aio.run(async () => {
      const writer = aio.StreamWriter.from(1);
      for await (const line of aio.StreamReader.from(process.stdin)) writer.write(String(line).toUpperCase());
      writer.close();
      await writer.waitClosed();
    }); console.log("!")`,
      { input: "one\ntwo", env: { ASYNCIO_DRIVER: driver } },
    ).ended;
    assert.deepEqual([code, stdout], [0, "ONE\nTWO!\n"]);
  });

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

async function serve(handler, options) {
  const server = createServer(handler);
  const task = createTask(serveHttp(server, { ...LOOPBACK, ...options }));
  await once(server, "listening");
  const request = (path) =>
    once(get({ ...LOOPBACK, port: server.address().port, path }), "response").then(([response]) => text(response));
  return { server, task, request };
}

loopTest("what a source had ready before it failed can still be read", async () => {
  const source = new PassThrough();
  const reader = StreamReader.from(source, { limit: 1 });
  for (const piece of ["taken, ", "held ", "back"]) await sleep(0.001, source.write(piece));
  source.destroy(new Error("disk on fire"));
  await sleep(0.001);
  assert.equal(String(await reader.readExactly(16)), "taken, held back");
  await assert.rejects(reader.read(), /disk on fire/);
});

loopTest("a node:http server runs as a task: requests get their grace, and the rest are cancelled", async () => {
  const [log, arrived] = [[], new aio.Barrier(3)];
  const { server, task, request } = await serve(
    async ({ url }, response) => {
      await arrived.wait();
      await sleep(url === "/quick" ? 0.02 : Infinity).then(
        () => response.end("finished"),
        async (error) => log.push(await sleep(0.02, error.name)),
      );
    },
    { grace: 0.5 },
  );
  const replies = Promise.allSettled([request("/quick"), request("/stuck")]);
  await arrived.wait();
  task.cancel();
  await assert.rejects(task, aio.CancelledError);
  assert.deepEqual(
    [(await replies).map((each) => each.value ?? each.reason.code), log, server.listening],
    [["finished", "ECONNRESET"], ["CancelledError"], false],
  );
});

loopTest("an idle keep-alive client does not hold it up, and a taken port is an error", async () => {
  const { server, task, request } = await serve((_request, response) => response.end("ok"), { grace: "1h" });
  assert.equal(await request("/"), "ok");
  await assert.rejects(serveHttp(createServer(), { ...LOOPBACK, port: server.address().port }), { code: "EADDRINUSE" });
  task.cancel();
  await aio.timeout(3, aio.wait([task]));
});
