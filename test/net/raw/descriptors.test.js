import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { closeSync, constants, openSync, readSync, writeSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { getRunningLoop, run, sleep } from "asyncio-ts";
import { hasEpoll, onDrivers, REAL_DRIVERS, until } from "../../support/harness.js";
import { withProtocols } from "../../support/net.js";
import { scratchFolder } from "../../support/programs.js";

test("removing a reader or a writer after the loop has closed gives false", async () => {
  const loop = await run(() => getRunningLoop());
  assert.deepEqual([loop.removeReader(0), loop.removeWriter(1)], [false, false]);
});

onDrivers(hasEpoll ? REAL_DRIVERS : [], (it) => {
  it("addReader and addWriter watch any pollable descriptor; adding again replaces", async ({ loop }) => {
    const path = join(scratchFolder(), "fifo");
    execFileSync("mkfifo", [path]);
    const fd = openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
    const log = [];
    loop.addReader(fd, () => log.push("replaced"));
    loop.addReader(fd, (buffer) => log.push(buffer.toString("utf8", 0, readSync(fd, buffer))), Buffer.alloc(2));
    loop.addWriter(fd, () => (writeSync(fd, "abc"), log.push(loop.removeWriter(fd))));
    await until(() => log.length === 3);
    assert.deepEqual(
      [log, loop.removeReader(fd), loop.removeReader(fd), loop.removeWriter(fd)],
      [[true, "ab", "c"], true, false, false],
    );
    writeSync(fd, "unheard");
    await sleep(0.01);
    assert.equal(log.length, 3);
    closeSync(fd);
  });

  it("a transport's descriptor, a file and a closed one are refused", async ({ loop }) => {
    await withProtocols(({ transport }) => {
      assert.throws(() => loop.addReader(transport.getExtraInfo("fd"), () => {}), /in use by Transport/);
      assert.throws(() => loop.removeWriter(transport.getExtraInfo("fd")), /in use by Transport/);
    });
    await sleep(0);
    const fd = openSync(import.meta.filename);
    assert.throws(() => loop.addReader(fd, () => {}), /regular file/);
    closeSync(fd);
    assert.throws(() => loop.addReader(fd, () => {}), { code: "EBADF" });
  });
});
