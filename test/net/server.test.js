import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, onDrivers, until } from "../support/harness.js";
import { ask, echo, LOOPBACK, pattern, Recorder, using } from "../support/net.js";

const { CancelledError, createTask, openConnection, sleep, startServer, timeout } = aio;

const LARGE = pattern(24 * 1024 * 1024);

onDrivers(ALL_DRIVERS, (it) => {
  it("close stops listening, and waitClosed waits for the clients", async () => {
    const server = await startServer(echo, LOOPBACK);
    const [address] = server.addresses;
    const { reader, writer } = await openConnection(address);
    const closed = createTask(server.waitClosed());
    writer.write("a\n");
    await reader.readLine();
    server.close();
    await assert.rejects(openConnection(address), { code: "ECONNREFUSED" });
    writer.write("b\n");
    assert.deepEqual(
      [String(await reader.readLine()), closed.done(), server.isServing(), server.addresses],
      ["b\n", false, false, []],
    );
    server.closeClients();
    await closed;
    writer.close();
    await assert.rejects(server.serveForever(), /closed/);
  });

  it("cancelling serveForever cancels the handlers, lets them say goodbye, and closes the clients", async () => {
    const server = await startServer(
      (_reader, writer) => (writer.write("hello\n"), sleep(Infinity).finally(() => writer.write("goodbye"))),
      LOOPBACK,
    );
    const serving = createTask(server.serveForever());
    const { reader, writer } = await openConnection(server.addresses[0]);
    await reader.readLine();
    await assert.rejects(server.serveForever(), /already being served/);
    serving.cancel();
    await assert.rejects(serving, CancelledError);
    assert.equal(String(await reader.read()), "goodbye");
    writer.close();
  });

  it("with startServing: false nobody is served until it starts", async ({ loop }) => {
    let served = 0;
    await using(
      loop.createServer(() => (served++, {}), { ...LOOPBACK, startServing: false, backlog: 5 }),
      async (server) => {
        const early = await openConnection(server.addresses[0]).catch(() => undefined);
        await sleep(0.01);
        assert.deepEqual([served, server.isServing()], [0, false]);
        await server.startServing();
        const { writer } = early ?? (await openConnection(server.addresses[0]));
        await until(() => served === 1);
        writer.close();
      },
    );
  });

  it("a port is shared only with reusePort", async () => {
    await using(startServer(echo, LOOPBACK), ({ addresses }) =>
      assert.rejects(startServer(echo, addresses[0]), { code: "EADDRINUSE" }),
    );
    if (!hasEpoll) return;
    const first = await startServer(echo, { ...LOOPBACK, reusePort: true });
    const [address] = first.addresses;
    await using(startServer(echo, { ...address, reusePort: true }), async () => {
      first.close();
      assert.equal(await ask(address, "shared"), "shared");
    });
  });

  it("shutdown returns as soon as idle clients are gone", async ({ loop }) => {
    for (const starting of [startServer(echo, LOOPBACK), loop.createServer(() => ({}), LOOPBACK)]) {
      const server = await starting;
      const { reader, writer } = await openConnection(server.addresses[0]);
      await sleep(0.01);
      await timeout(10, server.shutdown({ grace: "1h" }));
      assert.equal((await reader.read()).length, 0);
      writer.close();
    }
  });

  it("shutdown aborts clients that never read after the grace period, then cancels their handlers", async ({
    loop,
  }) => {
    const log = [];
    const stubborn = (_reader, writer) => (
      writer.write(LARGE),
      sleep(Infinity).finally(() => log.push(writer.transport.getWriteBufferSize()))
    );
    const flooding = () => ({
      connectionMade: (transport) => transport.write(LARGE),
      connectionLost: () => log.push("lost"),
    });
    for (const starting of [startServer(stubborn, LOOPBACK), loop.createServer(flooding, LOOPBACK)]) {
      const server = await starting;
      const { writer } = await openConnection(server.addresses[0]);
      await sleep(0.01);
      const began = loop.time();
      await server.shutdown({ grace: "30ms" });
      assert.ok(loop.time() >= began + 0.03);
      writer.transport.abort();
    }
    assert.deepEqual(log, [0, "lost"]);
  });

  it("a handler can shut its own server down", async () => {
    const done = new aio.Future();
    const server = await startServer(async () => done.setResult(await server.shutdown({ grace: "1h" })), LOOPBACK);
    const { reader, writer } = await openConnection(server.addresses[0]);
    await timeout(10, () => done);
    assert.equal((await reader.read()).length, 0);
    writer.close();
  });

  it("a factory that throws costs only that client", async ({ loop, takeReports }) => {
    await using(
      loop.createServer(() => undefined, LOOPBACK),
      async (server) => {
        const { protocol } = await loop.createConnection(() => new Recorder(), server.addresses[0]);
        await protocol.lost.wait();
        assert.match(takeReports()[0].exception.message, /must return an object/);
      },
    );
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
