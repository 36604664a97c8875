// How requests and responses are framed, and when a connection goes on.
import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import { Event } from "asyncio-ts";
import { REAL_DRIVERS } from "../../support/harness.js";
import { pattern } from "../../support/net.js";
import { began, chunk, chunkedPost, feed, get, message, onEngines, pathOf, post } from "./serving.js";
import { streamOf, tellPath } from "./serving.js";

const head = (path) => get(path).replace("GET", "HEAD");
const echo = async (request) => new Response(`${pathOf(request)} ${await request.text()}`);
const framing = ({ status, headers, body }) => [
  status,
  headers["content-length"] ?? headers["transfer-encoding"],
  body,
];

onEngines((it, serve) => {
  it("a connection is kept alive until the client asks to close it", () =>
    serve(tellPath, { keepAliveTimeout: 90 }, async ({ dial }) => {
      const client = dial();
      const { reason, headers, body } = await client.ask(get("/a"));
      const { date, ...others } = headers;
      assert.match(date, /^\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT$/);
      assert.deepEqual([reason, body], ["OK", "/a"]);
      assert.deepEqual(others, {
        "content-type": "text/plain;charset=UTF-8",
        "content-length": "2",
        connection: "keep-alive",
        "keep-alive": "timeout=90",
      });
      assert.equal((await client.ask(get("/b", "Connection: close"))).headers.connection, "close");
      assert.deepEqual(await client.closed(), ["200 /a", "200 /b"]);
    }));

  it("pipelined requests run one at a time, in their order", async () => {
    const log = [];
    const handler = async (request) => {
      log.push(`begin ${pathOf(request)}`);
      await setImmediate();
      const response = await echo(request);
      log.push(`end ${pathOf(request)}`);
      return response;
    };
    const paths = Array.from({ length: 30 }, (_, i) => `/${i}`);
    await serve(handler, {}, async ({ dial }) => {
      const ways = [get, (path) => `${post(path, 1)}x`, (path) => chunkedPost(path) + chunk("y") + chunk("")];
      const client = dial(...paths.map((path, i) => ways[i % 3](path)));
      const expected = paths.map((path, i) => `200 ${path}${["", " x", " y"][i % 3]}`);
      assert.deepEqual(await client.answered(paths.length), expected);
    });
    assert.deepEqual(
      log,
      paths.flatMap((path) => [`begin ${path}`, `end ${path}`]),
    );
  });

  it("a large body comes back whole, with a length or in chunks", () =>
    serve(
      async (request) => new Response(new Uint8Array(await request.arrayBuffer())),
      {},
      async ({ dial }) => {
        const [client, body] = [dial(), pattern(700_000).toString("latin1")];
        assert.ok((await client.ask(post("/", body.length) + body)).body === body);
        const chunks = [body.slice(0, 1), body.slice(1, 300_000), body.slice(300_000), ""].map(chunk);
        assert.ok((await client.ask(chunkedPost("/") + chunks.join(""))).body === body);
      },
    ));
}, REAL_DRIVERS);

