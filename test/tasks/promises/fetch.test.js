import assert from "node:assert/strict";
import { AsyncResource } from "node:async_hooks";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { describe, test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { afterForeignCleanUp, stopsExactly } from "../../support/cancellation.js";
import { collectGarbage, thrownBy, until } from "../../support/harness.js";
import { server, sink, unfinished, url } from "../../support/stalling-server.js";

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
