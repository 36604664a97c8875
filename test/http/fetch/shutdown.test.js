// Unless a test says otherwise the grace is an hour, so a shutdown that waits for a timer fails it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { setImmediate } from "node:timers/promises";
import { Event, sleep } from "asyncio-ts";
import { thrownBy, until } from "../../support/harness.js";
import { began, feed, gate, get, onEngines, pathOf, post, tellPath } from "./serving.js";

async function refusal(port) {
  for (;;) {
    const socket = connect(port, "127.0.0.1");
    const outcome = await once(socket, "connect").catch(({ code }) => code);
    socket.destroy();
    if (outcome === "ECONNREFUSED") return;
    await sleep(0.01);
  }
}

onEngines((it, serve) => {
  it("requests in progress are answered, and the last says that the connection closes", async () => {
    const release = new Event();
    const handler = async (request) => (await release.wait(), new Response(pathOf(request) + (await request.text())));
    await serve(handler, {}, async ({ dial, port, stop }) => {
      const [client, uploader] = [dial(get("/a"), get("/b")), dial(post("/c", 2), "1")];
      await Promise.all([began("GET /a"), began("POST /c")]);
      const stopped = stop();
      await refusal(port);
      release.set();
      assert.deepEqual(await uploader.send("2").closed(), ["200 /c12"]);
      assert.deepEqual(await client.closed(), ["200 /a", "200 /b"]);
      assert.deepEqual(client.text.match(/(?<=Connection: )\S+/g), ["keep-alive", "close"]);
      await stopped;
    });
  });

  it("idle and silent connections are closed, and a stream is waited for", async () => {
    const { stream, write, end } = feed();
    const handler = (request) => (pathOf(request) === "/stream" ? new Response(stream) : tellPath(request));
    await serve(handler, {}, async ({ dial, stop, task }) => {
      const [silent, idle, streaming] = [dial(), dial(get("/")), dial(get("/stream"))];
      await Promise.all([idle.answered(), streaming.received("200 OK")]);
      const stopped = stop();
      assert.deepEqual([await silent.closed(), await idle.closed(), task.done()], [[], ["200 /"], false]);
      write("whole");
      end();
      assert.deepEqual(await streaming.closed(), ["200 whole"]);
      await stopped;
    });
  });

  it("an answer that its client has yet to read is sent whole", async () => {
    const body = Buffer.alloc(6_000_000, "x");
    await serve(
      () => new Response(body),
      {},
      async ({ dial, port, stop }) => {
        const client = dial(get("/"));
        await client.received("200 OK");
        client.socket.pause();
        const stopped = stop();
        await refusal(port);
        await sleep(0.3);
        client.socket.resume();
        await Promise.all([client.closed(), stopped]);
        assert.equal(client.responses[0]?.body.length, body.length);
      },
    );
  });

  it("past the grace, connections are dropped, and their handlers are cancelled and waited for", async () => {
    const [endless, log] = [feed(), []];
    const handler = async (request) => {
      if (pathOf(request) === "/stream") return new Response(endless.stream);
      const error = await thrownBy(sleep(Infinity));
      await sleep(0.01);
      log.push(error.reason, request.signal.aborted);
      throw error;
    };
    await serve(handler, { grace: "20ms" }, async ({ dial, stop }) => {
      const clients = [dial("GET / HT"), dial(get("/stream")), dial(get("/stuck"), get("/never"))];
      await Promise.all([began("GET /stuck"), clients[1].received("200 OK")]);
      await stop();
      assert.deepEqual(log, ["shutdown", true]);
      for (const client of clients) assert.deepEqual(await client.closed(), []);
      await endless.cancelled;
    });
  });

  it("a handler that is on a foreign promise after its 504 is waited for", async () => {
    const [foreign, log] = [gate(), []];
    const handler = async () => (await foreign, log.push("handler"), new Response("late"));
    await serve(handler, { timeout: "5ms" }, async ({ dial, port, stop }) => {
      assert.deepEqual(await dial(get("/", "Connection: close")).closed(), ["504"]);
      const stopped = stop().then(() => log.push("stopped"));
      await refusal(port);
      await sleep(0.02);
      foreign.open();
      await stopped;
    });
    assert.deepEqual(log, ["handler", "stopped"]);
  });

  it("under load, every request that is sent is answered", async () => {
    let calls = 0;
    const handler = async (request) => (++calls % 3 === 0 && (await setImmediate()), tellPath(request));
    await serve(handler, {}, async ({ dial, stop }) => {
      const clients = Array.from({ length: 8 }, () => dial());
      const askUntilTold = async (client) => {
        for (let response; response?.headers.connection !== "close";)
          assert.equal((response = await client.ask(get("/a")))?.body, "/a");
        await client.closed();
      };
      const asking = Promise.all(clients.map(askUntilTold));
      await until(() => clients.every(({ responses }) => responses.length > 3));
      await Promise.all([stop(), asking]);
      assert.equal(clients.flatMap(({ responses }) => responses).length, calls);
    });
  });
});
