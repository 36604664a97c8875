// The server: its events, its limits, its timeouts and its closing.
import { once } from "node:events";
import { existsSync, statSync } from "node:fs";
import { createServer, IncomingMessage, ServerResponse } from "node:http";
import { connect, createServer as createNetServer } from "node:net";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { promisify } from "node:util";
import { LOOPBACK } from "../support/net.js";
import { scratchFolder } from "../support/programs.js";
import { head, sameAsListen } from "./compare.js";

const hello = (request, response) => response.end(`hello ${request.url}.`);
const connectionsOf = (server) => promisify(server.getConnections).call(server);

/** A server with a connection that is idle, one that is being answered, one that is silent and one that is upgraded. */
async function busyServer({ serve, dial, saw }) {
  let answer;
  const server = await serve((request, response) => {
    answer = () => hello(request, response);
    if (request.url === "/idle") answer();
  });
  server.on("upgrade", (_request, socket) => socket.pipe(socket).write("upgraded."));
  const [idle, busy, silent, upgraded] = [await dial(), await dial(), await dial(), await dial()];
  await idle.ask(head("GET /idle"), "/idle.");
  await saw("res0 close");
  await busy.send(head("GET /busy"));
  await saw("server request", 1);
  await upgraded.ask(head("GET /", "Connection: Upgrade", "Upgrade: echo"), "upgraded.");
  return { server, idle, busy, silent, upgraded, answer };
}

/** The limit is set once the bytes are in, so that a slow machine cannot make it fire before them. */
const stalled =
  (limits, bytes) =>
  async ({ serve, dial, when, sockets }) => {
    const server = await serve((request) => request.resume(), { connectionsCheckingInterval: 5 });
    const client = await dial();
    await client.send(bytes);
    await when(() => sockets[0].bytesRead === bytes.length);
    Object.assign(server, limits);
    await client.ended();
  };

async function noteFailure({ listen, note }, address) {
  const server = createServer();
  const error = await listen(server, address).then(
    () => ({ message: "none" }),
    (error) => error,
  );
  const hidden = (text) => String(text).replace(address.path ?? address.port, "HERE");
  note(
    error.name,
    error.code,
    error.errno,
    error.syscall,
    hidden(error.message),
    hidden(error.address),
    hidden(error.port),
  );
  note(server.listening, hidden(server.address()));
  return server;
}

