// req.socket, and back-pressure through it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { Socket } from "node:net";
import { networkInterfaces } from "node:os";
import { join } from "node:path";
import { Duplex } from "node:stream";
import { setTimeout as delay } from "node:timers/promises";
import { hasEpoll } from "../support/harness.js";
import { pattern } from "../support/net.js";
import { scratchFolder } from "../support/programs.js";
import { head, sameAsListen } from "./compare.js";

const hasIpv6 = Object.values(networkInterfaces()).some((list) => list.some(({ address }) => address === "::1"));
const skip = !hasIpv6 && "there is no IPv6 loopback";
const BLOCK = pattern(65_536);
/** More than the kernel holds for one connection, so a peer that does not read stops the sender. */
const FLOOD = Buffer.alloc(24 << 20, BLOCK);
const MOST_BUFFERED = 1 << 20;

const STATE = `readyState pending connecting destroyed closed readable writable readableEnded writableEnded
  writableFinished allowHalfOpen bytesRead bytesWritten bufferSize writableLength writableCorked writableNeedDrain
  readableHighWaterMark writableHighWaterMark readableFlowing timeout encrypted`.split(/\s+/);
const stateOf = (socket) => Object.fromEntries(STATE.map((name) => [name, socket[name]]));
const codeOf = (error) => error?.code ?? error;

function thrownBy(call) {
  try {
    call();
    return "nothing";
  } catch (error) {
    return error.code;
  }
}

/** Calls `script` inside the handler of one request. */
const inHandler = (script, options) => async (stage) => {
  let handled;
  await stage.serve(({ socket }, response) => (handled = script({ ...stage, socket, response, client })), options);
  const client = await stage.dial();
  await client.send(head("GET /"));
  await stage.saw("server request");
  await handled;
};

const addresses = (listenOn, dialOptions) => async (stage) => {
  const server = await stage.listen(createServer(), listenOn());
  const client = await stage.dial(dialOptions);
  const [socket] = stage.sockets;
  const names = new Map([[client.socket.localPort, "client's"], [client.socket.remotePort, "server's"], [undefined]]);
  const named = (address) =>
    typeof address === "string" ? address === server.address() : { ...address, port: names.get(address.port) };
  const look = () => {
    const { remoteAddress, remoteFamily, remotePort, localAddress, localFamily, localPort } = socket;
    stage.note(remoteAddress, remoteFamily, names.get(remotePort), localAddress, localFamily, names.get(localPort));
    stage.note(named(socket.address()));
  };
  stage.note(named(server.address()));
  look();
  client.socket.end();
  await stage.saw("socket close");
  look();
};

/** What the kernel has for TCP_NODELAY, SO_KEEPALIVE and TCP_KEEPIDLE, after `change`. */
const kernelOptions = (serverOptions, change) => ({
  skip: !hasEpoll && "it needs Linux and koffi",
  play: inHandler(({ socket, note }) => {
    const libc = createRequire(import.meta.url)("koffi").load(null);
    const getsockopt = libc.func("int getsockopt(int, int, int, void *, void *)");
    change?.(socket);
    for (const [level, option] of [
      [6, 1],
      [1, 9],
      [6, 4],
    ]) {
      const value = new Int32Array(1);
      assert.equal(getsockopt(socket._handle.fd, level, option, value, Int32Array.of(4)), 0);
      note(level, option, value[0]);
    }
  }, serverOptions),
});

/** Waits until `measure` has stopped growing. On a busy machine that may come early, which only weakens the test. */
async function settled(measure) {
  for (let last; last !== measure(); await delay(25)) last = measure();
}

