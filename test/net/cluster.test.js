import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { hasEpoll, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { closedPort, LOOPBACK } from "../support/net.js";
import { scratchFolder, start } from "../support/programs.js";

onDrivers(REAL_DRIVERS, (it, driver) => {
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
