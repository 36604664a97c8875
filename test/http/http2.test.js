// The grace is an hour, so a shutdown that waits for a timer fails.
import assert from "node:assert/strict";
import { once } from "node:events";
import http2 from "node:http2";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import * as aio from "asyncio-ts";
import Fastify from "fastify";
import { loopTest, until } from "../support/harness.js";
import { ca, identity } from "../support/programs.js";
import { call } from "./node-client.js";
import { began, taskNamed, underServeHttp } from "./serving.js";

const { sleep } = aio;
const TLS = { ca, servername: "localhost" };
const timeout = ({ url }) => (url.startsWith("/slow") ? "30ms" : undefined);

const compatible = (work) => async (request, response) =>
  response.end(await work(request.url, () => response.write("half")));

/** Each makes a server that answers with the result of `work(path, begin)`. */
const SERVERS = {
  "over TLS": (work) => http2.createSecureServer(identity("localhost"), compatible(work)),
  "over TLS, with HTTP/1": (work) =>
    http2.createSecureServer({ ...identity("localhost"), allowHTTP1: true }, compatible(work)),
  "in the clear": (work) => http2.createServer(compatible(work)),
  "with a listener of stream": (work) =>
    http2.createServer().on("stream", async (stream, headers) => {
      stream.on("error", () => {});
      const body = await work(headers[":path"], () => (stream.respond(), stream.write("half")));
      if (!stream.headersSent && !stream.destroyed) stream.respond();
      stream.end(body);
    }),
  Fastify: (work) =>
    Fastify({ http2: true }).all("/*", async ({ url }, reply) => await work(url, () => reply.raw.write("half"))),
};

function ask(session, path, headers) {
  const stream = session.request({ ":path": path, ...headers });
  let status;
  stream.on("response", (head) => (status = head[":status"]));
  const answer = text(stream).then(
    (body) => `${status} ${body}`.trim(),
    ({ code }) => code,
  );
  return Object.assign(answer, { stream });
}

for (const [name, make] of Object.entries(SERVERS)) {
  const it = (title, work, options, body) =>
    loopTest(`${name}: ${title}`, async () => {
      const [gate, log, sessions] = [new aio.Event(), [], []];
      await underServeHttp(
        make((path, begin) => work({ path, begin, gate, log })),
        options,
        async (tools) => {
          const url = `${name.includes("TLS") ? "https" : "http"}://127.0.0.1:${tools.port}`;
          const open = () => sessions[sessions.push(http2.connect(url, TLS).on("error", () => {})) - 1];
          try {
            await body({ ...tools, url, open, gate, log });
          } finally {
            for (const session of sessions) session.destroy();
          }
        },
      );
    });
  const held = async ({ path, gate }) => (path === "/" ? "ok" : (await gate.wait(), "finished"));

  it("a shutdown sends GOAWAY, finishes the requests, and ends with the last", held, {}, async (tools) => {
    const [idle, busy] = [tools.open(), tools.open()];
    assert.equal(await ask(idle, "/"), "200 ok");
    const answers = [ask(busy, "/a"), ask(busy, "/b")];
    await began("GET /b");
    const [stopped, closed] = [tools.stop(), once(idle, "close")];
    const codes = await Promise.all([idle, busy].map(async (session) => (await once(session, "goaway"))[0]));
    await closed;
    assert.deepEqual([codes, tools.task.done()], [[0, 0], false]);
    tools.gate.set();
    assert.deepEqual(await Promise.all(answers), ["200 finished", "200 finished"]);
    await stopped;
  });

  const stuck = async ({ path, begin, log }) => {
    if (path === "/") return "ok";
    if (path.endsWith("stream")) begin();
    log.push(await sleep(Infinity).catch((error) => error.reason));
    return "late";
  };

  it("a timeout ends one stream, and spares its session", stuck, { timeout }, async ({ open, log }) => {
    const session = open();
    assert.equal(await ask(session, "/slow"), "504");
    assert.equal(await ask(session, "/slow", { ":method": "HEAD" }), "504");
    if (name !== "Fastify") assert.equal(await ask(session, "/slow-stream"), "ERR_HTTP2_STREAM_ERROR");
    const upload = ask(session, "/slow", { ":method": "POST", "content-type": "text/plain" });
    upload.stream.write("never whole");
    assert.equal(await upload, "504");
    assert.equal(await ask(session, "/"), "200 ok");
    await until(() => !taskNamed("GET /slow") && log.length >= 2);
    assert.deepEqual(new Set(log), new Set(["timeout"]));
  });

  it("a stream that its client resets is cancelled", stuck, { cancelOnDisconnect: true }, async ({ open, log }) => {
    const session = open();
    const answer = ask(session, "/stuck");
    await began("GET /stuck");
    answer.stream.close(http2.constants.NGHTTP2_CANCEL);
    await until(() => log.length > 0);
    assert.deepEqual([log, await ask(session, "/")], [["disconnect"], "200 ok"]);
  });

  it("after the grace, its requests are cancelled", stuck, { grace: "20ms" }, async ({ open, log, stop }) => {
    const answer = ask(open(), "/stuck");
    await began("GET /stuck");
    await Promise.all([stop(), answer]);
    assert.deepEqual(log, ["shutdown"]);
  });

  if (name === "in the clear") {
    it("a client that never closes does not hold a shutdown up", held, {}, async ({ port, server, stop }) => {
      const client = connect({ host: "127.0.0.1", port, allowHalfOpen: true }).on("error", () => {});
      client.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
      await once(server, "session");
      await stop();
      client.destroy();
    });
  }

  if (name.includes("HTTP/1")) {
    it("an HTTP/1 request is finished too", held, {}, async ({ url, gate, stop, server }) => {
      const answer = call(`${url}/a`, TLS);
      await began("GET /a");
      const stopped = stop();
      await until(() => !server.listening);
      gate.set();
      assert.equal(String((await answer).body), "finished");
      await stopped;
    });
  }
}
