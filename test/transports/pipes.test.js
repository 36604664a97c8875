import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { closeSync, constants, openSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { hasEpoll, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { pattern, Recorder, using } from "../support/net.js";
import { scratchFolder, script } from "../support/programs.js";

const { gather, sleep, StreamReader, StreamWriter } = aio;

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
});
