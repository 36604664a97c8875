// Large reads go into memory that is used again, and large writes are sent from the application's own memory.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { onDrivers } from "../../support/harness.js";
import { pattern } from "../../support/net.js";
import { scratchFolder } from "../../support/programs.js";
import { digest, head, play, sameAsListen } from "../compare.js";

/** Large enough for its memory to be used again, and small enough to come in one read. */
const ONE_READ = 40_000;
const post = (body, path = "/") =>
  Buffer.concat([Buffer.from(head(`POST ${path}`, `Content-Length: ${body.length}`)), body]);
const swallow = (request, response) => request.resume().on("end", () => response.end("done."));

/** Has other input go through whatever memory has been given back. */
async function churn({ dial }) {
  const client = await dial();
  for (let seed = 90; seed < 94; seed++) await client.ask(post(pattern(ONE_READ, seed)), "done.");
}

sameAsListen({
  "concurrent uploads whose chunks are kept": {
    // A write that is held makes a response finish after its request has closed.
    ignore: ["interleaved"],
    async play({ serve, crowd }) {
      const kept = [];
      await serve((request, response) => {
        const chunks = (kept[request.url.slice(1)] = []);
        swallow(
          request.on("data", (chunk) => chunks.push(chunk)),
          response,
        );
      });
      const bodies = Array.from({ length: 8 }, (_, i) => pattern(1_500_000, i + 1));
      await Promise.all((await crowd(8)).map((client, i) => client.ask(post(bodies[i], `/${i}`), "done.")));
      assert.deepEqual(
        kept.map((chunks) => digest(Buffer.concat(chunks))),
        bodies.map(digest),
      );
    },
  },
  async "an upgrade's first bytes, kept"(stage) {
    const server = await stage.serve(swallow);
    const upgraded = once(server, "upgrade");
    await (await stage.dial()).send(head("GET /", "Connection: Upgrade", "Upgrade: x") + "u".repeat(ONE_READ));
    const [, socket, rest] = await upgraded;
    await churn(stage);
    assert.match(String(rest), /^u+$/);
    socket.resume().end();
  },
  async "a tunnel's first bytes, kept while another server has the socket"(stage) {
    const server = await stage.serve(swallow);
    let rest;
    server.on("connect", (_request, socket, bytes) => {
      rest = bytes;
      createServer().emit("connection", socket);
    });
    await (await stage.dial()).send(head("CONNECT test:80") + "u".repeat(ONE_READ));
    await stage.saw("server connect");
    await churn(stage);
    assert.ok(/^u+$/.test(rest), "they were overwritten");
  },
  async "clientError's packet, kept"(stage) {
    const server = await stage.serve(swallow);
    const failed = once(server, "clientError");
    await (await stage.dial()).send("?".repeat(ONE_READ));
    const [{ rawPacket }, socket] = await failed;
    socket.destroy();
    await churn(stage);
    assert.ok(/^\?+$/.test(rawPacket), "it was overwritten");
  },
  ...Object.fromEntries(
    ["connection", "request"].map((event) => [
      `chunks kept by a listener for the socket's data, added on ${event}`,
      async (stage) => {
        const [server, chunks] = [await stage.serve(swallow), []];
        server.once(event, () => stage.sockets[0].on("data", (chunk) => chunks.push(chunk)));
        const client = await stage.dial();
        await client.ask(head("GET /"), "done.");
        for (const seed of [1, 2]) await client.ask(post(pattern(400_000, seed)), "done.");
        await churn(stage);
        stage.note(digest(Buffer.concat(chunks)));
      },
    ]),
  ),

  async "a large buffer that is filled again after each callback, for a slow reader"({ serve, dial, saw }) {
    const room = Buffer.alloc(300_000);
    await serve(async (_request, response) => {
      for (let i = 0; i < 40; i++) await new Promise((resolve) => response.write(room.fill(i), resolve));
      response.end(room.fill("last"), () => room.fill(0));
    });
    const client = await dial();
    client.socket.on(
      "data",
      () => client.chunks.length % 16 === 1 && delay(2, client.socket.pause()).then((socket) => socket.resume()),
    );
    await client.send(head("GET /", "Connection: close"));
    await saw("socket close");
  },
  "large and small answers, pipelined to a client that reads late": {
    ignore: ["interleaved"],
    async play({ serve, dial, saw }) {
      await serve(({ url }, response) => response.end(Buffer.alloc(Number(url.slice(1)), pattern(999, url.length))));
      const client = await dial();
      const sizes = [65_537, 10, 6_000_000, 65_536, 0, 3_000_000, 17_000];
      client.socket
        .pause()
        .write(sizes.map((size) => head(`GET /${size}`)).join("") + head("GET /1", "Connection: close"));
      await saw("res1 close");
      client.socket.resume();
      await client.ended();
    },
  },
  async "a large write that is pending as Node is given the socket"({ serve, dial, saw, sockets, note }) {
    const body = Buffer.alloc(16 << 20, pattern(9999));
    await serve((_request, response) => response.end(body, () => note(sockets[0].bytesWritten)));
    const client = await dial();
    client.socket.pause().write(head("GET /", "Connection: close"));
    await saw("res0 prefinish");
    note(sockets[0].unref().ref().bytesWritten);
    client.socket.resume();
    await client.ended();
  },
  // Some client's last answer is the one that the kernel takes only part of.
  "the keep-alive timeout does not run while an answer is unsent": {
    ignore: ["clients", "eachEmitter", "interleaved"],
    async play({ listen, dial, sockets, logs, saw, when }) {
      const body = `${"x".repeat(15_000)}done.`;
      const timeouts = { keepAliveTimeout: 10, keepAliveTimeoutBuffer: 0 };
      const server = createServer(timeouts, (_request, response) => response.end(body));
      await listen(server, { path: join(scratchFolder(), "http.sock") });
      const clients = [];
      for (let count = 30; count > 0; count--) {
        const client = (clients[count] = await dial());
        client.socket.pause().write(head("GET /").repeat(count));
      }
      await saw("socket close", 29);
      await when(() => sockets.every((socket, i) => !socket.destroyed || logs[i].includes("socket close false")));
      await Promise.all(clients.map((client, count) => (client.socket.resume(), client.receives("done.", count))));
      await Promise.all(clients.map((client) => client.ended()));
    },
  },
  async "an upload that is sent back as it comes"({ serve, dial }) {
    await serve(async (request, response) =>
      request.url === "/"
        ? request.pipe(response.setHeader("Content-Length", 5_000_000))
        : response.end(await buffer(request)),
    );
    const client = await dial();
    await client.send(post(pattern(5_000_000)));
    await client.ask(post(Buffer.from("the end of it"), "/last"), "the end of it");
  },
});

// Node goes on reading memory that is no longer the buffer's, so there is nothing to compare with.
onDrivers(["epoll", "uring"], (it) =>
  it("a buffer that is transferred while it is being sent fails its connection", () =>
    play(async ({ serve, dial, saw }) => {
      await serve((_request, response) => {
        const body = Buffer.alloc(24 << 20);
        response.end(body);
        structuredClone(body.buffer, { transfer: [body.buffer] });
      });
      await (await dial()).send(head("GET /"));
      await saw("socket error EFAULT");
    }, true)),
);
