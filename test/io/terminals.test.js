import assert from "node:assert/strict";
import { closeSync, fstatSync } from "node:fs";
import { StreamReader, StreamWriter, timeout, TimeoutError } from "asyncio-ts";
import { hasEpoll, onDrivers, REAL_DRIVERS } from "../support/harness.js";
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