onEngines((it, serve) => {
  const responding = (responses, body) => serve((request) => responses[pathOf(request).slice(1)](), {}, body);

  it("a response may close its connection, and the requests behind it never run", async () => {
    const seen = [];
    const handler = (request) => (seen.push(pathOf(request)), new Response("", { headers: { Connection: "Close" } }));
    await serve(handler, {}, async ({ dial }) => {
      const client = dial(get("/a"), get("/b"));
      assert.deepEqual([await client.closed(), client.responses[0].headers.connection], [["200"], "close"]);
    });
    assert.deepEqual(seen, ["/a"]);
  });

  it("a request that closes its connection is answered, whatever follows it", () =>
    serve(
      async (request) => (await setImmediate(), tellPath(request)),
      {},
      async ({ dial }) => assert.deepEqual(await dial(get("/a", "Connection: close"), get("/b")).closed(), ["200 /a"]),
    ));

  it("the requests before bad bytes are answered before the 400", () =>
    serve(
      async (request) => (await setImmediate(), tellPath(request)),
      {},
      async ({ dial }) =>
        assert.deepEqual(await dial(get("/a"), get("/b"), "nonsense\r\n\r\n").closed(), ["200 /a", "200 /b", "400"]),
    ));

  it("a client that ends its side with its request gets an answer that is ready at once", () =>
    serve(echo, {}, async ({ dial }) => {
      for (const [text, answer] of [
        [get("/a"), "200 /a"],
        [`${post("/b", 2)}hi`, "200 /b hi"],
        ["GET / HT", "400"],
        [`${post("/c", 5)}hi`, "400"],
      ]) {
        const client = dial();
        client.socket.end(text);
        assert.deepEqual(await client.closed(), [answer]);
      }
    }));

  it("the server alone says where a body ends", () => {
    const responses = {
      text: () => new Response("é€😀"),
      short: () => new Response("abc", { headers: { "content-length": "1" } }),
      long: () => new Response(Buffer.from("abc"), { headers: { "Content-Length": "10" } }),
      none: () => new Response(null, { headers: { "content-length": "10" } }),
      chunked: () => new Response("abc", { headers: { "transfer-encoding": "chunked" } }),
      ready: () => new Response(streamOf("a", "", "bc")),
      garbled: () => new Response(streamOf("abc"), { headers: { "content-length": "3, 3" } }),
    };
    return responding(responses, async ({ dial }) => {
      const client = dial();
      assert.deepEqual(framing(await client.ask(get("/text"))), [200, "9", Buffer.from("é€😀").toString("latin1")]);
      assert.deepEqual(framing(await client.ask(get("/none"))), [200, "0", ""]);
      for (const name of ["short", "long", "chunked", "ready", "garbled"])
        assert.deepEqual(framing(await client.ask(get(`/${name}`))), [200, "3", "abc"], name);
      assert.equal(client.rest, "");
    });
  });

  it("HEAD, 204, 205 and 304 have no body", async () => {
    const endless = feed();
    const responses = {
      text: () => new Response("abc"),
      sized: () => new Response(null, { headers: { "content-length": "7" } }),
      stream: () => new Response(endless.stream),
      204: () => new Response(null, { status: 204, headers: { "content-length": "7" } }),
      205: () => new Response(null, { status: 205 }),
      304: () => new Response(null, { status: 304 }),
    };
    await responding(responses, async ({ dial }) => {
      const client = dial();
      assert.deepEqual(framing(await client.ask(head("/text"))), [200, "3", ""]);
      assert.deepEqual(framing(await client.ask(head("/sized"))), [200, "7", ""]);
      assert.deepEqual(framing(await client.ask(head("/stream"))), [200, undefined, ""]);
      await endless.cancelled;
      assert.deepEqual(framing(await client.ask(get("/204"))), [204, undefined, ""]);
      assert.deepEqual(framing(await client.ask(get("/205"))), [205, "0", ""]);
      assert.deepEqual(framing(await client.ask(get("/304"))), [304, undefined, ""]);
      assert.deepEqual(framing(await client.ask(get("/text"))), [200, "3", "abc"]);
    });
  });

  it("a response's status text, date, cookies and Latin-1 values are sent as they are", () => {
    const headers = [
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2, c"],
      ["date", "yesterday"],
      ["content-disposition", "attachment; filename=café"],
    ];
    const responses = {
      text: () => new Response("é", { status: 299, statusText: "Très bien", headers }),
      stream: () => new Response(streamOf("é"), { status: 299, statusText: "Très bien", headers }),
    };
    return responding(responses, async ({ dial }) => {
      for (const name of Object.keys(responses)) {
        const { status, reason, headers, body } = await dial().ask(get(`/${name}`));
        assert.deepEqual(
          [status, reason, headers["set-cookie"], headers.date, headers["content-disposition"], body],
          [299, "Très bien", "a=1\nb=2, c", "yesterday", "attachment; filename=café", "\xc3\xa9"],
        );
      }
    });
  });

  it("a response that announces trailers, as an upstream's may, is sent", () =>
    responding({ "": () => new Response("abc", { headers: { trailer: "digest" } }) }, async ({ dial }) =>
      assert.deepEqual(await dial(get("/")).answered(), ["200 abc"]),
    ));

  it("HTTP/1.0 needs no Host, is kept alive only on request, and gets no chunks", async () => {
    const slow = feed();
    const handler = (request) => new Response(pathOf(request) === "/slow" ? slow.stream : request.url);
    await serve(handler, {}, async ({ dial }) => {
      assert.deepEqual(await dial(message("GET /a HTTP/1.0")).closed(), ["200 http://localhost/a"]);
      const client = dial();
      const kept = await client.ask(message("GET /b HTTP/1.0", ["Host: old", "Connection: keep-alive"]));
      assert.deepEqual([kept.headers.connection, kept.body], ["keep-alive", "http://old/b"]);
      slow.write("first");
      await client.send(message("GET /slow HTTP/1.0", ["Connection: keep-alive"])).received("first");
      slow.write(" second");
      slow.end();
      await client.closed();
      assert.deepEqual(framing(client.responses[1]), [200, undefined, "first second"]);
      assert.equal(client.responses[1].headers.connection, "close");
    });
  });

  it("100 Continue comes in its request's turn, and never to HTTP/1.0", async () => {
    const release = new Event();
    const handler = async (request) => (await release.wait(), echo(request));
    const expecting = (version) =>
      message(`PUT /b HTTP/${version}`, ["Host: test", "Expect: 100-Continue", "Content-Length: 2"]);
    await serve(handler, {}, async ({ dial }) => {
      const client = dial(get("/a"), expecting("1.1"));
      await began("GET /a");
      release.set();
      await client.received("/a HTTP/1.1 100 Continue\r\n\r\n");
      assert.deepEqual(await client.send("hi").answered(2), ["200 /a", "200 /b hi"]);
      const old = dial(expecting("1.0"), "hi");
      assert.deepEqual(await old.closed(), ["200 /b hi"]);
      assert.doesNotMatch(old.text, /Continue/);
    });
  });

  it("the body of a GET is dropped, and never taken for a request", () =>
    serve(
      (request) => new Response(`${pathOf(request)} ${request.body}`),
      {},
      async ({ dial }) => {
        const hidden = get("/hidden");
        const client = dial(get("/a", `Content-Length: ${hidden.length}`), hidden, get("/b", "Connection: close"));
        assert.deepEqual(await client.closed(), ["200 /a null", "200 /b null"]);
      },
    ));

  it("without onUpgrade, a request for an upgrade is a plain one", () =>
    serve(echo, {}, async ({ dial }) => {
      const upgrade = ["Host: test", "Connection: Upgrade", "Upgrade: h2c"];
      const client = dial();
      await client.ask(message("GET /a HTTP/1.1", upgrade));
      await client.ask(message("POST /b HTTP/1.1", [...upgrade, "Content-Length: 2"], "hi"));
      await client.ask(get("/c"));
      assert.deepEqual(client.answers, ["200 /a", "200 /b hi", "200 /c"]);
    }));

  it("no header is dropped, however many there are", () =>
    serve(
      ({ headers }) => new Response(`${headers.get("a").length} ${headers.get("last")}`),
      {},
      async ({ dial }) => {
        const client = dial(get("/", ...Array(2500).fill("a: b"), "last: seen"));
        assert.deepEqual(await client.answered(), [`200 ${2500 * 3 - 2} seen`]);
      },
    ));
});
