import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { ask, echo, using } from "../support/net.js";
import { scratchFolder, script } from "../support/programs.js";

const { openUnixConnection, startUnixServer } = aio;

onDrivers(ALL_DRIVERS, (it, driver) => {
  it("a Unix server that is bound but not yet serving keeps its path", async () => {
    const path = join(scratchFolder(), "socket");
    await using(startUnixServer(echo, { path, startServing: false }), async (server) => {
      await assert.rejects(startUnixServer(echo, { path }), { code: "EADDRINUSE" });
      await server.startServing();
      assert.equal(await ask({ path }, "still mine", openUnixConnection), "still mine");
    });
  });

  it("Unix sockets carry streams, and are not stolen from a live server", async () => {
    const path = join(folder, `${driver}.sock`);
    await using(aio.startUnixServer(echo, { path }), async () => {
      await assert.rejects(aio.startUnixServer(echo, { path }), { code: "EADDRINUSE" });
      const { writer } = await aio.openUnixConnection({ path });
      assert.equal(writer.getExtraInfo("peername"), path);
      writer.close();
      assert.equal(await ask({ path }, "local", aio.openUnixConnection), "local");
    });
    await assert.rejects(aio.openUnixConnection({ path }), { code: "ENOENT" });
    await assert.rejects(aio.startUnixServer(echo, { path: "x".repeat(200) }), /too long/);
  });
});

onDrivers(REAL_DRIVERS, (it, driver) => {
  it("with cleanupSocket: false the file stays, and the next server replaces it", async () => {
    const folder = scratchFolder();
    const path = join(folder, "socket");
    const server = await startUnixServer(echo, { path, cleanupSocket: false });
    const { ino } = statSync(path);
    server.close();
    assert.deepEqual([readdirSync(folder), statSync(path).ino], [["socket"], ino]);
    await assert.rejects(openUnixConnection({ path }), { code: "ECONNREFUSED" });
    (await startUnixServer(echo, { path })).close();
    assert.deepEqual(readdirSync(folder), []);
  });

  it("closing spares a successor's file, and does not mind that its own has gone", async () => {
    const path = join(scratchFolder(), "socket");
    const first = await startUnixServer(echo, { path });
    rmSync(path);
    const second = await startUnixServer(echo, { path });
    first.close();
    assert.equal(await ask({ path }, "second", openUnixConnection), "second");
    rmSync(path);
    second.close();
  });

  it(
    "an abstract socket has exactly its name",
    async ({ loop }) => {
      const path = `\0asyncio-test-${process.pid}-${driver}`;
      await using(startUnixServer(echo, { path }), async () => {
        assert.ok(readFileSync("/proc/net/unix", "latin1").includes(` @${path.slice(1)}\n`));
        await assert.rejects(startUnixServer(echo, { path }), { code: "EADDRINUSE" });
        assert.equal(await ask({ path }, "abstract", openUnixConnection), "abstract");
      });
      await assert.rejects(openUnixConnection({ path }), { code: "ECONNREFUSED" });
      const listener = new aio.Socket({ family: "unix" });
      listener.bind(path);
      listener.listen();
      const [{ writer }, { socket }] = await aio.gather([openUnixConnection({ path }), loop.sockAccept(listener)]);
      assert.equal(writer.getExtraInfo("peername"), path);
      for (const each of [writer, socket, listener]) each.close();
      if (driver !== "node") return;
      const nodes = createServer((client) => client.end("Node's\n").resume());
      await new Promise((resolve) => nodes.listen(path, resolve));
      assert.equal(await ask({ path }, "", openUnixConnection), "Node's");
      await new Promise((resolve) => nodes.close(resolve));
    },
    { skip: !hasEpoll && "abstract sockets need Linux" },
  );

  it("a stale socket file is replaced, any other file is kept, and ours goes on close", async () => {
    const path = join(folder, `stale-${driver}.sock`);
    await script(
      `await aio.startUnixServer(() => {}, { path: ${JSON.stringify(path)} }); process.kill(process.pid, "SIGKILL")`,
    ).ended;
    assert.ok(statSync(path).isSocket());
    await using(aio.startUnixServer(echo, { path }), async () =>
      assert.equal(await ask({ path }, "new", aio.openUnixConnection), "new"),
    );
    assert.equal(existsSync(path), false);
    writeFileSync(path, "precious");
    await assert.rejects(aio.startUnixServer(echo, { path }), { code: "EADDRINUSE" });
    assert.ok(existsSync(path));
  });
});

const folder = scratchFolder();
