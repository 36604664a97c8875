// Applications as their frameworks' guides write them.
import assert from "node:assert/strict";
import { gunzipSync } from "node:zlib";
import { isCancellation, sleep } from "asyncio-ts";
import { getCookie as getH3Cookie, H3, HTTPError, readBody, setCookie as setH3Cookie } from "h3";
import { Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import { compress } from "hono/compress";
import { getCookie, setCookie } from "hono/cookie";
import { cors } from "hono/cors";
import { etag } from "hono/etag";
import { streamSSE } from "hono/streaming";
import { AutoRouter, cors as ittyCors, StatusError } from "itty-router";
import * as undici from "undici";
import { chunk, chunkedPost, gate, get, message, onEngines, post, streamOf } from "./serving.js";

const postJson = (path, text) =>
  message(
    `POST ${path} HTTP/1.1`,
    ["Host: t", "Content-Type: application/json", `Content-Length: ${text.length}`],
    text,
  );

const APPS = {
  Hono: () =>
    new Hono()
      .use(cors())
      .get("/users/:id", (c) => c.json({ id: c.req.param("id"), q: c.req.query("q") }))
      .post("/echo", async (c) => c.json(await c.req.json()))
      .get("/visit", (c) => (setCookie(c, "a", `${getCookie(c, "a")}1`), setCookie(c, "b", "2"), c.text("hi")))
      .get("/teapot", (c) => c.text("no", 418)),
  "itty-router"() {
    const { preflight, corsify } = ittyCors();
    const cookies = ({ headers }) =>
      [`${headers.get("cookie")}1; Path=/`, "b=2; Path=/"].map((each) => ["set-cookie", each]);
    return AutoRouter({ before: [preflight], finally: [corsify] })
      .get("/users/:id", ({ id, query }) => ({ id, q: query.q }))
      .post("/echo", (request) => request.json())
      .get("/visit", (request) => new Response("hi", { headers: cookies(request) }))
      .get("/teapot", () => Promise.reject(new StatusError(418)));
  },
  h3: () =>
    new H3()
      .use(({ res }) => void res.headers.set("access-control-allow-origin", "*"))
      .get("/users/:id", ({ context, url }) => ({ id: context.params.id, q: url.searchParams.get("q") }))
      .post("/echo", (event) => readBody(event))
      .get("/visit", (e) => (setH3Cookie(e, "a", `${getH3Cookie(e, "a")}1`), setH3Cookie(e, "b", "2"), "hi"))
      .get("/teapot", () => Promise.reject(new HTTPError({ status: 418 }))),
};

onEngines(
  (it, serve) => {
    for (const [name, makeApp] of Object.entries(APPS))
      for (const replaceResponse of [true, false])
        it(`${name} runs unchanged, with ${replaceResponse ? "the replaced" : "Node's"} Response`, () =>
          serve(makeApp().fetch, { replaceResponse }, async ({ dial }) => {
            const client = dial();
            const { headers, body } = await client.ask(get("/users/7?q=a%20b"));
            assert.deepEqual([JSON.parse(body), headers["access-control-allow-origin"]], [{ id: "7", q: "a b" }, "*"]);
            assert.match(headers["content-type"], /^application\/json[^\n]*$/);
            assert.equal((await client.ask(postJson("/echo", '{"a":[1]}'))).body, '{"a":[1]}');
            const visit = await client.ask(get("/visit", "Cookie: a=0"));
            assert.deepEqual([visit.body, visit.headers["set-cookie"]], ["hi", "a=01; Path=/\nb=2; Path=/"]);
            assert.equal((await client.ask(get("/teapot"))).status, 418);
            assert.equal((await client.ask(get("/missing"))).status, 404);
          }));

    it("Hono's cors, etag and compress do their work", async () => {
      const text = "the same again, ".repeat(500);
      const app = new Hono().use(cors(), compress(), etag()).get("/", (c) => c.text(text));
      await serve(app.fetch, {}, async ({ dial }) => {
        const client = dial();
        const packed = await client.ask(get("/", "Accept-Encoding: gzip"));
        assert.equal(gunzipSync(Buffer.from(packed.body, "latin1")).toString(), text);
        const { headers, body } = await client.ask(get("/"));
        assert.equal(body, text);
        assert.equal((await client.ask(get("/", `If-None-Match: ${headers.etag}`))).status, 304);
        assert.equal((await client.ask(get("/").replace("GET", "HEAD"))).headers.etag, headers.etag);
        const preflight = await client.ask(get("/", "Origin: http://a").replace("GET", "OPTIONS"));
        assert.deepEqual([preflight.status, preflight.headers["access-control-allow-origin"]], [204, "*"]);
      });
    });

    it("Hono's bodyLimit refuses a large body, and the connection goes on", async () => {
      const app = new Hono().post("/", bodyLimit({ maxSize: 10 }), async (c) => c.text(await c.req.text()));
      await serve(app.fetch, {}, async ({ dial }) => {
        const client = dial();
        for (const body of ["small", "x".repeat(500_000)])
          for (const text of [post("/", body.length) + body, chunkedPost("/") + chunk(body) + chunk("")])
            await client.ask(text);
        await client.ask(post("/", 0));
        const refused = "413 Payload Too Large";
        assert.deepEqual(client.answers, ["200 small", "200 small", refused, refused, "200"]);
      });
    });

    it("Hono's streamSSE sends each event at once, and hears that its client has left", async () => {
      const [next, left] = [gate(), gate()];
      const app = new Hono().get("/", (c) =>
        streamSSE(c, async (stream) => {
          stream.onAbort(left.open);
          await stream.writeSSE({ data: "one" });
          await next;
          await stream.writeSSE({ data: "two" });
          await left;
        }),
      );
      await serve(app.fetch, {}, async ({ dial }) => {
        const client = dial(get("/"));
        await client.received("data: one\n\n");
        next.open();
        await client.received("data: two\n\n");
        client.socket.destroy();
        await left;
      });
    });

    it("a deadline stops a route of Hono's, whose error handler sees the cancellation", async () => {
      const handled = gate();
      const app = new Hono()
        .get("/", async () => await sleep(Infinity))
        .onError((error, c) => (handled.open(error), c.text("failed", 500)));
      await serve(app.fetch, { timeout: "5ms" }, async ({ dial }) => {
        assert.deepEqual(await dial(get("/")).answered(), ["504"]);
        assert.ok(isCancellation(await handled));
      });
    });

    it("a Response of the undici package is sent", () =>
      serve(
        () => new undici.Response(streamOf("a", "b"), { status: 201, headers: { a: "1" } }),
        {},
        async ({ dial }) => {
          const { status, headers, body } = await dial().ask(get("/"));
          assert.deepEqual([status, headers.a, body], [201, "1", "ab"]);
        },
      ));
  },
  ["uring"],
);
