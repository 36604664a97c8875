// Where serveFetch listens, its options, and WebSockets beside it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { currentTask, Event, serveFetch, sleep, timeRemaining } from "asyncio-ts";
import { WebSocket, WebSocketServer } from "ws";
import { loopTest, thrownBy } from "../../support/harness.js";
import { LOOPBACK, pattern } from "../../support/net.js";
import { ca, identity, scratchFolder } from "../../support/programs.js";
import { aborted, began, gate, get, message, onEngines, pathOf, post, tellPath, underServeFetch } from "./serving.js";

const Native = Response;
const tls = identity("localhost");
const TRUST = { ca, servername: "localhost" };
const upgrade = (path) => get(path, "Connection: Upgrade", "Upgrade: echo");
const SWITCHING = message("HTTP/1.1 101 Switching Protocols", ["Upgrade: echo"]);

function echoingWebSockets() {
  const server = new WebSocketServer({ noServer: true });
  return (request, socket, head) =>
    server.handleUpgrade(request, socket, head, async (webSocket) => {
      webSocket.on("message", (data) => webSocket.send(data));
      webSocket.send(`${currentTask().getName()} ${request.socket.remoteAddress} ${timeRemaining()}`);
      await sleep(Infinity).catch(() => webSocket.close(1001));
    });
}

function echoingBytes(_request, socket, head) {
  socket.on("error", () => {}).write(SWITCHING + head);
  socket.pipe(socket);
}

onEngines((it, serve, isOwn) => {
  it("it serves HTTPS, and outlives clients whose handshakes fail", async () => {
    const handler = async (request, { remoteAddress }) =>
      new Response(new Uint8Array(await request.arrayBuffer()), {
        headers: { seen: `${request.url} ${remoteAddress}` },
      });
    await serve(handler, { tls }, async ({ dial, dialTls }) => {
      assert.deepEqual(await dial(get("/")).closed(), []);
      assert.deepEqual(await dialTls({ servername: "localhost" }).closed(), []);
      const client = dialTls({ ...TRUST, ALPNProtocols: ["h2", "http/1.1"] });
      const bodies = ["hi", ...[1, 2].map((seed) => pattern(400_000, seed).toString("latin1"))];
      await client.send(...bodies.map((body) => post("/a", body.length) + body)).answered(3);
      assert.deepEqual(
        client.responses.map(({ headers, body }, i) => [headers.seen, body === bodies[i]]),
        Array(3).fill(["https://test/a 127.0.0.1", true]),
      );
      assert.equal(client.socket.alpnProtocol, "http/1.1");
      assert.equal((await client.send("nonsense\r\n\r\n").closed()).at(-1), "400");
    });
  });

  it("over TLS, a client's leaving is noticed, and a shutdown waits for requests but not for handshakes", async () => {
    const [release, left] = [new Event(), gate()];
    const handler = async (request) => {
      await (pathOf(request) === "/leaves" ? aborted(request.signal).then(left.open) : release.wait());
      return tellPath(request);
    };
    await serve(handler, { tls }, async ({ dial, dialTls, stop }) => {
      const silent = dial();
      const [leaves, stays] = ["/leaves", "/stays"].map((path) => dialTls(TRUST).send(get(path)));
      await Promise.all([began("GET /leaves"), began("GET /stays")]);
      leaves.socket.destroy();
      await left;
      const stopped = stop();
      await silent.closed();
      release.set();
      assert.deepEqual(await stays.closed(), ["200 /stays"]);
      await stopped;
    });
  });

  it("it serves a Unix socket, and removes its file", async () => {
    const path = join(scratchFolder(), "socket");
    const handler = (_request, client) => new Response(Object.entries(client).join(" "));
    await serve(handler, { path }, async ({ address, dial }) => {
      assert.equal(address, path);
      assert.deepEqual(await dial(get("/")).answered(), ["200 remoteAddress, remotePort,"]);
    });
    assert.equal(existsSync(path), false);
  });

  for (const scheme of ["ws", "wss"])
    it(`a WebSocket over ${scheme} has a task with no deadline, which a shutdown cancels`, async () => {
      const options = { onUpgrade: echoingWebSockets(), timeout: "1h", tls: scheme === "wss" && tls };
      await serve(tellPath, options, async ({ port, dial, dialTls, stop }) => {
        const webSocket = new WebSocket(`${scheme}://127.0.0.1:${port}/chat`, TRUST);
        assert.equal(String(await once(webSocket, "message").then(([data]) => data)), "GET /chat 127.0.0.1 Infinity");
        const bytes = pattern(200_000);
        webSocket.send(bytes);
        assert.ok(bytes.equals((await once(webSocket, "message"))[0]));
        assert.equal((await (scheme === "wss" ? dialTls(TRUST) : dial()).ask(get("/plain"))).body, "/plain");
        const [[code]] = await Promise.all([once(webSocket, "close"), stop()]);
        assert.equal(code, 1001);
      });
    });

  it("an upgrade may follow a request, and gets every byte after its head", () =>
    serve(tellPath, { onUpgrade: echoingBytes }, async ({ dial }) => {
      const client = dial();
      await client.ask(get("/a"));
      await client.send(upgrade("/"), "early").received("early");
      await client.send(" late").until(() => client.text.endsWith("late"));
      assert.ok(client.text.endsWith(`/a${SWITCHING}early late`), client.text);
    }));

  // Node's server hands the socket over at once.
  if (isOwn)
    it("an upgrade waits for the answers before it", () =>
      serve(
        async (request) => (await sleep(0.005), tellPath(request)),
        { onUpgrade: echoingBytes },
        async ({ dial }) => {
          const client = dial(get("/a"), upgrade("/"), "early");
          await client.received("early");
          assert.ok(client.text.endsWith(`/a${SWITCHING}early`), client.text);
        },
      ));

  it("an upgraded connection is under none of the limits of requests", () =>
    serve(tellPath, { onUpgrade: echoingBytes, requestTimeout: "1s" }, async ({ dial }) => {
      const client = dial(upgrade("/"));
      await client.received("101");
      assert.deepEqual(await dial().closed(), ["408"]);
      await client.send("still here").received("still here");
    }));

  it("CONNECT is no upgrade, and closes the connection", () =>
    serve(assert.fail, { onUpgrade: assert.fail }, async ({ dial }) =>
      assert.deepEqual(await dial(message("CONNECT test:80 HTTP/1.1", ["Host: test"])).closed(), []),
    ));
});

