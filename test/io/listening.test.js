import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { ask, closedPort, echo, LOOPBACK, using } from "../support/net.js";
import { scratchFolder, start } from "../support/programs.js";

const { createTask, openUnixConnection, sleep, startUnixServer } = aio;

onDrivers(ALL_DRIVERS, (it) => {
  it("a Unix server that is bound but not yet serving keeps its path", async () => {
    const path = join(scratchFolder(), "socket");
    await using(startUnixServer(echo, { path, startServing: false }), async (server) => {
      await assert.rejects(startUnixServer(echo, { path }), { code: "EADDRINUSE" });
      await server.startServing();
      assert.equal(await ask({ path }, "still mine", openUnixConnection), "still mine");
    });
  });

  it("after close(), serveForever lets an idle client stay; shutdown() ends both", async () => {
    const server = await aio.startServer(echo, LOOPBACK);
    const serving = createTask(server.serveForever());
    const { reader, writer } = await aio.openConnection(server.addresses[0]);
    for (const line of ["before\n", "after\n"]) {
      writer.write(line);
      assert.equal(String(await reader.readLine()), line);
      server.close();
      await sleep(0.01);
    }
    assert.equal(serving.done(), false);
    await server.shutdown();
    await assert.rejects(serving, aio.CancelledError);
    writer.close();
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

  async function inCluster(options) {
    const args = ["test/fixtures/cluster/main.js", JSON.stringify(options)];
    const { stdout, stderr } = await start(process.execPath, args, { env: { ASYNCIO_DRIVER: driver } }).ended;
    assert.equal(stderr, "");
    return JSON.parse(stdout);
  }

  it("a cluster's workers share a port or a path, and end when they are disconnected", async () => {
    const path = join(scratchFolder(), "socket");
    for (const address of [{ ...LOOPBACK, port: await closedPort() }, { path }])
      assert.deepEqual(await inCluster(address), { bound: [address, address], answered: ["1", "2"], codes: [0, 0] });
    assert.equal(existsSync(path), false);
    assert.match((await inCluster({ path, cleanupSocket: false })).bound[0], /needs exclusive: true/);
  });

  it("port 0 and exclusive are a worker's own, and reusePort shares without the primary", async () => {
    const own = await inCluster(LOOPBACK);
    assert.notEqual(own.bound[0].port, own.bound[1].port);
    const address = { ...LOOPBACK, port: await closedPort() };
    assert.deepEqual((await inCluster({ ...address, exclusive: true })).bound, [address, "EADDRINUSE"]);
    if (hasEpoll) assert.deepEqual((await inCluster({ ...address, reusePort: true })).answered, ["1", "2"]);
  });
});
