// The server's sockets among the rest of Node: given to TLS, to other servers and to children, and seen by its hooks.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { spawn } from "node:child_process";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { once } from "node:events";
import { createServer, request as httpRequest } from "node:http";
import { connect as connectHttp2, createServer as createHttp2Server } from "node:http2";
import { createServer as createHttpsServer } from "node:https";
import { BlockList } from "node:net";
import { addAbortSignal, finished } from "node:stream";
import { text } from "node:stream/consumers";
import { describe, test } from "node:test";
import { connect as connectTls } from "node:tls";
import { inspect } from "node:util";
import { onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { ca, identity, script } from "../support/programs.js";
import { head, sameAsListen } from "./compare.js";

const hello = (request, response) => response.end(`hello ${request.url}.`);

/** Calls `use` with both ends of a CONNECT tunnel. What happens on them is then up to their new owners. */
const tunnel = (use) => ({
  ignore: ["eachEmitter", "interleaved"],
  async play(stage) {
    const server = await stage.serve();
    server.on("connect", (_request, socket) => socket.on("error", () => {}).write("open."));
    const client = await stage.dial();
    client.forget();
    await client.ask(head("CONNECT test:80"), "open.");
    await use({ ...stage, client, socket: stage.sockets[0] });
  },
});

sameAsListen({
  "a tunnel given to another HTTP server": tunnel(async ({ socket, client }) => {
    createServer(hello).emit("connection", socket);
    await client.ask(head("GET /a"), "/a.");
    await client.ask(head("GET /b", "Connection: close"), "/b.");
    await client.ended();
  }),
  "a tunnel given to an HTTPS server": tunnel(async ({ socket, client, note }) => {
    const answer = ({ socket }, response) => response.end(`${socket.remoteAddress} ${socket.encrypted}`);
    createHttpsServer(identity("localhost"), answer).emit("connection", socket);
    const secure = connectTls({ socket: client.socket, ca, servername: "localhost" });
    secure.write(head("GET / HTTP/1.0"));
    note((await text(secure)).split("\r\n").at(-1));
  }),
  "a tunnel given to an HTTP/2 server": tunnel(async ({ socket, client, note }) => {
    createHttp2Server(hello).emit("connection", socket);
    const session = connectHttp2("http://test", { createConnection: () => client.socket });
    note(await text(session.request({ ":path": "/a" })));
    await new Promise((resolve) => session.close(resolve));
  }),
  "a tunnel that carries a request the other way": tunnel(async ({ socket, client, note }) => {
    const request = httpRequest({ createConnection: () => socket, path: "/back" }).end();
    await client.receives("GET /back");
    client.socket.end("HTTP/1.0 200 OK\r\n\r\nreversed");
    note(await text((await once(request, "response"))[0]));
  }),
  "a tunnel as a child's output": tunnel(async ({ socket, client }) => {
    const child = spawn("echo", ["from the child."], { stdio: ["ignore", socket, "inherit"] });
    await Promise.all([once(child, "close"), client.receives("from the child.")]);
    socket.destroy();
  }),
  "a tunnel sent to a child": tunnel(async ({ socket, client, close }) => {
    const code = `process.on("message", (_, socket) => socket.end("from the child.", () => socket.destroy()))`;
    const child = spawn(process.execPath, ["-e", code], { stdio: ["ignore", "ignore", "inherit", "ipc"] });
    child.send("yours", socket, { keepOpen: true });
    await client.receives("from the child.");
    // Node's server never closes once a child that had one of its sockets has gone.
    await close(socket.destroy().server);
    child.disconnect();
    await once(child, "exit");
  }),
  "finished() and an AbortSignal": tunnel(async ({ socket, note }) => {
    const ended = new Promise((resolve) => finished(socket, resolve));
    addAbortSignal(AbortSignal.abort(), socket);
    note((await ended).code);
  }),

  async "a socket's write and end, wrapped by a meter"({ serve, dial, note }) {
    const server = await serve(hello);
    server.on("connection", (socket) => {
      for (const method of ["write", "end", "destroy"]) {
        const original = socket[method];
        socket[method] = (...args) => (note(method, args[0]?.length), original.apply(socket, args));
      }
    });
    const client = await dial();
    await client.send(head("GET /a", "Connection: close"));
    await client.ended();
  },
  async "a header of a proxy, read before the parser has the socket"({ listen, dial }) {
    const server = createServer(({ socket }, response) => response.end(`${socket.remoteAddress}.`));
    const [parse] = server.listeners("connection");
    server.off("connection", parse).on("connection", (socket) =>
      socket.once("data", (data) => {
        Object.defineProperty(socket, "remoteAddress", { value: String(data.subarray(0, 8)) });
        parse.call(server, socket);
        socket.emit("data", data.subarray(8));
      }),
    );
    await listen(server);
    const client = await dial();
    await client.ask(`10.0.0.1${head("GET /a")}`, "10.0.0.1.");
    await client.ask(head("GET /b"), "10.0.0.1.");
  },
  async pauseOnConnect({ serve, dial, note, sockets }) {
    (await serve(hello)).pauseOnConnect = true;
    const client = await dial();
    note(sockets[0].isPaused());
    sockets[0].resume();
    await client.ask(head("GET /a"), "/a.");
  },
  blockList: {
    skip: process.version.startsWith("v20.") && "Node 20's servers have none",
    async play({ serve, dial }) {
      const server = await serve(hello);
      server.blockList = new BlockList();
      server.blockList.addAddress("127.0.0.1");
      await (await dial({ accepted: false })).ended();
    },
  },
  async "asyncDispose closes the server"({ serve, note }) {
    const server = await serve(hello);
    await server[Symbol.asyncDispose]();
    note(server.listening);
  },
  async "a request can be logged"({ serve, dial, note }) {
    await serve((request, response) => {
      note(inspect(request.socket, { depth: -1 }), inspect(request, { depth: 4 }).length < 1e6);
      hello(request, response);
    });
    await (await dial()).ask(head("GET /a"), "/a.");
  },
  async diagnostics_channel({ serve, dial, note, saw }) {
    const names = ["net.server.socket", "http.server.request.start", "http.server.response.finish"];
    const listener = (message, name) => note(name, Object.keys(message), message.socket.remoteAddress);
    for (const name of names) subscribe(name, listener);
    await serve(hello);
    await (await dial()).ask(head("GET /a"), "/a.");
    await saw("res0 close");
    for (const name of names) unsubscribe(name, listener);
  },
  async "an AsyncLocalStorage is inherited from listen(), and passes to no other connection"({ serve, dial, note }) {
    const storage = new AsyncLocalStorage();
    const server = await storage.run("listen", () =>
      serve((request, response) => {
        note(request.url, storage.getStore());
        storage.enterWith(request.url);
        response.on("finish", () => note("finish", storage.getStore()));
        hello(request, response);
      }),
    );
    server.on("connection", () => note("connection", storage.getStore()));
    for (const path of ["/a", "/b"]) await (await dial()).ask(head(`GET ${path}`), `${path}.`);
    storage.disable();
  },
  async "ticks and microtasks run between the requests of two connections"({ serve, dial, note }) {
    await serve((request, response) => {
      note("request");
      process.nextTick(note, "tick");
      queueMicrotask(() => note("microtask"));
      hello(request, response);
    });
    const clients = [await dial(), await dial(), await dial()];
    await Promise.all(clients.map((client) => client.ask(head("GET /a"), "/a.")));
  },
});

/** Programs that end, block or throw. Each has `server`, and is asked for one page: `[source, the body, its output]`. */
const PROGRAMS = {
  "process.exit() straight after a response": [`(_, response) => (response.end("whole"), process.exit())`, "whole", ""],
  "a handler that throws": [
    `(_, response) => {
      process.once("uncaughtException", (error) => (console.log(error.message), response.end("caught"), server.close()));
      throw new Error("thrown");
    }`,
    "caught",
    "thrown\n",
  ],
  "a handler that rejects": [
    `async (_, response) => {
      process.once("unhandledRejection", (error) => (console.log(error.message), response.end("caught"), server.close()));
      throw new Error("rejected");
    }`,
    "caught",
    "rejected\n",
  ],
};

function programTests(it, listen, env) {
  for (const [name, [handler, body, output]] of Object.entries(PROGRAMS)) {
    it(name, async () => {
      const program = script(
        `const server = (await import("node:http")).createServer(${handler});
        server.on("listening", () => console.error("port", String(server.address().port), "."));
        const address = { host: "127.0.0.1", port: 0 };
        ${listen}`,
        { env, timeout: 20_000 },
      );
      const [, port] = await program.saw(/port (\d+) \./);
      const answer = once(httpRequest({ host: "127.0.0.1", port, agent: false }).end(), "response");
      const got = await answer.then(([response]) => text(response)).catch((error) => error.code);
      assert.deepEqual([got, (await program.ended).stdout], [body, output]);
    });
  }
}

describe("listen()", () => programTests(test, "server.listen(address)"));
onDrivers(REAL_DRIVERS, (it, driver) =>
  programTests(it, "await aio.run(aio.serveHttp(server, address))", { ASYNCIO_DRIVER: driver }),
);