loopTest("onListen is given the address, and its failure ends the server", async () => {
  const error = new Error("cannot announce it");
  let given;
  const onListen = (address) => assert.fail(((given = address), error));
  assert.equal(await thrownBy(serveFetch(tellPath, { ...LOOPBACK, onListen })), error);
  assert.deepEqual({ ...given, port: given.port > 0 }, { address: "127.0.0.1", family: "IPv4", port: true });
  assert.equal(Response, Native);
});

loopTest("an async onListen that fails ends the server too", async () => {
  const error = new Error("cannot announce it");
  assert.equal(await thrownBy(serveFetch(tellPath, { ...LOOPBACK, onListen: () => Promise.reject(error) })), error);
});

loopTest("a port that is in use fails the call, and leaves the other server as it was", () =>
  underServeFetch(tellPath, {}, async ({ port, dial }) => {
    assert.equal((await thrownBy(serveFetch(tellPath, { ...LOOPBACK, port }))).code, "EADDRINUSE");
    assert.notEqual(Response, Native);
    assert.deepEqual(await dial(get("/a")).answered(), ["200 /a"]);
  }),
);

loopTest("bad arguments are refused by name, and change nothing", async () => {
  assert.match((await thrownBy(serveFetch({ fetch: tellPath }, LOOPBACK))).message, /pass app\.fetch/);
  assert.match((await thrownBy(serveFetch(undefined, LOOPBACK))).message, /handler .* must be a function/);
  for (const [options, expected] of [
    [{ port: -1 }, /port/],
    [{ timeout: 0 }, /would fail every request/],
    [{ timeout: "soon" }, /timeout/],
    [{ timeoutHeader: "a b" }, /timeoutHeader/],
    [{ headersTimeout: -1 }, /headersTimeout/],
    [{ requestTimeout: "long" }, /requestTimeout/],
    [{ keepAliveTimeout: NaN }, /keepAliveTimeout/],
    [{ maxHeaderSize: 0 }, /maxHeaderSize/],
    [{ onUpgrade: {} }, /onUpgrade/],
    [{ onListen: "log" }, /onListen/],
    [{ tls: true }, /needs a certificate/],
    [{ tls: { key: "no key", cert: "no certificate" } }, /PEM|DECODER/],
    [tls, /tls/],
  ]) {
    const onListen = () => assert.fail("it listens");
    const error = await thrownBy(serveFetch(tellPath, { ...LOOPBACK, onListen, ...options }));
    assert.match(error.message, expected);
    assert.equal(Response, Native);
  }
});
