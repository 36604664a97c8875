import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { ask, echo, LOOPBACK, Recorder, using } from "../support/net.js";

const { sleep, startServer } = aio;

onDrivers(REAL_DRIVERS, (it, driver) => {
  it("a callback that keeps scheduling itself does not starve sockets", async ({ loop }) => {
    let handle;
    (function spin() {
      handle = loop.callSoon(spin);
    })();
    assert.equal(await using(startServer(echo, LOOPBACK), (server) => ask(server.addresses[0], "hi")), "hi");
    handle.cancel();
  });

  test("a stopped loop delivers nothing, and loses nothing", async () => {
    const runner = new aio.Runner({ driver });
    const protocols = [];
    const { addresses } = await runner.run(() =>
      aio.getRunningLoop().createServer(() => protocols[protocols.push(new Recorder()) - 1], LOOPBACK),
    );
    const early = await aio.openConnection(addresses[0]);
    await runner.run(() => until(() => protocols.length === 1));
    const late = await aio.openConnection(addresses[0]);
    for (const { writer } of [early, late]) (writer.write("while stopped"), writer.close());
    await sleep(0.03);
    assert.deepEqual(
      protocols.map(({ events }) => events),
      [["made"]],
    );
    await runner.run(() => until(() => protocols.length === 2 && protocols.every(({ lost }) => lost.isSet())));
    assert.deepEqual(
      protocols.map(({ data }) => String(data)),
      ["while stopped", "while stopped"],
    );
    await runner.close();
  });
});
