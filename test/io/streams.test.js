import assert from "node:assert/strict";
import { existsSync, statSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, collectGarbage, hasEpoll, onDrivers, REAL_DRIVERS, thrownBy, until } from "../support/harness.js";
import { ask, echo, LOOPBACK, pattern, Recorder, using, withStreams } from "../support/net.js";
import { scratchFolder, script } from "../support/programs.js";

const { CancelledError, createTask, gather, openConnection, sleep, startServer, timeout, TimeoutError } = aio;
const LARGE = pattern(24 * 1024 * 1024);
const folder = scratchFolder();

onDrivers(ALL_DRIVERS, (it, driver) => {
  it("a reader that does not read holds every drain back, until it does", () =>
    withStreams(async (client, server) => {
      client.writer.write(LARGE);
      const draining = gather([client.writer.drain(), client.writer.drain(), client.writer.drain()]);
      await assert.rejects(timeout(0.05, client.writer.drain()), TimeoutError);
      assert.ok((await server.reader.read(LARGE.length)).length < 1024 * 1024, "the reader buffered without limit");
      client.writer.writeEof();
      await gather([draining, server.reader.read()]);
    }));

  it("a read larger than the limit is no deadlock", () =>
    withStreams(
      async (client, server) => {
        client.writer.write(LARGE);
        await sleep(0.01);
        assert.ok((await server.reader.readExactly(LARGE.length)).equals(LARGE));
      },
      { server: { limit: 16 } },
    ));

  it("a lost connection wakes every drain with its error", () =>
    withStreams(async (client, server) => {
      client.writer.write(LARGE);
      const draining = gather(
        [client.writer.drain(), client.writer.drain(), client.reader.read(1), client.writer.waitClosed()],
        { returnExceptions: true },
      );
      await sleep(0.01);
      server.writer.transport.abort();
      for (const error of await draining) assert.match(error.code, /^(ECONNRESET|EPIPE)$/);
    }));

  it("writing to a closed writer cannot go unnoticed", () =>
    withStreams(async ({ writer }, server) => {
      writer.write("sent");
      writer.close();
      await writer.drain();
      writer.write("dropped");
      await assert.rejects(writer.drain(), { code: "ECONNRESET" });
      assert.equal(String(await server.reader.read()), "sent");
    }));

  it("disposal in a cancelled task does not wait for a peer that never reads", () =>
    withStreams(async ({ writer }) => {
      await assert.rejects(
        timeout(0.01, () => using(writer, () => (writer.write(LARGE), writer.drain()))),
        TimeoutError,
      );
      assert.equal(writer.transport.getWriteBufferSize(), 0);
    }));

  it("a handler that fails or is cancelled closes its connection; one that returns leaves it open", async ({
    takeReports,
  }) => {
    let passedOn;
    function* handler(reader, writer) {
      const wish = String(yield* reader.readLine());
      writer.write("bye");
      if (wish === "fail\n") throw new Error("handler bug");
      if (wish === "cancel\n") aio.currentTask().cancel();
      else passedOn = writer;
    }
    await using(startServer(handler, LOOPBACK), async (server) => {
      assert.deepEqual(
        [await ask(server.addresses[0], "fail"), await ask(server.addresses[0], "cancel")],
        ["bye", "bye"],
      );
      const [{ exception, task, transport }, ...rest] = takeReports();
      assert.deepEqual(
        [exception.message, task.getName(), transport.isClosing(), rest],
        ["handler bug", "handler", true, []],
      );
      const answer = createTask(() => ask(server.addresses[0], "return"));
      await until(() => passedOn);
      await sleep(0.01);
      passedOn.write(" for now\n");
      assert.equal(await answer, "bye for now");
    });
  });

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

  it("sendFile sends a file or a part, alone", ({ loop }) =>
    withStreams(async ({ writer }, server) => {
      const path = join(folder, "file");
      writeFileSync(path, LARGE.subarray(0, 9_000_000));
      const receiving = createTask(server.reader.read());
      const sending = createTask(loop.sendFile(writer.transport, path));
      await sleep(0);
      assert.throws(() => writer.write("x"), /during sendFile/);
      const handle = await open(path);
      const counts = [await sending, await loop.sendFile(writer.transport, handle, { offset: 5, count: 10 })];
      await handle.close();
      await assert.rejects(loop.sendFile(writer.transport, join(folder, "missing")), { code: "ENOENT" });
      writer.writeEof();
      assert.deepEqual(counts, [9_000_000, 10]);
      assert.ok((await receiving).equals(Buffer.concat([LARGE.subarray(0, 9_000_000), LARGE.subarray(5, 15)])));
    }));
});

onDrivers(REAL_DRIVERS, (it, driver) => {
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

  it("a connection whose handler forgot it is closed once its writer is collected", () =>
    using(
      startServer((_reader, writer) => writer.write("forgot"), LOOPBACK),
      async (server) => {
        const { reader, writer } = await openConnection(server.addresses[0]);
        await reader.readExactly(6);
        await collectGarbage();
        assert.equal((await timeout(5, reader.read())).length, 0);
        writer.close();
      },
    ));

  it(
    "happy eyeballs passes a silent address by, and closes the loser",
    async ({ loop }) => {
      // A listener whose backlog is full ignores further connects.
      const silent = new aio.Socket();
      silent.bind(LOOPBACK);
      silent.listen(0);
      const { writer: filler } = await openConnection(silent.getSockName());
      await using(startServer(echo, LOOPBACK), async ({ addresses }) => {
        loop.getAddrInfo = async () =>
          [silent.getSockName(), addresses[0]].map((address) => ({ ...address, family: 4 }));
        assert.equal(await ask({ host: "both", port: 1, happyEyeballsDelay: "10ms" }, "second"), "second");
        const oneAtATime = openConnection({ host: "both", port: 1, happyEyeballsDelay: Infinity });
        assert.ok((await thrownBy(timeout(0.05, oneAtATime))) instanceof TimeoutError);
      });
      filler.close();
      silent.close();
    },
    { skip: !hasEpoll },
  );
});
