import assert from "node:assert/strict";
import { createServer } from "node:net";
import * as aio from "asyncio-ts";
import { hasEpoll, onDrivers, REAL_DRIVERS } from "../../support/harness.js";
import { ask, closedPort, LOOPBACK, pattern } from "../../support/net.js";

const { createTask, gather, sleep, Socket, timeout, TimeoutError } = aio;

onDrivers(hasEpoll ? REAL_DRIVERS : [], (it) => {
  it("the sock calls connect, accept and move a large transfer", async ({ loop }) => {
    const [listener, client] = [new Socket(), new Socket()];
    listener.bind(LOOPBACK);
    listener.listen();
    const [{ socket, address }] = await gather([
      loop.sockAccept(listener),
      loop.sockConnect(client, { ...listener.getSockName(), host: "localhost" }),
    ]);
    assert.deepEqual([address, socket.getPeerName()], [client.getSockName(), address]);
    const data = pattern(10_000_000);
    const sending = createTask(async () => (await loop.sockSendAll(client, data), client.shutdown("write")));
    const chunks = [Buffer.alloc(1)];
    assert.equal(await loop.sockRecvInto(socket, chunks[0]), 1);
    do chunks.push(await loop.sockRecv(socket, 1 << 20));
    while (chunks.at(-1).length > 0);
    await sending;
    assert.ok(Buffer.concat(chunks).equals(data));
    const refused = new Socket();
    await assert.rejects(loop.sockConnect(refused, { host: "127.0.0.1", port: await closedPort() }), {
      code: "ECONNREFUSED",
    });
    for (const each of [listener, client, socket, refused]) each[Symbol.dispose]();
  });

  it("datagram sockets tell the sender", async ({ loop }) => {
    const [a, b] = [0, 1].map(() => new Socket({ family: 6, type: "datagram" }));
    for (const socket of [a, b]) socket.bind({ host: "::1", port: 0 });
    a.setOption("broadcast", true);
    const [{ data, address }, sent] = await gather([
      loop.sockRecvFrom(b, 99),
      loop.sockSendTo(a, "hi", b.getSockName()),
    ]);
    assert.deepEqual([String(data), address, sent, a.getOption("broadcast")], ["hi", a.getSockName(), 2, 1]);
    for (const socket of [a, b]) socket.close();
  });

  it("a cancelled receive consumes nothing, and closing wakes a waiting one", async ({ loop }) => {
    const [a, b] = Socket.pair();
    await assert.rejects(timeout(0.005, loop.sockRecv(a, 9)), TimeoutError);
    assert.deepEqual([(await loop.sockRecv(a, 0)).length, await loop.sockRecvInto(a, Buffer.alloc(0))], [0, 0]);
    const cancelled = createTask(loop.sockRecv(a, 9));
    await sleep(0);
    await assert.rejects(loop.sockRecv(a, 9), /already waiting/);
    await loop.sockSendAll(b, "kept");
    cancelled.cancel();
    await aio.wait([cancelled]);
    assert.equal(String(await loop.sockRecv(a, 9)), "kept");
    loop.callLater(0.001, () => a.close());
    await assert.rejects(loop.sockRecv(a, 9), { code: "EBADF" });
    b.close();
  });

  it("a call right after a cancelled one works", async ({ loop }) => {
    const [a, b] = Socket.pair();
    const listener = new Socket();
    listener.bind(LOOPBACK);
    listener.listen();
    async function cancelled(call) {
      const task = createTask(call);
      await sleep(0);
      assert.ok(task.cancel());
    }
    await cancelled(loop.sockRecv(a, 9));
    createTask(loop.sockSendAll(b, "second"));
    assert.equal(String(await loop.sockRecv(a, 9)), "second");

    await cancelled(loop.sockSendAll(a, Buffer.alloc(10_000_000)));
    const receiving = createTask(async () => {
      while (!(await loop.sockRecv(b, 1 << 20)).includes("!"));
    });
    await loop.sockSendAll(a, "!");
    await receiving;

    const client = new Socket();
    await cancelled(loop.sockAccept(listener));
    const connecting = createTask(loop.sockConnect(client, listener.getSockName()));
    const { socket } = await loop.sockAccept(listener);
    await connecting;
    for (const each of [a, b, listener, client, socket]) each.close();
  });

  it("a connect after a cancelled one goes where it was asked to, whatever became of that", async ({ loop }) => {
    const listeners = [0, 1, 2].map(() => new Socket());
    for (const listener of listeners) listener.bind(LOOPBACK);
    const [wanted, other, full] = listeners.map((listener) => listener.getSockName());
    listeners[1].listen();
    listeners[2].listen(0);
    const filler = new Socket();
    await loop.sockConnect(filler, full);
    // The first attempt is refused, since nobody listens yet; then it connects; connects elsewhere; gets no answer.
    for (const first of [wanted, wanted, other, full]) {
      const client = new Socket();
      const task = createTask(loop.sockConnect(client, first), { eagerStart: true });
      assert.ok(task.cancel());
      listeners[0].listen();
      await loop.sockConnect(client, wanted);
      const { socket, address } = await loop.sockAccept(listeners[0]);
      assert.deepEqual([client.getPeerName(), client.getSockName()], [wanted, address]);
      for (const each of [client, socket]) each.close();
    }
    await assert.rejects(timeout(0.01, loop.sockConnect((listeners[3] = new Socket()), full)), TimeoutError);
    await assert.rejects(timeout(0.01, loop.sockConnect(listeners[3], full)), TimeoutError);
    for (const each of [...listeners, filler]) each.close();
  });

  it("connectAcceptedSocket takes over our socket, or Node's", async ({ loop }) => {
    const greeter = () => ({
      connectionMade(transport) {
        this.transport = transport;
      },
      dataReceived(data) {
        this.transport.write(`got ${data}`);
      },
    });
    const [a, b] = Socket.pair();
    const { transport } = await loop.connectAcceptedSocket(greeter, a);
    await loop.sockSendAll(b, "ours");
    assert.deepEqual([String(await loop.sockRecv(b, 99)), a.fileno()], ["got ours", -1]);
    transport.close();
    b.close();
    const server = createServer((socket) => loop.createTask(loop.connectAcceptedSocket(greeter, socket)));
    await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
    assert.equal(await ask({ host: "127.0.0.1", port: server.address().port }, "Node's"), "got Node's");
    await new Promise((resolve) => server.close(resolve));
    await sleep(0);
  });
});
