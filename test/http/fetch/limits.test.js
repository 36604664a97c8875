// A test waits for a limit to be reached, but never depends on when that is.
import assert from "node:assert/strict";
import { Event, sleep } from "asyncio-ts";
import { thrownBy } from "../../support/harness.js";
import { began, chunk, chunkedPost, feed, gate, get, message, onEngines, pathOf, post, tellPath } from "./serving.js";

const echo = async (request) => new Response(await request.text());

/** Sends `text` again and again until the server closes the connection. */
async function trickle(client, text) {
  while (client.socket.writable && client.text.match(/ 408 /) === null) await (client.send(text), sleep(0.05));
  return client.closed();
}

onEngines((it, serve) => {
  it("a bad request gets Node's status, and never reaches the handler whole", async () => {
    const seen = [];
    const handler = async (request) => (seen.push(await request.text()), tellPath(request));
    await serve(handler, { maxHeaderSize: 1000 }, async ({ dial }) => {
      for (const [status, text] of [
        ["400", "GET /\0 HTTP/1.1\r\n\r\n"],
        ["400", message("GET / HTTP/1.1")],
        ["400", `${chunkedPost("/")}${chunk("a")}z\r\n`],
        ["400", get("http://user@test/", "Connection: close")],
        ["413", `${chunkedPost("/")}1;${"a".repeat(20_000)}\r\n`],
        ["417", get("/", "Expect: more", "Connection: close")],
        ["431", get("/", `A: ${"a".repeat(1000)}`)],
        ["431", get(`/${"a".repeat(1000)}`)],
      ])
        assert.deepEqual(await dial(text).closed(), [status], text.slice(0, 80));
      assert.deepEqual(seen, []);
      const client = dial(get("/", `A: ${"a".repeat(900)}`).repeat(3));
      assert.deepEqual(await client.answered(3), ["200 /", "200 /", "200 /"]);
    });
  });

  it("bad bytes in a body never break into a response that has begun", () =>
    serve(
      (request) => new Response(request.body),
      {},
      async ({ dial }) => {
        const client = dial(chunkedPost("/"), chunk("good"));
        await client.received("good");
        assert.deepEqual(await client.send("nonsense\r\n").closed(), []);
        assert.match(client.text, /good\r\n$/);
      },
    ));

  it("a head that is too slow gets 408, however it trickles in", () =>
    serve(tellPath, { headersTimeout: "200ms" }, async ({ dial }) => {
      const outcomes = await Promise.all([
        dial().closed(),
        dial("GET / HT").closed(),
        trickle(dial("GET / HTTP/1.1\r\n"), "A: b\r\n"),
      ]);
      assert.deepEqual(outcomes, [["408"], ["408"], ["408"]]);
    }));

  it("a later head that is too slow gets 408, also if it began with the end of a request", () =>
    serve(tellPath, { headersTimeout: "200ms" }, async ({ dial }) => {
      const [apart, together] = [dial(get("/a")), dial(get("/a"), "GET / HT")];
      await apart.answered();
      assert.equal((await apart.send("GET / HT").closed()).at(-1), "408");
      assert.equal((await together.closed()).at(-1), "408");
    }));

  it("a body that is too slow gets 408, and its reading fails", async () => {
    const failure = gate();
    const handler = async (request) => (failure.open(await thrownBy(request.text())), new Response());
    await serve(handler, { requestTimeout: "1s" }, async ({ dial }) => {
      const client = dial(chunkedPost("/"));
      assert.deepEqual(await trickle(client, chunk("a")), ["408"]);
      assert.equal((await failure).code, "ECONNRESET");
    });
  });

  it("a slow handler, a slow stream and a pause between requests are not the client's fault", async () => {
    const [release, { stream, end }] = [new Event(), feed()];
    const handler = async (request) => {
      if (pathOf(request) === "/held") await release.wait();
      return pathOf(request) === "/stream" ? new Response(stream) : echo(request);
    };
    await serve(handler, { requestTimeout: "1s" }, async ({ dial }) => {
      const clients = [dial(post("/held", 1), "a", get("/")), dial(get("/stream")), dial(get("/"))];
      await Promise.all([began("POST /held"), clients[1].received("200 OK"), clients[2].answered()]);
      // This one began later, so the others' time is up when its own is.
      assert.deepEqual(await dial().closed(), ["408"]);
      release.set();
      end();
      clients[2].send(get("/"));
      const answers = await Promise.all([clients[0].answered(2), clients[1].answered(), clients[2].answered(2)]);
      assert.deepEqual(answers, [["200 a", "200"], ["200"], ["200", "200"]]);
    });
  });

  it("an idle connection is closed in silence, and one with a request in progress is not", async () => {
    const release = new Event();
    const handler = async (request) => (pathOf(request) === "/held" && (await release.wait()), tellPath(request));
    await serve(handler, { keepAliveTimeout: "10ms" }, async ({ dial }) => {
      const busy = dial(get("/a"), get("/held"));
      await busy.answered();
      const idle = dial(get("/a"));
      assert.deepEqual([await idle.closed(), idle.rest], [["200 /a"], ""]);
      release.set();
      assert.deepEqual(await busy.answered(2), ["200 /a", "200 /held"]);
    });
  });

  it("clients are told Node's 5 s by default, and nothing if there is no limit", async () => {
    for (const [keepAliveTimeout, expected] of [
      [undefined, "timeout=5"],
      [0, undefined],
    ])
      await serve(tellPath, { keepAliveTimeout }, async ({ dial }) => {
        const { headers } = await dial().ask(get("/"));
        assert.deepEqual([headers.connection, headers["keep-alive"]], ["keep-alive", expected]);
      });
  });

  it("no name, value or status text can split a response", async ({ takeReports }) => {
    const lookalike = (parts) => ({ status: 200, headers: [], body: null, ...parts });
    const ways = [
      (text) => new Response("a", { headers: { a: text } }),
      (text) => new Response("a", { headers: { [text]: "a" } }),
      (text) => new Response("a", { statusText: text }),
      (text) => Response.json(1, { headers: [["a", text]] }),
      (text) => Object.defineProperty(new Response(new Blob([])), "statusText", { value: text }),
      (text) => lookalike({ headers: [["a", text]] }),
      (text) => lookalike({ headers: [[text, "a"]] }),
      (text) => lookalike({ statusText: text }),
      (text) => lookalike({ status: `200 ${text}` }),
    ];
    // The low bytes of U+010D and U+010A are CR and LF.
    const texts = ["\r\n", "\n", "\r", "\0", "\x7f", "\u010d\u010a"].map((breaker) => `a${breaker}injected: 1`);
    let current;
    await serve(
      () => current(),
      {},
      async ({ dial }) => {
        const client = dial();
        for (const way of ways)
          for (const text of texts) {
            current = () => way(text);
            const { status } = await client.ask(get("/"));
            assert.deepEqual([status, takeReports().length], [500, 1], `${way} ${JSON.stringify(text)}`);
          }
        assert.doesNotMatch(client.text, /injected/);
      },
    );
  });
});
