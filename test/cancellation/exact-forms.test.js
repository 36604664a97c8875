import assert from "node:assert/strict";
import { AsyncResource } from "node:async_hooks";
import { EventEmitter, on, once } from "node:events";
import { createServer, get } from "node:http";
import { PassThrough, Readable, Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { after, describe, test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { runInNewContext } from "node:vm";
import axios from "axios";
import Bluebird from "bluebird";
import pLimit from "p-limit";
import PQueue from "p-queue";
import pRetry from "p-retry";
import * as aio from "asyncio-ts";
import { collectGarbage, loopTest, simTest, thrownBy, until } from "../support/harness.js";
import { cancelAfter, foreign, stopsExactly } from "./helpers.js";

const { cancellable, createTask, currentSignal, detached, isCancellation, run, sleep, timeout, TimeoutError } = aio;

const unfinished = new Set();
const server = createServer((request, response) => {
  unfinished.add(response.on("close", () => unfinished.delete(response)));
  if (request.url === "/endless") response.write("more");
  else if (request.url !== "/never") response.end(JSON.stringify([request.method, request.headers["x-mark"]]));
}).listen(0, "127.0.0.1");
await once(server, "listening");
after(() => server.close().closeAllConnections());
const url = `http://127.0.0.1:${server.address().port}`;

/** Cleanup that begins with a foreign promise leaves no evidence, so only an exact form gets through it. */
const afterForeignCleanUp = () => nodeSleep(2);

simTest(
  "cancellable(function) gives a signal of its own, and throws CancelledError whatever the call does",
  async () => {
    const signals = [];
    const call = (signal) =>
      new Promise((resolve, reject) => {
        signals.push(signal);
        signal.onabort = () => reject(new Error("a library's own idea"));
        foreign(2, "done").then(resolve);
      });
    assert.deepEqual(await cancelAfter(3, async () => (await cancellable(call), await cancellable(call))), [
      "cancelled",
      3,
    ]);
    assert.deepEqual(
      signals.map((signal) => signal.reason?.name),
      [undefined, "CancelledError"],
    );
    assert.equal(await cancellable(() => 5), 5);
    await assert.rejects(cancellable(assert.fail.bind(null, "thrown")), /thrown/);
    await assert.rejects(cancellable(5), /a promise, a function or an async iterable/);
    for (const take of [cancellable, detached]) assert.throws(() => take(function* () {}), /coroutine\(\)/);
    assert.throws(() => cancellable(call, { discard: 5 }), /discard option/);
  },
);

simTest("discard gets every result that its wait did not, and no other", async ({ takeReports }) => {
  const discarded = [];
  const options = { discard: async (result) => (await sleep(0.1), discarded.push(result)) };
  await cancelAfter(1, () => cancellable(foreign(2, "late"), options));
  await cancelAfter(1, () => cancellable(() => foreign(2, "late call"), options));
  await cancelAfter(1, async () => (await foreign(2), await cancellable(Promise.resolve("already due"), options)));
  const sameTurn = new aio.Future();
  const task = createTask(() => cancellable(sameTurn.then(), options));
  await sleep(1);
  sameTurn.setResult("same turn");
  await sleep(0);
  task.cancel();
  assert.equal(await cancellable(foreign(1, "in time"), options), "in time");
  let runs = 0;
  const lazyQuery = { then: (resolve) => (runs++, foreign(2, "lazy").then(resolve)) };
  await cancelAfter(1, () => cancellable(lazyQuery, options));
  await cancelAfter(1, () => cancellable(foreign(2), { discard: () => assert.fail("cannot release") }));
  await sleep(5);
  assert.deepEqual([discarded.sort(), runs], [["already due", "late", "late call", "lazy", "same turn"], 1]);
  assert.match(String(takeReports()[0].exception), /cannot release/);
});

simTest("a result that has left its wait is not overtaken by a deadline of the same turn", async ({ loop }) => {
  const arrival = new aio.Future();
  const acquire = async (control) => {
    loop.callLater(1, () => (arrival.setResult("client"), control.reschedule(0)));
    const client = await arrival;
    void (async () => await sleep(0))(); // Lets the turn go on.
    for (let hop = 0; hop < 5; hop++) await null;
    return client;
  };
  assert.equal(await timeout(null, acquire), "client");
});

simTest("cancellable(iterable) gives the same items, and ends its source however the loop ends", async () => {
  const log = [];
  async function* source() {
    try {
      for (let item = 0; item < 3; item++) yield await foreign(2, item);
    } finally {
      log.push("ended");
    }
  }
  const consume = (last) => async () => {
    for await (const item of cancellable(source(), { discard: (late) => log.push(`dropped ${late}`) })) {
      log.push(item);
      if (item === last) break;
    }
  };
  await consume()();
  await consume(0)();
  assert.deepEqual(log.splice(0), [0, 1, 2, "ended", 0, "ended"]);
  assert.deepEqual(await cancelAfter(3, consume()), ["cancelled", 3]);
  await sleep(2);
  assert.deepEqual(log.sort(), [0, "dropped 1", "ended"]);
});

simTest("detached work outlives its maker, with the maker's context", async ({ loop }) => {
  const user = new aio.ContextVar("user");
  let shared, coroutine;
  await cancelAfter(1, async () => {
    user.set("maker");
    shared = detached(async () => (await sleep(2), [user.get(), aio.currentTask(), aio.getRunningLoop() === loop]));
    coroutine = detached(() => sleep(2, "started there"));
    await Promise.all([shared, coroutine, sleep(5)]);
  });
  assert.deepEqual(await Promise.all([shared, coroutine]), [["maker", undefined, true], "started there"]);
});

const sources = {
  "for await over a Node stream": () => {
    const stream = new PassThrough();
    return [stream, () => stream.destroyed];
  },
  "for await over a Web stream": () => {
    let cancelled = false;
    const stream = new ReadableStream({ cancel: () => void (cancelled = true) });
    return [stream, () => cancelled && !stream.locked];
  },
  "for await over events.on": () => {
    const emitter = new EventEmitter();
    return [on(emitter, "never"), () => emitter.eventNames().length === 0];
  },
};
for (const [name, make] of Object.entries(sources)) {
  loopTest(`${name} stops, and lets go`, async () => {
    const checks = [];
    await stopsExactly(async (underWay) => {
      const [source, released] = make();
      checks.push(released);
      underWay();
      for await (const item of cancellable(source)) assert.fail(item);
    }, afterForeignCleanUp);
    await until(() => checks.every((released) => released()));
  });
}

const sink = () => new Writable({ write: (_chunk, _encoding, done) => done() });
const httpGet = (path, signal) =>
  new Promise((resolve, reject) => get(url + path, { signal, agent: false }, resolve).on("error", reject));

const viaNodeHttp = {
  "http.get": (underWay) => (server.once("request", underWay), cancellable((signal) => httpGet("/never", signal))),
  pipeline: async (underWay) => {
    const response = await httpGet("/endless");
    underWay();
    await cancellable((signal) => pipeline(response, sink(), { signal }));
  },
  axios: (underWay) => {
    server.once("request", underWay);
    return cancellable((signal) => axios.get(`${url}/never`, { proxy: false, signal }));
  },
};
for (const [name, call] of Object.entries(viaNodeHttp)) {
  loopTest(`${name} stops under cancellable, and leaves nothing open`, () =>
    stopsExactly((underWay) => call(AsyncResource.bind(underWay)), afterForeignCleanUp),
  );
}

loopTest("p-retry stops, in an attempt or between two", async () => {
  for (const attempt of [() => sleep(60), () => Promise.reject(new Error("again"))]) {
    await stopsExactly((underWay) => {
      underWay();
      return cancellable((signal) => pRetry(attempt, { signal, minTimeout: 60_000 }));
    }, afterForeignCleanUp);
  }
});

loopTest("a job that waits in p-limit's queue stops", async () => {
  const limit = pLimit(1);
  const blocker = createTask(() => limit(() => sleep(60)));
  await sleep(0);
  await stopsExactly((underWay) => (underWay(), cancellable(limit(() => {}))), afterForeignCleanUp);
  blocker.cancel();
});

loopTest(
  "a job that is bound to its caller is safe from the caller before it, in p-queue and in Bluebird",
  async () => {
    const [queue, turn] = [new PQueue({ concurrency: 1 }), Bluebird.resolve()];
    const job = async () => await sleep(0.05, "done");
    for (const enqueue of [(bound) => queue.add(bound), (bound) => turn.then(bound)]) {
      const call = () => cancellable(() => enqueue(AsyncResource.bind(job)));
      const outcomes = await Promise.all([timeout(0.001, call).catch((error) => error.name), timeout(30, call)]);
      assert.deepEqual(outcomes, ["TimeoutError", "done"]);
    }
  },
);

loopTest("currentSignal() knows its cancellation in the shapes that libraries give it", async () => {
  const whenAborted = (shape) => () =>
    new Promise((_, reject) => {
      const signal = currentSignal();
      signal.onabort = () => reject(shape(signal.reason));
    });
  const calls = [
    () => axios.get(`${url}/never`, { proxy: false, signal: currentSignal() }),
    () => httpGet("/never", currentSignal()),
    () => pRetry(() => assert.fail(), { signal: currentSignal(), minTimeout: 60_000 }),
    whenAborted((cause) => new Error("outer", { cause: new Error("inner", { cause }) })),
    whenAborted(() => new Error("outer", { cause: new DOMException("stop", "AbortError") })),
    whenAborted(() => runInNewContext("Object.assign(new Error(), { name: 'AbortError' })")),
  ];
  for (const call of calls) {
    let cleaned = false;
    const work = async () => {
      try {
        await call();
      } catch (error) {
        assert.ok(isCancellation(error), String(error));
        await nodeSleep(1);
        cleaned = await sleep(0, true);
        throw error;
      }
    };
    await assert.rejects(timeout(0.05, work), TimeoutError);
    assert.deepEqual([cleaned, (await cancelAfter(0.05, call))[0]], [true, "cancelled"], String(call));
  }
});

simTest("an error that only resembles a cancellation is kept", async () => {
  const circular = new Error("circular");
  circular.cause = circular;
  const errors = [
    circular,
    Object.defineProperty({}, "name", { get: assert.fail }),
    new Error("cleanup failed", { cause: new aio.CancelledError() }),
    new axios.CanceledError("somebody else's", { signal: AbortSignal.abort() }),
  ];
  for (const error of errors) {
    const [outcome] = await cancelAfter(1, () => (currentSignal(), sleep(5).finally(() => Promise.reject(error))));
    assert.equal(outcome, error);
  }
});

simTest("after a cancellation was refused, an AbortError is an error again", async () => {
  const own = new DOMException("its own", "AbortError");
  const refuse = () => (aio.currentTask().uncancel(), Promise.reject(own));
  assert.equal((await cancelAfter(1, () => (currentSignal(), sleep(5).catch(refuse))))[0], own);
});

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