sameAsListen({
  "it is a net.Socket": inHandler(({ socket, response, server, note }) => {
    note(socket instanceof Socket, socket instanceof Duplex, socket.server === server, socket === response.socket);
    note(socket === response.req.connection, socket.constructor.name, stateOf(socket));
  }),
  "addresses on IPv4": addresses(() => ({ host: "127.0.0.1", port: 0 })),
  "addresses on IPv6": { play: addresses(() => ({ host: "::1", port: 0 }), { host: "::1" }), skip },
  "addresses with no host, from IPv4": addresses(() => ({ port: 0 })),
  "addresses with no host, from IPv6": { play: addresses(() => ({ port: 0 }), { host: "::1" }), skip },
  "addresses with ipv6Only": {
    play: addresses(() => ({ host: "::1", port: 0, ipv6Only: true }), { host: "::1" }),
    skip,
  },
  "addresses by a host's name": addresses(() => ({ host: "localhost", port: "0" }), { host: "localhost" }),
  "addresses on a Unix path": addresses(() => ({ path: join(scratchFolder(), "http.sock") })),

  async "byte counts and state, from first to last"({ serve, dial, note, saw, sockets }) {
    const server = await serve((request, response) => {
      note(stateOf(request.socket));
      response.on("finish", () => note(stateOf(request.socket))).end("é€.");
      note(request.socket.bytesWritten);
    });
    server.on("connection", (socket) => {
      note(stateOf(socket));
      for (const event of ["end", "finish", "close"]) socket.on(event, () => note(event, stateOf(socket)));
    });
    const client = await dial();
    for (let i = 0; i < 2; i++) {
      await client.ask(head("GET /"), "\xac.");
      await saw(`res${i} close`);
      note(stateOf(sockets[0]));
    }
  },
  "a small response has been written when end() returns": inHandler(({ socket, response, note }) => {
    response.end("small");
    note(response.writableFinished, response.writableLength, socket.writableLength);
  }),
  "cork holds bytes back": inHandler(async ({ socket, client, note }) => {
    socket.cork();
    socket.cork();
    socket.write("é");
    socket.write(Buffer.from("two."));
    socket.uncork();
    await delay(5);
    note(client.text, stateOf(socket));
    socket.uncork();
    await client.receives("two.");
    note(stateOf(socket));
  }),
  "write callbacks come in order, and never at once": inHandler(async ({ socket, response, note }) => {
    for (const part of ["one", "", "three"]) note(response.write(part, (error) => note(part, error)));
    await new Promise((resolve) => response.end(() => resolve(note("ended"))));
    note(socket.write("raw", (error) => note("raw", error)));
    await new Promise((resolve) => socket.write("", resolve));
  }),
  "the options can be set, and give the socket": inHandler(({ socket, response, note }) => {
    const calls = [["setNoDelay"], ["setNoDelay", false], ["setKeepAlive", true, 5000], ["setKeepAlive"]];
    for (const [method, ...args] of [...calls, ["unref"], ["ref"], ["pause"], ["resume"], ["setTimeout", 0]])
      note(method, socket[method](...args) === socket);
    response.end();
  }),
  "the options can be set after the end": inHandler(async ({ socket, note }) => {
    await once(socket.destroy(), "close");
    note(socket.setNoDelay(false).setKeepAlive(true).setTimeout(1).unref().ref().destroy() === socket);
    note(socket.remoteAddress, socket.remotePort, socket.localPort, socket.address());
  }),
  "the server's options for its sockets": inHandler(({ socket, note }) => note(stateOf(socket)), {
    highWaterMark: 1234,
    noDelay: false,
    keepAlive: true,
    keepAliveInitialDelay: 2000,
  }),
  "the kernel's options by default": kernelOptions(),
  "the kernel's options from the server's": kernelOptions({
    noDelay: false,
    keepAlive: true,
    keepAliveInitialDelay: 7000,
  }),
  "the kernel's options from the socket's": kernelOptions({}, (socket) =>
    socket.setNoDelay(false).setKeepAlive(true, 9000),
  ),
  async "a client that leaves is noticed though nothing reads"({ serve, dial, saw }) {
    (await serve()).removeAllListeners("connection").on("connection", (socket) => socket.on("end", () => socket.end()));
    (await dial()).socket.end();
    await saw("socket close");
  },
  "bad arguments": inHandler(({ socket, note }) => {
    note(
      thrownBy(() => socket.write(1)),
      thrownBy(() => socket.write(null)),
      thrownBy(() => socket.write("a", "none")),
    );
    note(
      thrownBy(() => socket.setTimeout(-1)),
      thrownBy(() => socket.setTimeout("1")),
    );
    note(thrownBy(() => socket.setEncoding("utf8")));
  }),

  "setTimeout with no listener drops the connection": inHandler(({ socket, client }) => {
    socket.setTimeout(10);
    return client.ended();
  }),
  "setTimeout fires again after a write, and not once it is off": inHandler(async ({ socket, response, note }) => {
    response.setTimeout(10, () => note("timeout", socket.timeout));
    await once(socket, "timeout");
    response.write("more");
    await once(socket, "timeout");
    socket.setTimeout(5).setTimeout(0);
    await delay(20);
    response.end();
  }),
  "setTimeout fires again after a read": inHandler(async ({ socket, response, client }) => {
    await once(
      response.setTimeout(10, () => {}),
      "timeout",
    );
    await Promise.all([client.send("\r\n"), once(socket, "timeout")]);
  }),

  destroy: inHandler(({ socket, note }) => {
    socket.write("last");
    note(stateOf(socket.destroy()));
  }),
  "destroy with an error": inHandler(({ socket, note }) => note(socket.destroy(new Error("mine")).errored.message)),
  "destroy drops what is corked": inHandler(({ socket, note }) => {
    socket.cork();
    socket.write("never", (error) => note(codeOf(error)));
    socket.destroy();
  }),
  async "destroy in the connection listener"({ serve, dial }) {
    (await serve()).on("connection", (socket) => socket.destroy());
    await (await dial()).ended();
  },
  "destroySoon sends everything first": inHandler(async ({ socket, saw }) => {
    socket.write(FLOOD.subarray(0, 6 << 20));
    socket.destroySoon();
    await saw("socket close");
  }),
  resetAndDestroy: inHandler(({ socket, client, note }) => {
    note(socket.resetAndDestroy() === socket, socket.destroyed);
    return client.ended();
  }),
  "end, and a write after it": inHandler(async ({ socket, client, note }) => {
    await new Promise((resolve) => socket.end("bye", resolve));
    await client.ended();
    note(stateOf(socket));
    note(codeOf(await new Promise((resolve) => socket.write("more", resolve))));
  }),
  "a write after destroy": inHandler(async ({ socket, note }) => {
    note(codeOf(await new Promise((resolve) => socket.destroy().write("more", resolve))));
  }),
  async "a listener for the socket's data sees the requests' bytes"({ serve, dial, note }) {
    const chunks = [];
    const server = await serve((_request, response) => response.end("done."));
    server.on("connection", (socket) => socket.on("data", (chunk) => chunks.push(chunk)));
    const client = await dial();
    for (const path of ["/a", "/b"]) await client.ask(head(`GET ${path}`), "done.");
    note(chunks.map(String));
  },
  async "a paused socket gives no request until it is resumed"({ serve, dial, note, sockets, logs, saw }) {
    await serve((_request, response) => response.end("done."));
    const client = await dial();
    await client.ask(head("GET /a"), "done.");
    await saw("req0 close");
    sockets[0].pause();
    await client.send(head("GET /b"));
    await delay(10);
    note([...logs[0]]);
    sockets[0].resume();
    await client.receives("done.", 2);
  },

  "a client that does not read stops the writer": inHandler(async ({ socket, response, client }) => {
    client.socket.pause();
    const writing = (async () => {
      for (let sent = 0; sent < FLOOD.length; sent += BLOCK.length)
        if (!response.write(BLOCK)) await once(response, "drain");
      response.end();
    })();
    await settled(() => socket.bytesWritten);
    assert.ok(socket.bytesWritten < FLOOD.length / 2, `${socket.bytesWritten} bytes were taken`);
    assert.ok(response.writableLength < MOST_BUFFERED);
    client.socket.resume();
    await Promise.all([writing, once(response, "close")]);
  }),
  "one large write is pending until the client reads": inHandler(async ({ socket, client, note }) => {
    client.socket.pause();
    note(socket.write(FLOOD, (error) => note("written", error)));
    await delay(20);
    note(stateOf(socket));
    client.socket.resume();
    await once(socket, "drain");
    note(stateOf(socket));
  }),
  "a reset while a write is pending": inHandler(async ({ response, client, note, saw }) => {
    client.forget();
    client.socket.pause();
    response.write(FLOOD, (error) => note("first", codeOf(error)));
    await delay(10);
    response.end("more", (error) => note("second", codeOf(error)));
    client.reset();
    await saw("socket close");
  }),
  "destroy while a write is pending": inHandler(async ({ socket, client, note, saw }) => {
    client.forget();
    client.socket.pause();
    for (const name of ["first", "second"]) socket.write(FLOOD, (error) => note(name, codeOf(error)));
    await delay(10);
    socket.destroy();
    await saw("socket close");
  }),
  "setTimeout fires on a write that is stuck": inHandler(async ({ response, client, saw }) => {
    client.forget();
    client.socket.pause();
    response.setTimeout(20).end(FLOOD);
    await saw("socket close");
  }),
  async "a handler that does not read stops the client"({ serve, dial, saw, sockets, note }) {
    let read;
    await serve((request, response) => {
      read = async () => {
        let size = 0;
        for await (const chunk of request) assert.ok(chunk.equals(FLOOD.subarray(size, (size += chunk.length))));
        response.end(`${size} read.`);
      };
    });
    const client = await dial();
    await client.send(head("POST /", `Content-Length: ${FLOOD.length}`));
    await saw("server request");
    client.socket.write(FLOOD);
    await settled(() => sockets[0].bytesRead);
    assert.ok(sockets[0].bytesRead < MOST_BUFFERED, `${sockets[0].bytesRead} bytes were read`);
    note(client.socket.writableLength > 0);
    await read();
    await client.receives("read.");
  },
  "a client that pipelines and does not read is stopped": {
    ignore: ["interleaved"],
    async play({ serve, dial, sockets, when }) {
      const [request, count] = [head("GET /", `Padding: ${"x".repeat(8000)}`), 400];
      let answered = 0;
      await serve((_request, response) => response.on("close", () => answered++).end(BLOCK));
      const client = await dial();
      client.socket.pause().write(request.repeat(count));
      await settled(() => sockets[0].bytesRead);
      assert.ok(sockets[0].bytesRead < (request.length * count) / 2, `${sockets[0].bytesRead} bytes were read`);
      client.socket.resume();
      await when(() => answered === count);
    },
  },
});