sameAsListen({
  async "listening, address() and close()"({ listen, note, close }) {
    const server = createServer();
    const look = () => note(server.listening, server.address() && Object.keys(server.address()));
    look();
    await listen(server.on("listening", look).once("close", look));
    note(server.unref() === server, server.ref() === server);
    const closed = close(server);
    look();
    await closed;
    note((await new Promise((resolve) => server.close(resolve))).code);
  },
  async "listen() on a server that is listening"({ serve, note }) {
    const server = await serve();
    try {
      server.listen(LOOPBACK);
    } catch (error) {
      note(error.code);
    }
  },
  async "close() in the listening event"({ listen, note }) {
    const server = createServer().on("listening", () => server.close((error) => note(error)));
    await Promise.all([once(server, "close"), listen(server)]);
  },
  async "close() frees the port at once"({ serve, note }) {
    const server = await serve();
    const address = { ...LOOPBACK, port: server.address().port };
    server.close();
    const [error] = await once(connect(address), "error");
    note(error.code);
  },
  async "listening again after close"({ serve, listen, dial, close }) {
    const server = await serve(hello);
    for (const path of ["/first", "/second"]) {
      const client = await dial();
      await client.ask(head(`GET ${path}`), `${path}.`);
      await close(server);
      await listen(server);
    }
  },
  async "its own listen() works afterwards"({ serve, dial, close }) {
    const server = await serve(hello);
    await close(server);
    await once(server.listen(LOOPBACK), "listening");
    await (await dial()).ask(head("GET /a"), "/a.");
  },
  async "a port that is taken"(stage) {
    const holder = createNetServer().listen(LOOPBACK);
    await once(holder, "listening");
    const server = await noteFailure(stage, { ...LOOPBACK, port: holder.address().port });
    holder.close();
    await Promise.all(stage.tasks);
    await stage.listen(server.on("request", hello));
    await (await stage.dial()).ask(head("GET /a"), "/a.");
  },
  "a port that is out of range": (stage) => noteFailure(stage, { ...LOOPBACK, port: 70_000 }),
  "a path in a folder that does not exist": (stage) => noteFailure(stage, { path: join(scratchFolder(), "no", "s") }),
  async "a Unix path gets its mode, cannot be taken twice, and is removed"(stage) {
    const path = join(scratchFolder(), "http.sock");
    const server = await stage.listen(createServer(hello), { path, readableAll: true, writableAll: true });
    stage.note(statSync(path).mode);
    await (await stage.dial()).ask(head("GET /a"), "/a.");
    await noteFailure(stage, { path });
    await stage.close(server);
    stage.note(existsSync(path));
  },
  async "a signal closes it"({ listen }) {
    const controller = new AbortController();
    const server = await listen(createServer(), { ...LOOPBACK, signal: controller.signal });
    controller.abort();
    await once(server, "close");
  },

  async getConnections({ serve, dial, note, saw }) {
    const server = await serve(hello);
    note(await connectionsOf(server));
    const [first] = [await dial(), await dial()];
    note(await connectionsOf(server));
    first.socket.end();
    await saw("socket close");
    note(await connectionsOf(server));
  },
  async "maxConnections and drop"({ serve, dial, note, saw }) {
    const server = await serve(hello);
    let dropped;
    server.on("drop", (peer) => (dropped = peer)).maxConnections = 1;
    const [first, refused] = [await dial(), await dial({ accepted: false })];
    await refused.ended();
    note({ ...dropped, localPort: dropped.localPort === server.address().port, remotePort: typeof dropped.remotePort });
    first.socket.end();
    await saw("socket close");
    await (await dial()).ask(head("GET /a"), "/a.");
  },
  async maxRequestsPerSocket({ serve, dial }) {
    (await serve(hello)).maxRequestsPerSocket = 2;
    const client = await dial();
    await client.ask(head("GET /a") + head("GET /b") + head("GET /c"), "503");
  },
  async "a connection that is handed to it"({ serve, note }) {
    const server = await serve(hello);
    const front = createNetServer((socket) => server.emit("connection", socket)).listen(LOOPBACK);
    await once(front, "listening");
    const client = connect(front.address().port, LOOPBACK.host);
    client.write(head("GET /a", "Connection: close"));
    note(Buffer.concat(await client.toArray()).includes("/a."));
    front.close();
  },
  async "its own classes of request and response"({ serve, dial }) {
    class Request extends IncomingMessage {}
    class Response extends ServerResponse {}
    const classes = { IncomingMessage: Request, ServerResponse: Response };
    await serve((...pair) => pair[1].end(`${pair.map((each) => each.constructor.name)}.`), classes);
    await (await dial()).ask(head("GET /"), "Request,Response.");
  },

  async "close() drops idle connections, and waits for the others"(stage) {
    const { server, idle, busy, silent, upgraded, answer } = await busyServer(stage);
    server.close((error) => stage.note("closed", error));
    await idle.ended();
    answer();
    await busy.receives("/busy.");
    await upgraded.ask("still here", "still here");
    stage.note(busy.ending, silent.ending, await connectionsOf(server));
  },
  async closeIdleConnections(stage) {
    const { server, idle, busy, answer } = await busyServer(stage);
    server.closeIdleConnections();
    await idle.ended();
    answer();
    await busy.receives("/busy.");
    stage.note(await connectionsOf(server));
  },
  async "closeAllConnections, which spares an upgrade"(stage) {
    const { server, idle, busy, upgraded } = await busyServer(stage);
    server.closeAllConnections();
    await Promise.all([idle.ended(), busy.ended()]);
    await upgraded.ask("still here", "still here");
    stage.note(server.listening, await connectionsOf(server));
  },
  async "close() inside a handler"({ serve, dial }) {
    const server = await serve((request, response) => {
      hello(request, response);
      server.close();
      server.closeAllConnections();
    });
    const client = await dial();
    await client.send(head("GET /a"));
    await client.ended();
  },

  async "keepAliveTimeout ends an idle connection, and not one that is being answered"({ serve, dial, note, sockets }) {
    const server = await serve(async (request, response) => {
      note(request.socket.timeout);
      await delay(10);
      hello(request, response);
    });
    const client = await dial();
    await client.ask(head("GET /a"), "/a.");
    Object.assign(server, { keepAliveTimeout: 1, keepAliveTimeoutBuffer: 0 });
    await client.ask(head("GET /b"), "/b.");
    await client.ended();
    note(sockets[0].timeout);
  },
  "headersTimeout, in the middle of a head": stalled({ headersTimeout: 10 }, "GET / HT"),
  "headersTimeout, before any byte": stalled({ headersTimeout: 10 }, ""),
  requestTimeout: stalled({ headersTimeout: 10, requestTimeout: 10 }, `${head("POST /", "Content-Length: 9")}part`),
  async "timeout drops a silent connection"({ serve, dial }) {
    (await serve(hello)).timeout = 10;
    await (await dial()).ended();
  },
  async "timeout leaves the connection to a listener"({ serve, dial }) {
    (await serve(hello)).setTimeout(10, (socket) => socket.setTimeout(0).end("too slow"));
    await (await dial()).ended();
  },
});
