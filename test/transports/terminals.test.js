import assert from "node:assert/strict";
import { once } from "node:events";
import { closeSync, fstatSync } from "node:fs";
import { Worker } from "node:worker_threads";
import { StreamReader, StreamWriter, timeout, TimeoutError } from "asyncio-ts";
import { hasEpoll, loopTest, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { openTerminal, pattern } from "../support/net.js";

const DATA = pattern(1_000_000);

onDrivers(hasEpoll ? REAL_DRIVERS : [], (it) => {
  for (const [from, to] of [
    ["slave", "master"],
    ["master", "slave"],
  ]) {
    it(`a slow reader holds back a writer to the ${from}, not the loop, and closing closes both ends`, async () => {
      const ends = openTerminal();
      const writer = StreamWriter.from(ends[from]);
      writer.write(DATA);
      await assert.rejects(timeout(0.02, writer.drain()), TimeoutError);
      const reader = StreamReader.from(ends[to]);
      assert.ok((await reader.readExactly(DATA.length)).equals(DATA));
      writer.close();
      await writer.waitClosed();
      assert.throws(() => fstatSync(ends[from]), { code: "EBADF" });
      reader.close();
      assert.throws(() => fstatSync(ends[to]), { code: "EBADF" });
    });
  }

  it("a reader and a writer can share a terminal's descriptor, and the last of them closes it", async () => {
    const { master, slave } = openTerminal();
    const [near, far] = [master, slave].map((fd) => ({ reader: StreamReader.from(fd), writer: StreamWriter.from(fd) }));
    for (const [sender, receiver] of [
      [near, far],
      [far, near],
    ]) {
      sender.writer.write("line\n");
      sender.writer.close();
      assert.equal(String(await receiver.reader.readLine()), "line\n");
    }
    assert.ok([master, slave].every((fd) => fstatSync(fd).isCharacterDevice()));
    for (const { reader } of [near, far]) reader.close();
  });

  it("a writer that is held back fails when the terminal hangs up", async () => {
    const { master, slave } = openTerminal();
    const writer = StreamWriter.from(slave);
    writer.write(DATA);
    await assert.rejects(timeout(0.005, writer.drain()), TimeoutError);
    closeSync(master);
    await assert.rejects(writer.drain(), { code: "EIO" });
  });
});

loopTest(
  "it all holds without koffi too, as in a Worker",
  async () => {
    const code = `import(${JSON.stringify(import.meta.resolve("asyncio-ts"))}).then((aio) => aio.run(async () => {
      const { parentPort, workerData: { master, slave } } = require("node:worker_threads");
      const [writer, idle] = [aio.StreamWriter.from(master), aio.StreamWriter.from(slave)];
      writer.write(Buffer.alloc(1e6));
      await aio.sleep(0.01);
      const reader = aio.StreamReader.from(slave);
      parentPort.postMessage((await reader.readExactly(1e6)).length);
      for (const each of [idle, reader, writer]) each.close();
    }))`;
    const worker = new Worker(code, { eval: true, workerData: openTerminal() });
    assert.deepEqual(await Promise.all([once(worker, "message"), once(worker, "exit")]), [[1e6], [0]]);
  },
  { skip: !hasEpoll && "making a terminal needs Linux and koffi" },
);
