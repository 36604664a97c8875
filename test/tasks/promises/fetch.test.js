import assert from "node:assert/strict";
import { AsyncResource } from "node:async_hooks";
import { getEventListeners } from "node:events";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { describe, test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { afterForeignCleanUp, stopsExactly } from "../../support/cancellation.js";
import { collectGarbage, thrownBy, until } from "../../support/harness.js";
import { server, sink, unfinished, url } from "../../support/stalling-server.js";
import { READS } from "./fetch-forms.js";

const { currentSignal, isCancellation, run } = aio;

// The global fetch keeps sockets in a pool of its own, so these go without the check of descriptors.
describe("fetch", () => {
  const body = (read) => async (underWay) => {
    const response = await aio.fetch(`${url}/endless`);
    underWay();
    await read(response);
  };
  const drain = async (chunks) => {
    for await (const chunk of chunks) assert.ok(chunk.length > 0);
  };
  const stops = {
    headers: (underWay) => (server.once("request", AsyncResource.bind(underWay)), aio.fetch(`${url}/never`)),
    text: body((response) => response.text()),
    "json, after a look at the body": body((response) => response.body && response.json()),
    "a clone": body((response) => response.clone().arrayBuffer()),
    "for await": body((response) => drain(response.body)),
    "a decoded stream": body((response) => drain(response.body.pipeThrough(new TextDecoderStream()))),
    pipeTo: body((response) => response.body.pipeTo(new WritableStream())),
    "Readable.fromWeb": body((response) =>
      pipeline(Readable.fromWeb(response.body), sink()).catch((error) =>
        Promise.reject((isCancellation(error), error)),
      ),
    ),
    "a reader": body(async (response) => {
      for (const reader = response.body.getReader(); ;) await reader.read();
    }),
    "a reader with its own buffer": body(READS["a reader with its own buffer"]),
    ...("textStream" in Response.prototype && { textStream: body(READS.textStream) }),
    "a read that begins after the cancellation": body(async (response) => {
      while (!currentSignal().aborted) await nodeSleep(5);
      await response.text();
    }),
  };
  for (const [name, call] of Object.entries(stops)) {
    test(`stops in ${name}, and drops the connection`, () =>
      run(async () => {
        await stopsExactly(call, afterForeignCleanUp);
        await until(() => unfinished.size === 0);
      }));
  }

  for (const [name, read] of Object.entries(READS)) {
    test(
      `a timeout ends a body that is read by ${name}`,
      { skip: name === "textStream" && !(name in Response.prototype) },
      () =>
        run(async () => {
          const timing = aio.timeout(null, async (control) => {
            const response = await aio.fetch(`${url}/endless`);
            control.reschedule(aio.getRunningLoop().time() + 0.005);
            await read(response);
          });
          await assert.rejects(timing, aio.TimeoutError);
          await until(() => unfinished.size === 0);
        }),
    );
  }

  test("sends nothing until it is awaited, and then what it was given at the call", async (t) => {
    const mock = t.mock.method(globalThis, "fetch", async () => new Response("mocked"));
    const given = () => [
      new URL("http://127.0.0.1/early"),
      { method: "PUT", headers: { Authorization: "early" }, body: Buffer.from("early"), next: { revalidate: 1 } },
    ];
    const [address, init] = given();
    const call = aio.fetch(address, init);
    address.pathname = init.method = init.headers.Authorization = "late";
    init.body.fill(0);
    await nodeSleep(1);
    assert.equal(mock.mock.callCount(), 0);
    assert.equal(await (await call).text(), "mocked");
    const [sentAddress, { signal, ...sentInit }] = mock.mock.calls[0].arguments;
    assert.deepEqual([sentAddress.href, sentInit, signal.aborted], [given()[0].href, given()[1], false]);
  });

  test("gives a mock an address that only the mock understands", async (t) => {
    t.mock.method(globalThis, "fetch", async (address) => new Response(address));
    assert.equal(await (await aio.fetch("/relative")).text(), "/relative");
  });

  test("is otherwise the global one", async () => {
    const init = { method: "POST", headers: { "x-mark": "here" } };
    for (const args of [[url, init], [new Request(url, init)], [new URL(url), new Request(url, init)]]) {
      const response = await aio.fetch(...args);
      assert.ok(response instanceof Response && response.body instanceof ReadableStream);
      const [copy, parsed] = [response.clone(), response.json()];
      assert.deepEqual([await parsed, await parsed, response.bodyUsed], [["POST", "here"], ["POST", "here"], true]);
      await drain(copy.body);
    }
    await assert.rejects(aio.fetch("no url"), TypeError);
  });

  test("keeps the caller's signal, for the request and for its body", async () => {
    const reason = new Error("the caller's");
    await assert.rejects(aio.fetch(new Request(url, { signal: AbortSignal.abort(reason) })), reason);
    const controller = new AbortController();
    const reading = (await aio.fetch(`${url}/endless`, { signal: controller.signal })).text();
    await collectGarbage();
    controller.abort(reason);
    await assert.rejects(reading, (error) => error === reason || error.name === "AbortError");
    const timing = thrownBy(aio.fetch(`${url}/never`, { signal: AbortSignal.timeout(200) }));
    await collectGarbage();
    assert.equal((await timing).name, "TimeoutError");
  });

  test("follows a signal through a Request that the caller has dropped, past a listener that stops the event", async () => {
    const controller = new AbortController();
    controller.signal.addEventListener("abort", (event) => event.stopImmediatePropagation());
    const direct = thrownBy(aio.fetch(`${url}/never`, { signal: controller.signal }));
    const other = new AbortController();
    const indirect = thrownBy(aio.fetch(new Request(`${url}/never`, { signal: other.signal })));
    await collectGarbage();
    controller.abort("direct");
    other.abort("indirect");
    assert.deepEqual([await direct, await indirect], ["direct", "indirect"]);
  });

  test("a signal ends a wait for a mock that nothing else refers to", async (t) => {
    const original = globalThis.fetch;
    t.after(() => (globalThis.fetch = original));
    globalThis.fetch = (_, { signal }) => new Promise((_, reject) => (signal.onabort = () => reject(signal.reason)));
    const controller = new AbortController();
    let reason;
    aio.fetch(url, { signal: controller.signal }).catch((error) => (reason = error));
    await collectGarbage();
    controller.abort("the reason");
    await until(() => reason === "the reason");
  });

  test("a long-lived signal has one listener, and keeps nothing of the calls that have ended", async () => {
    const { signal } = new AbortController();
    const uses = [
      (response) => response.text(),
      (response) => response.body.cancel(),
      (response) => response.body.getReader().read(),
      () => {},
    ];
    await run(async () => {
      const responses = [];
      for (let count = 0; count < 40; count++) {
        responses.push(await aio.fetch(count < 20 ? url : "data:,x", { signal }));
        await uses[count % uses.length](responses.at(-1));
      }
      await assert.rejects(aio.fetch("no url", { signal }), TypeError);
      assert.equal(getEventListeners(signal, "abort").length, 1);
      responses.length = 0;
    });
    // A pooled connection refers to its last request.
    server.closeAllConnections();
    for (let tries = 0; tries < 50 && getEventListeners(signal, "abort").length > 0; tries++) await collectGarbage();
    assert.deepEqual(getEventListeners(signal, "abort"), []);
  });

  test("ten thousand in one task raise no listener warning, in either form", async () => {
    const warnings = [];
    process.on("warning", (warning) => warning.name === "AsyncioWarning" || warnings.push(warning.name));
    // Kept, since a request's listener stays on its signal until the request is collected.
    const kept = [];
    await run(async () => {
      const signal = currentSignal();
      for (let count = 0; count < 2500; count++) kept.push(new Request(url, { signal }));
      for (let count = 0; count < 5000; count++) {
        await (await aio.fetch("data:,x")).text();
        await (await fetch("data:,x", { signal: currentSignal() })).text();
      }
    });
    assert.deepEqual([warnings, kept.length], [[], 2500]);
  });
});
