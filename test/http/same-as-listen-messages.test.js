// Requests and responses of every shape, and those that are cut short.
import { createServer } from "node:http";
import { connect } from "node:net";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { pattern } from "../support/net.js";
import { digest, head, sameAsListen } from "./compare.js";

const CHUNKED = "Transfer-Encoding: chunked";
const CLOSE = "Connection: close";
const SWITCHING = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n";
const UPGRADE = head("GET /chat", "Connection: Upgrade", "Upgrade: echo");

const hello = (request, response) => response.end(`hello ${request.url}.`);

function mirror(request, response) {
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    const { method, url, httpVersion, rawHeaders, rawTrailers, complete } = request;
    const body = digest(Buffer.concat(chunks));
    response.end(`${JSON.stringify({ method, url, httpVersion, rawHeaders, rawTrailers, complete, body })}.`);
  });
}

/** Sends `bytes` at once, and waits for the server to end the connection. */
const exchange = (handler, bytes, options) => async (stage) => {
  await stage.serve(handler, options);
  const client = await stage.dial();
  await client.send(bytes);
  await client.ended();
};

const answered = (handler) => exchange(handler, head("GET /", CLOSE));

/** A client that leaves, in each of two ways, once the server has read `bytes` and has sent `ready`. */
function departures(name, handler, bytes, ready = "") {
  const leaving = (leave) => async (stage) => {
    await stage.serve(handler);
    const client = await stage.dial();
    await client.send(bytes);
    await stage.when(() => stage.sockets[0].bytesRead === bytes.length && client.text.includes(ready));
    leave(client);
    await stage.saw("socket close");
  };
  return {
    [`a FIN ${name}`]: leaving((client) => client.socket.end()),
    [`a reset ${name}`]: leaving((client) => client.reset()),
  };
}

const upgraded = (onUpgrade, script) => async (stage) => {
  const server = await stage.serve(hello);
  server.on("upgrade", (_request, socket, rest) => {
    socket.on("error", () => {}).write(SWITCHING);
    onUpgrade(socket, rest, stage);
  });
  const client = await stage.dial();
  await client.ask(`${UPGRADE}early`, SWITCHING);
  await script(client, stage);
};

