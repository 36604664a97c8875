// Bodies that stream, and the memory that a connection may hold. A limit is judged by how far the other side gets.
import assert from "node:assert/strict";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { Event, sleep } from "asyncio-ts";
import { thrownBy, until } from "../../support/harness.js";
import { scratchFolder } from "../../support/programs.js";
import { began, chunk, chunkedPost, feed, gate, get, onEngines, pathOf, post, streamOf, tellPath } from "./serving.js";

const MB = 1024 * 1024;
const MOST_IN_FLIGHT = 4 * MB;
const folder = scratchFolder();
/** The kernel holds little for a Unix socket. For TCP it may hold tens of megabytes. */
const onPath = () => ({ path: join(folder, "socket") });

/** Gives what `measure` gives once that has stopped growing, or is too much. A busy machine can only make it smaller. */
async function plateau(measure) {
  for (let last = -1; measure() !== last && measure() < MOST_IN_FLIGHT;) {
    last = measure();
    for (let turn = 0; turn < 4; turn++) await sleep(0.01);
  }
  return measure();
}

/** Sends `text` over and over, and gives how many bytes the system took. */
function flood({ socket }, text) {
  const block = Buffer.from(text.repeat(Math.ceil(65536 / text.length)), "latin1");
  let taken = 0;
  const next = (error) => {
    if (error || taken >= MOST_IN_FLIGHT) return;
    taken += block.length;
    socket.write(block, next);
  };
  next();
  return plateau(() => taken);
}

function countingStream(size) {
  const source = { pulled: 0, cancelled: gate() };
  const block = new Uint8Array(size);
  const pull = (controller) => {
    source.pulled += size;
    controller.enqueue(block);
  };
  return Object.assign(source, { stream: new ReadableStream({ pull, cancel: source.cancelled.open }) });
}

