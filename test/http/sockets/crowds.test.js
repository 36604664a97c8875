// Connections that are answered in the same poll. Their small writes are made together on every driver, unless over TLS.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { readSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { Duplex } from "node:stream";
import { identity } from "../../support/programs.js";
import { block } from "../../support/work.js";
import { head, sameAsListen } from "../compare.js";

const CROWD = 6;

/** Several rounds, since cold code is too slow for its writes to be held. Notes are sorted, as clients have no order. */
const together = (handler, { rounds = 8, request = (path) => head(`GET ${path}`), closes = false } = {}) =>
  async function (stage, makeServer) {
    const notes = [];
    const handle = (...args) => handler(...args, (...values) => notes.push(JSON.stringify([args[0].url, ...values])));
    await stage.listen(makeServer(handle).on("upgrade", (request, socket) => handle(request, socket)));
    for (let round = 0, clients; round < rounds; round++) {
      if (closes || round === 0) clients = await stage.crowd(CROWD);
      await Promise.all(clients.map((client, i) => client.ask(request(`/${round}/${i}`), "done.")));
    }
    stage.note(notes.sort());
  };

const LINE = 12;

/** Three quick answers come before many slow ones. The last of those looks at what the clients' kernels hold. */
const slowLine = (schedule) => ({
  skip: process.platform === "win32" && "it reads descriptors",
  async play({ serve, crowd, when }) {
    const waiting = [];
    let [answered, slow, arrived] = [0, false, 0];
    const answer = (response) => {
      if (slow && answered >= 3) block(3);
      if (++answered === LINE && slow) arrived = clients.filter(takeUnread).length;
      response.end("done.");
    };
    await serve((_request, response) => schedule(() => answer(response), waiting));
    const clients = await crowd(LINE);
    for (let round = 0; round < 6; round++) {
      [answered, slow] = [0, round === 5];
      for (const client of clients) client.socket.write(head("GET /"));
      await when(() => clients.every(({ text }) => text.split("done.").length > round + 1));
    }
    assert.ok(arrived >= LINE - 3, `only ${arrived} answers had arrived`);
  },
});

/** Whether a client has been sent its last answer, though Node has not polled since. */
function takeUnread(client) {
  const room = Buffer.alloc(4096);
  try {
    client.chunks.push(room.subarray(0, readSync(client.socket._handle.fd, room)));
  } catch (error) {
    if (error.code !== "EAGAIN") throw error;
  }
  return client.text.split("done.").length > 6;
}

const storage = new AsyncLocalStorage();
const scratch = Buffer.alloc(32);

const SCENARIOS = {
  "bytesWritten counts text and buffers at once": together(({ socket }, response, note) => {
    response.end("é done.");
    note(socket.bytesWritten);
    response.on("finish", () => note(socket.bytesWritten));
  }),
  "bytesWritten counts corked buffers at once": together(({ socket }, response, note) => {
    socket.cork();
    for (const part of ["one", "two"]) socket.write(Buffer.from(part));
    socket.uncork();
    note(socket.bytesWritten);
    response.end("done.");
  }),
  "a buffer that every answer uses": together(({ url }, response) =>
    response.end(scratch.subarray(0, scratch.write(`${url} done.`))),
  ),
  "small and large writes keep their order": together(({ url, socket }, response) => {
    for (const part of [url, "x".repeat(20_000), Buffer.from(url), "", url]) {
      response.write(part);
      socket.uncork();
    }
    response.end("done.");
  }),
  pipelining: together(({ url }, response) => response.end(url.endsWith("last") ? "done." : url), {
    request: (path) => head(`GET ${path}`) + head(`GET ${path}/next`) + head(`GET ${path}/last`),
  }),
  "an AsyncLocalStorage in finish and in a write's callback": together(({ url }, response, note) =>
    storage.run(url, () => {
      response.on("finish", () => note("finish", storage.getStore()));
      response.write("first", () => note("written", storage.getStore()));
      response.end("done.");
    }),
  ),
  "an answer, and then destroy": together(({ socket }, response) => (response.end("done."), socket.destroy()), {
    closes: true,
    rounds: 3,
  }),
  "an answer, and then destroy of the socket that the connection event gave": together(
    ({ socket }, response) => (response.end("done."), (socket._parent ?? socket).destroy()),
    { closes: true, rounds: 3 },
  ),
  "an upgrade behind an answer": together(
    ({ url, upgrade }, peer) => (upgrade ? peer.resume().end("upgraded, done.") : peer.end(url)),
    {
      request: (path) => head(`GET ${path}`) + head("GET /", "Connection: Upgrade", "Upgrade: x"),
      closes: true,
      rounds: 3,
    },
  ),
};

const SERVERS = { HTTP: createServer, HTTPS: (handler) => createHttpsServer(identity("localhost"), handler) };

sameAsListen({
  ...Object.fromEntries(
    Object.entries(SERVERS).flatMap(([protocol, makeServer]) =>
      Object.entries(SCENARIOS).map(([name, scenario]) => [
        `${protocol}: ${name}`,
        // The events of TLS sockets are all in one list, in no fixed order.
        { play: (stage) => scenario(stage, makeServer), ignore: ["interleaved", protocol === "HTTPS" && "server"] },
      ]),
    ),
  ),

  "an answer does not wait for a line of slow handlers": slowLine((answer) => answer()),
  "an answer does not wait for a line of slow timers": slowLine((answer, waiting) => {
    if (waiting.push(answer) === LINE) for (const each of waiting.splice(0)) setTimeout(each, 1);
  }),

  async "plain streams that are handed to the server"({ serve, note, when }) {
    const server = await serve((_request, response) => response.end(Buffer.from("done.")));
    const outputs = ["", "", ""];
    const streams = outputs.map(
      (_, i) => new Duplex({ read() {}, write: (chunk, _encoding, done) => done(void (outputs[i] += chunk)) }),
    );
    // Not through the stage, which takes every connection for a socket.
    for (const stream of streams) for (const listener of server.listeners("connection")) listener.call(server, stream);
    for (const stream of streams) stream.push(head("GET /"));
    await when(() => outputs.every((output) => output.endsWith("done.")));
    note(streams.map((stream) => stream.destroy().errored));
  },
});