sameAsListen({
  async "keep-alive"({ serve, dial }) {
    await serve(hello);
    const client = await dial();
    for (const path of ["/a", "/b", "/c"]) await client.ask(head(`GET ${path}`), `${path}.`);
  },
  "Connection: close": answered(hello),
  "HTTP/1.0": exchange(hello, head("GET / HTTP/1.0")),
  "HTTP/1.0, with a body that ends with the connection": exchange(
    (_request, response) => response.write("one", () => response.end("two")),
    head("GET / HTTP/1.0", "Connection: keep-alive"),
  ),
  "HEAD, 204 and 304 have no body": exchange(
    (request, response) => response.writeHead(Number(request.url.slice(1))).end("body"),
    head("HEAD /200") + head("GET /204") + head("GET /304", CLOSE),
  ),
  "a body of a given length": exchange(mirror, `${head("POST /", "Content-Length: 5", CLOSE)}hello`),
  "a chunked body with extensions and trailers": exchange(
    mirror,
    `${head("POST /", CHUNKED, CLOSE)}3;a=b\r\none\r\n3\r\ntwo\r\n0\r\nSum: 6\r\n\r\n`,
  ),
  "a chunked response with trailers": answered((_request, response) => {
    response.setHeader("Trailer", "Sum").write("one");
    response.write(Buffer.from("two"));
    response.addTrailers({ Sum: "6" });
    setImmediate(() => response.end("three"));
  }),
  "latin1 header values": exchange(
    (request, response) => {
      response.setHeader("Name", request.headers.name);
      if (request.url === "/bytes") response.end(Buffer.from("é€"));
      else if (request.url === "/chunks") response.write("é€", () => response.end());
      else response.end("é€😀");
    },
    head("GET /bytes", "Name: \xe9\xff") + head("GET /chunks", "Name: \x80") + head("GET /", "Name: caf\xe9", CLOSE),
  ),
  "every encoding and kind of chunk": answered((_request, response) => {
    for (const encoding of ["utf8", "utf-8", "latin1", "binary", "ascii", "utf16le", "ucs2", "UTF8"])
      response.write("aé€😀\ud800", encoding);
    response.write("00ff10", "hex");
    response.write("AP8Q", "base64");
    response.write("_-8", "base64url");
    response.write("");
    response.write(Buffer.alloc(0));
    response.end(new Uint8Array([1, 2, 3, 4, 5]).subarray(1, 4));
  }),
  "long strings of wide characters": answered((_request, response) => {
    for (const size of [5461, 5462, 16_384, 21_846, 65_536, 300_000]) response.write("€".repeat(size));
    response.end("😀".repeat(40_000));
  }),
  "more pieces than one system call takes": answered((_request, response) => {
    for (let i = 0; i < 3000; i++) response.write(i % 2 ? String(i) : Buffer.from(String(i)));
    response.end();
  }),
  "a buffer that is used again once it has been written": answered(async (_request, response) => {
    const reused = Buffer.alloc(200_000);
    for (let i = 0; i < 40; i++) await new Promise((resolve) => response.write(reused.fill(i), resolve));
    response.end();
  }),
  "informational responses and flushHeaders": answered((_request, response) => {
    response.writeProcessing();
    response.writeEarlyHints({ link: "</a.css>; rel=preload" });
    response.flushHeaders();
    setImmediate(() => response.end("late"));
  }),
  "a piped response": answered((_request, response) =>
    pipeline(Readable.from([1, 2, 3].map((i) => pattern(1e4, i))), response),
  ),
  async "chunks of a body stay as they were given"({ serve, dial }) {
    await serve(mirror);
    const client = await dial();
    await client.send(head("POST /", "Content-Length: 3000000"));
    await client.ask(pattern(3e6), "}.");
  },
  async "a body that is never read is passed over"({ serve, dial }) {
    await serve(hello);
    const client = await dial();
    await client.ask(head("POST /a", "Content-Length: 1000000"), "/a.");
    await client.send(pattern(1e6));
    await client.ask(head("GET /b"), "/b.");
  },

  pipelining: exchange(hello, head("GET /a") + head("GET /b") + head("GET /c", CLOSE)),
  async "pipelined requests that are answered last first"({ serve, dial, when }) {
    const waiting = [];
    await serve((request, response) => waiting.unshift(() => hello(request, response)));
    const client = await dial();
    await client.send(head("GET /a") + head("GET /b") + head("GET /c"));
    await when(() => waiting.length === 3);
    for (const answer of waiting) answer();
    await client.receives("/c.");
  },
  "bytes after Connection: close": exchange(hello, head("GET /a", CLOSE) + head("GET /b")),
  async "a half-closed client is answered where the server allows it"({ serve, dial, saw }) {
    let answer;
    const server = await serve((request, response) => (answer = () => hello(request, response)));
    server.httpAllowHalfOpen = true;
    const client = await dial();
    client.socket.end(head("GET /"));
    await saw("socket end");
    answer();
    await client.ended();
  },

  ...departures("before any byte", hello, ""),
  ...departures("in the middle of a head", hello, "GET / HT"),
  ...departures("in the middle of a request's body", mirror, `${head("POST /", "Content-Length: 9")}part`),
  ...departures("in the middle of a chunk", mirror, `${head("POST /", CHUNKED)}9\r\npart`),
  ...departures("before the response", () => {}, head("GET /")),
  ...departures("with pipelined requests waiting", () => {}, head("GET /a") + head("GET /b")),
  ...departures("in the middle of a response", (_request, response) => response.write("part"), head("GET /"), "part"),
  ...departures("between requests", hello, head("GET /a"), "/a."),
  async "a response to a client that has left"({ serve, dial, saw, note }) {
    let late;
    await serve((_request, response) => (late = response));
    const client = await dial();
    await client.send(head("GET /"));
    await saw("server request");
    client.reset();
    await saw("socket close");
    note((await new Promise((resolve) => late.write("late", resolve)))?.code);
    note(late.end().writableEnded, late.writableFinished, late.destroyed);
  },
  "a response destroyed before its head": answered((_request, response) => response.destroy()),
  "a response destroyed with an error, after its first part": answered((_request, response) => {
    response.write("part", () => response.destroy(new Error("broken")));
  }),
  "a response that is ended and destroyed at once": answered((request, response) => {
    response.end("whole");
    request.socket.destroy();
  }),
  "a request destroyed in the middle of its body": exchange(
    (request) => request.once("data", () => request.destroy(new Error("unwanted"))),
    `${head("POST /", "Content-Length: 9")}part`,
  ),

  "a malformed request": exchange(hello, "NONSENSE\r\n\r\n"),
  "a request with no host": exchange(hello, "GET / HTTP/1.1\r\n\r\n"),
  "a head that is too large": exchange(hello, head("GET /", `Big: ${"x".repeat(600)}`), { maxHeaderSize: 500 }),
  "a malformed chunk": exchange(mirror, `${head("POST /", CHUNKED)}zz\r\n`),
  "two lengths": exchange(mirror, head("POST /", "Content-Length: 1", CHUNKED)),
  "a malformed request after a good one": exchange(hello, `${head("GET /a")}\0`),
  async "clientError, with the packet at fault"({ serve, dial, note }) {
    const server = await serve(hello);
    const packets = [];
    server.on("clientError", (error, socket) => {
      note(error.code, error.reason, error.bytesParsed, socket.writable, socket.bytesRead);
      socket.end("HTTP/1.1 418 Teapot\r\n\r\n");
      packets.push(error.rawPacket);
    });
    for (const bytes of ["GET / HTTP/1.1\r\nBad Header\r\n\r\n", "something else entirely"]) {
      const client = await dial();
      await client.send(bytes);
      await client.ended();
    }
    note(packets.map(String));
  },

  async "Expect: 100-continue"({ serve, dial }) {
    await serve(mirror);
    const client = await dial();
    await client.ask(head("POST /", "Expect: 100-continue", "Content-Length: 2"), "Continue\r\n\r\n");
    await client.ask("ok", "}.");
  },
  async "checkContinue, accepting and then refusing"({ serve, dial }) {
    const server = await serve();
    server.on("checkContinue", (request, response) => {
      if (request.url === "/no") return response.writeHead(413).end();
      response.writeContinue();
      mirror(request, response);
    });
    const client = await dial();
    await client.ask(head("POST /yes", "Expect: 100-continue", "Content-Length: 2"), "Continue\r\n\r\n");
    await client.ask("ok", "}.");
    await client.send(head("POST /no", "Expect: 100-continue", "Content-Length: 2"));
    await client.ended();
  },
  async "another expectation, without and with a listener"({ serve, dial }) {
    const server = await serve(hello);
    const client = await dial();
    await client.ask(head("GET /a", "Expect: much"), "0\r\n\r\n");
    server.on("checkExpectation", hello);
    await client.ask(head("GET /b", "Expect: much"), "/b.");
  },

  "CONNECT with no listener": exchange(hello, head("CONNECT test:80")),
  "an upgrade with no listener": exchange(hello, head("GET /", "Connection: Upgrade, close", "Upgrade: echo")),
  async "CONNECT, piped to another server"({ serve, dial, note }) {
    const origin = createServer(hello).listen(0, "127.0.0.1");
    const server = await serve();
    server.on("connect", (request, socket, rest) => {
      note(request.url, String(rest));
      socket.write("HTTP/1.1 200 OK\r\n\r\n");
      const upstream = connect(origin.address().port, "127.0.0.1");
      upstream.write(rest);
      socket.pipe(upstream).pipe(socket);
    });
    const client = await dial();
    await client.ask(head("CONNECT test:80") + head("GET /a"), "/a.");
    await client.ask(head("GET /b", CLOSE), "/b.");
    await client.ended();
    origin.close();
  },
  "an upgrade that is piped to itself": upgraded(
    (socket, rest) => (socket.write(rest), socket.pipe(socket)),
    async (client) => {
      client.socket.end(pattern(2e6));
      await client.ended();
    },
  ),
  "an upgrade whose first bytes are put back": upgraded(
    (socket, rest) => {
      socket.unshift(rest);
      let all = "";
      socket.on("data", (part) => (all += part));
      socket.on("end", () => socket.end(all));
    },
    async (client) => {
      client.socket.end(" and late");
      await client.ended();
    },
  ),
  "an upgrade that is read only later": upgraded(
    (socket, _rest, { note }) =>
      note(socket.readableFlowing, socket.isPaused(), socket.parser, socket.listenerCount("data")),
    async (client, { when, sockets, note }) => {
      await new Promise((resolve) => client.socket.end("kept for later", resolve));
      await when(() => sockets[0].readableLength === 14);
      note(await text(sockets[0]));
    },
  ),
  "an upgrade that the server ends first, and still reads": upgraded(
    (socket, _rest, { note }) => socket.end("bye").on("data", (data) => note(String(data), socket.readyState)),
    async (client) => {
      await client.ended();
      await client.send("still here");
    },
  ),
  "an upgrade that the client resets": upgraded(
    (socket) => socket.resume(),
    (client) => client.reset(),
  ),
  async "an upgrade after a request, with its chunks kept"({ serve, dial, note, when }) {
    const kept = [];
    const server = await serve(hello);
    server.on("upgrade", (_request, socket, rest) => {
      kept.push(rest);
      socket.on("data", (chunk) => kept.push(chunk)).on("end", () => socket.end());
      socket.write(SWITCHING);
    });
    const client = await dial();
    await client.ask(head("GET /a"), "/a.");
    await client.ask(`${UPGRADE}first`, SWITCHING);
    for (let i = 1; i < 4; i++) {
      await client.send(String(i).repeat(200));
      await when(() => kept.length > i);
    }
    note(kept.map(String), kept.map(Buffer.isBuffer));
  },
});