onEngines((it, serve) => {
  it("the head and each chunk of a response are sent as they come", async () => {
    const { stream, write, end } = feed();
    const handler = (request) => (pathOf(request) === "/" ? new Response(stream) : tellPath(request));
    await serve(handler, {}, async ({ dial }) => {
      const client = dial(get("/"), get("/next"));
      await client.received("Transfer-Encoding: chunked\r\n\r\n");
      for (const text of ["one", "", "two"]) await (write(text), client.received(text));
      end();
      assert.deepEqual(await client.answered(2), ["200 onetwo", "200 /next"]);
    });
  });

  it("a request's body can be its response's, chunk by chunk", () =>
    serve(
      (request) => new Response(request.body),
      {},
      async ({ dial }) => {
        const client = dial(chunkedPost("/"));
        for (const text of ["one", "two"]) await client.send(chunk(text)).received(text);
        assert.deepEqual(await client.send(chunk(""), post("/", 2), "hi").answered(2), ["200 onetwo", "200 hi"]);
      },
    ));

  it("a stream that fails gives 500 if nothing was sent, and otherwise breaks the connection", async (tools) => {
    const [early, late, error] = [feed(), feed(), new Error("lost the source")];
    early.fail(error);
    const streams = { "/early": early.stream, "/late": late.stream, "/numbers": streamOf(1) };
    await serve(
      (request) => new Response(streams[pathOf(request)]),
      {},
      async ({ dial }) => {
        const client = dial(get("/early"), get("/numbers"), get("/late"));
        late.write("part");
        await client.received("part");
        late.fail(error);
        assert.deepEqual(await client.closed(), ["500", "500"]);
      },
    );
    assert.deepEqual(
      tools.takeReports().map(({ exception }) => exception.message),
      [error.message, "a response's stream must give Uint8Arrays, not 1", error.message],
    );
  });

  it("a stream that belies its Content-Length never runs into the next response", async ({ takeReports }) => {
    for (const [more, answers] of [
      ["cd", ["200 abcd", "200 /next"]],
      ["c", []],
      ["cde", []],
    ]) {
      const { stream, write, end } = feed();
      const handler = (request) =>
        pathOf(request) === "/" ? new Response(stream, { headers: { "content-length": "4" } }) : tellPath(request);
      await serve(handler, {}, async ({ dial }) => {
        const client = dial(get("/"), get("/next", "Connection: close"));
        await (write("ab"), client.received("\r\n\r\nab"));
        write(more);
        end();
        assert.deepEqual(await client.closed(), answers);
      });
      const reports = takeReports().map(({ exception }) => /Content-Length is 4/.test(exception.message));
      assert.deepEqual(reports, answers.length > 0 ? [] : [true]);
    }
  });

  it("a response's stream is cancelled when its client leaves, before the answer or during it", async () => {
    const [before, during, release] = [feed(), feed(), new Event()];
    let signal;
    const handler = async (request) => {
      if (pathOf(request) === "/during") return new Response(during.stream);
      ({ signal } = request);
      await release.wait();
      return new Response(before.stream);
    };
    await serve(handler, {}, async ({ dial }) => {
      const clients = [dial(get("/before")), dial(get("/during"))];
      await Promise.all([began("GET /before"), clients[1].received("200 OK")]);
      for (const { socket } of clients) socket.destroy();
      assert.equal((await during.cancelled).name, "AbortError");
      await until(() => signal.aborted);
      release.set();
      await before.cancelled;
    });
  });

  it("reading a body that is cut short fails as in Node, and is not reported", async () => {
    for (const leave of ["destroy", "resetAndDestroy"]) {
      const reading = gate();
      const handler = async (request) => {
        const text = request.text();
        reading.open([thrownBy(text)]);
        return new Response(await text);
      };
      await serve(handler, {}, async ({ dial }) => {
        const client = dial(post("/", 10), "part");
        const [failure] = await reading;
        client.socket[leave]();
        assert.equal((await failure).code, "ECONNRESET");
      });
    }
  });

  it("a body that the handler began to read before it answered can be read to its end", async () => {
    let text;
    const handler = (request) => ((text = request.text()), new Response("accepted"));
    await serve(handler, {}, async ({ dial }) => {
      const client = dial(post("/", MB + 1), "a");
      await client.answered();
      client.send("b".repeat(MB));
      assert.equal((await text).length, MB + 1);
    });
  });

  it("a body that had yet to arrive at the answer cannot be read later, and says why", async () => {
    let kept;
    await serve(
      (request) => tellPath((kept ??= request)),
      {},
      async ({ dial }) => {
        const client = dial(post("/", 2), "a");
        await client.answered();
        await client.ask(`b${get("/")}`);
        assert.match((await thrownBy(kept.text())).message, /read it before you answer/);
      },
    );
  });

  it("a large body that the handler leaves unread does not hold up the next request", () => {
    const ways = {
      "/ignores": () => {},
      "/cancels": (request) => request.body.cancel(),
      "/stops": (request) => request.body.getReader().read(),
      "/clones": (request) => void request.clone(),
    };
    const handler = async (request) => (await ways[pathOf(request)]?.(request), tellPath(request));
    return serve(handler, {}, async ({ dial }) => {
      const clients = Object.keys(ways).map((path) => [path, dial(post(path, MB), "x".repeat(MB), get("/next"))]);
      for (const [path, client] of clients) assert.deepEqual(await client.answered(2), [`200 ${path}`, "200 /next"]);
    });
  });

  it("a response's stream is pulled no faster than its client reads", async () => {
    const source = countingStream(50_000);
    const handler = () => new Response(source.stream);
    await serve(handler, onPath(), async ({ dial }) => {
      const { socket } = dial(get("/", "Connection: close"));
      socket.pause().removeAllListeners("data");
      await until(() => source.pulled > 0);
      const stalledAt = await plateau(() => source.pulled);
      assert.ok(stalledAt < MOST_IN_FLIGHT, `${stalledAt} bytes were pulled`);
      socket.resume();
      await until(() => source.pulled > stalledAt + MB);
    });
  });

  it("an endless stream that is always ready lets other clients be served", async () => {
    const source = countingStream(0);
    const handler = (request) => (pathOf(request) === "/" ? new Response(source.stream) : tellPath(request));
    await serve(handler, onPath(), async ({ dial }) => {
      const greedy = dial(get("/"));
      await greedy.received("200 OK");
      assert.deepEqual(await dial(get("/other")).answered(), ["200 /other"]);
      greedy.socket.destroy();
      await source.cancelled;
    });
  });

  for (const [what, first, repeated] of [
    ["a body", post("/", 2 ** 40), "x"],
    ["a body in small chunks", chunkedPost("/"), chunk("x")],
    ["pipelined requests", get("/"), get("/")],
    ["pipelined bodies", get("/"), post("/", 50_000) + "x".repeat(50_000)],
  ])
    it(`a client cannot make the server hold ${what} without end`, async () => {
      const release = new Event();
      const handler = async () => (await release.wait(), new Response("", { headers: { connection: "close" } }));
      await serve(handler, onPath(), async ({ dial }) => {
        const client = dial(first);
        const taken = await flood(client, repeated);
        client.socket.destroy();
        release.set();
        assert.ok(taken < MOST_IN_FLIGHT, `${taken} bytes were taken`);
      });
    });

  it("a slow server reads pipelined requests no faster than it answers them", async () => {
    const [padded, steps] = [get("/", `Padding: ${"x".repeat(4000)}`), 200];
    const [stalled, release] = [new Event(), new Event()];
    let [calls, taken] = [0, 0];
    const handler = async () => {
      if (++calls < steps) return (await setImmediate(), new Response(""));
      await (stalled.set(), release.wait());
      return new Response("", { headers: { connection: "close" } });
    };
    await serve(handler, onPath(), async ({ dial }) => {
      const client = dial();
      const flooding = flood(client, padded);
      await stalled.wait();
      await flooding;
      taken = await plateau(() => client.socket.bytesWritten);
      client.socket.destroy();
      release.set();
    });
    assert.ok(taken < MOST_IN_FLIGHT, `${taken} bytes were taken for ${steps} requests`);
  });

  it("a client that reads no answers gets no more made for it, until it reads", async () => {
    const [body, count] = ["x".repeat(60_000), 200];
    let made = 0;
    await serve(
      () => (made++, new Response(body)),
      onPath(),
      async ({ dial }) => {
        const { socket } = dial(get("/").repeat(count));
        socket.pause().removeAllListeners("data");
        await until(() => made > 0);
        const stalledAt = await plateau(() => made * body.length);
        assert.ok(stalledAt < MOST_IN_FLIGHT, `${made} answers were made`);
        socket.resume();
        await until(() => made * body.length > stalledAt + MB);
      },
    );
  });

  it("a client that ends its side at once still gets all of a large answer", () =>
    serve(
      () => new Response(new Uint8Array(MB)),
      onPath(),
      async ({ dial }) => {
        const client = dial();
        client.socket.end(get("/"));
        await client.closed();
        assert.equal(client.responses[0]?.body.length, MB);
      },
    ));

  it("a slow reader may go on with a body long after the answer", async () => {
    let length;
    const readSlowly = async (reader) => {
      let size = (await reader.read()).value.length;
      for (let next; !(next = await setImmediate().then(() => reader.read())).done;) size += next.value.length;
      return size;
    };
    const handler = (request) => ((length = readSlowly(request.body.getReader())), new Response("accepted"));
    await serve(handler, onPath(), async ({ dial }) => {
      await dial(post("/", 2 * MB), "x".repeat(2 * MB)).answered();
      assert.equal(await length, 2 * MB);
    });
  });

  it("an upload that was held back goes on once the handler reads", async () => {
    const [release, size] = [new Event(), MOST_IN_FLIGHT];
    const handler = async (request) => {
      await release.wait();
      let length = 0;
      for await (const bytes of request.body) length += bytes.length;
      return new Response(String(length));
    };
    await serve(handler, onPath(), async ({ dial }) => {
      const client = dial(post("/", size));
      client.socket.write(Buffer.alloc(size));
      await began("POST /");
      await plateau(() => client.socket.bytesWritten - client.socket.writableLength);
      release.set();
      assert.deepEqual(await client.answered(), [`200 ${size}`]);
    });
  });
});
