import assert from "node:assert/strict";
import diagnostics from "node:diagnostics_channel";
import { once } from "node:events";
import http from "node:http";
import { Readable, Writable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import undici from "undici";
import * as aio from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { simulate } from "asyncio-ts/testing";
import { collectGarbage, loopTest, thrownBy, until } from "../../support/harness.js";
import { script } from "../../support/programs.js";
import { assertStopped, expiring, httpTest, pause, startUpstream, whilePending } from "./upstream.js";

const sink = () => new Writable({ write: (_chunk, _encoding, done) => done() });
const getText = async (url, get = fetch) => await (await get(url)).text();
const READS = {
  json: (response) => response.json(),
  "a reader": async (response) => {
    for (const reader = response.body.getReader(); ;) await reader.read();
  },
  "for await": async (response) => {
    for await (const chunk of response.body) assert.ok(chunk.length > 0);
  },
  pipeTo: (response) => response.body.pipeThrough(new TextDecoderStream()).pipeTo(new WritableStream()),
  "Readable.fromWeb": (response) => pipeline(Readable.fromWeb(response.body), sink()),
  "a clone": (response) => response.clone().arrayBuffer(),
};

for (const [name, read] of Object.entries(READS)) {
  httpTest(`a body that is read by ${name} fails with the AbortError, which is delivery`, async (upstream) => {
    let [ticks, error, cleanup] = [-Infinity];
    await expiring(
      () => ++ticks > 5,
      async () => {
        const response = await fetch(`${upstream.url}/endless`);
        ticks = 0;
        error = await thrownBy(read(response));
        cleanup = await getText(upstream.url);
      },
    );
    assert.deepEqual([error.name, error.cause.name, cleanup], ["AbortError", "CancelledError", "whole"]);
    await upstream.closed();
  });

  httpTest(`${name} fails in the same way when it begins after the cancellation`, (upstream) =>
    whilePending(
      async (response) => {
        assertStopped(await thrownBy(read(response)));
        assert.equal(await getText(upstream.url), "whole");
      },
      () => fetch(`${upstream.url}/endless`),
    ),
  );
}

httpTest("an open body that nobody is reading is closed, and the cancellation stays pending", async (upstream) => {
  for (const prepare of [() => {}, (response) => response.body.getReader().read()]) {
    await whilePending(
      async () => assertStopped(await thrownBy(fetch(`${upstream.url}/next`))),
      async () => await prepare(await fetch(`${upstream.url}/endless`)),
    );
    await upstream.closed();
  }
  assert.deepEqual(upstream.paths(), ["/endless", "/endless"]);
});

httpTest("a body that has fully arrived is neither harmed nor counted", async (upstream) => {
  for (const input of [upstream.url, new Request(upstream.url)]) {
    await whilePending(
      async (response) => {
        assert.equal(await response.text(), "whole");
        assertStopped(await thrownBy(fetch(`${upstream.url}/next`)));
      },
      () => fetch(input),
    );
  }
});

httpTest("a body that is piped with no error listener does not crash the process", async (upstream) => {
  let body;
  await whilePending(
    async () => {},
    async () => (body = Readable.fromWeb((await fetch(`${upstream.url}/endless`)).body)).pipe(sink()),
  );
  await until(() => body.closed);
  assertStopped(body.errored);
});

httpTest("the caller's signal keeps its reason, for the request and for its body", async (upstream) => {
  const reason = new Error("the caller's");
  for (const get of [fetch, (url, init) => fetch(new Request(url, init))]) {
    await assert.rejects(get(upstream.url, { signal: AbortSignal.abort(reason) }), reason);
    for (const path of ["/never", "/endless"]) {
      const controller = new AbortController();
      const request = new Request(upstream.url + path, { signal: controller.signal });
      const reading = thrownBy(getText(...(get === fetch ? [request.url, (url) => fetch(url, request)] : [request])));
      await until(() => upstream.open.size > 0);
      await collectGarbage();
      controller.abort(reason);
      const error = await reading;
      assert.ok(error === reason || (path === "/endless" && error.name === "AbortError"), error);
      assert.ok(request.signal.aborted);
      await upstream.closed();
    }
  }
});

httpTest("arguments mean what they did", async (upstream) => {
  const init = { method: "POST", headers: { "x-mark": "here" }, referrer: `${upstream.url}/from` };
  const { url } = upstream;
  const calls = [
    () => [url, init],
    () => [new Request(url, init)],
    () => [new Request(url, init), {}],
    () => [new Request(url, init), { method: undefined }],
    () => [new Request(url, init), { method: "PUT" }],
    () => [new URL(url), new Request(url, init)],
    () => [{ toString: () => url }, Object.create(init)],
  ];
  const sent = async (args) => {
    await (await fetch(...args)).text();
    const { method, headers } = upstream.seen.pop();
    return [method, headers];
  };
  for (const args of calls) assert.deepEqual(await sent(args()), await aio.detached(() => sent(args())), String(args));
  for (const args of [
    [],
    ["no url"],
    [url, 5],
    [url, { signal: 5 }],
    [new Request(url), { signal: {} }],
    [url, { dispatcher: 5 }],
  ]) {
    await assert.rejects(fetch(...args), TypeError);
  }
  assert.equal(await getText("data:,x"), "x");
});

httpTest("a pooled connection belongs to no scope, and the global dispatcher stays as it is", async (upstream) => {
  const before = undici.getGlobalDispatcher();
  const seen = [];
  const note = () => seen.push([aio.timeRemaining(), undici.getGlobalDispatcher() === before]);
  diagnostics.subscribe("undici:client:sendHeaders", note);
  await aio.timeout(30, () => getText(upstream.url));
  diagnostics.unsubscribe("undici:client:sendHeaders", note);
  assert.deepEqual(seen, [[Infinity, true]]);
});

httpTest(
  "a request that waits for a connection fails at once and is never sent",
  async (upstream) => {
    const dispatcher = new undici.Agent({ connections: 1 });
    const holder = aio.detached(() => undici.request(`${upstream.url}/never`, { dispatcher }));
    await until(() => upstream.open.size === 1);
    for (const send of [undici.fetch, undici.request]) {
      await expiring(
        () => true,
        () => send(`${upstream.url}/queued`, { dispatcher }),
      );
    }
    [...upstream.open][0].end("whole");
    assert.equal(await (await holder).body.text(), "whole");
    await dispatcher.close();
    assert.deepEqual(upstream.paths(), ["/never"]);
  },
  { undici },
);

httpTest(
  "a request that undici shares between callers survives the first one's deadline",
  async (upstream) => {
    const dispatcher = new undici.Agent().compose(undici.interceptors.deduplicate());
    const get = async () => await (await undici.request(`${upstream.url}/never`, { dispatcher })).body.text();
    let second;
    await expiring(
      () => upstream.open.size === 1,
      () => {
        const first = get();
        second = aio.detached(get);
        return first;
      },
    );
    await until(() => upstream.open.size === 1);
    [...upstream.open][0].end("whole");
    assert.equal(await second, "whole");
  },
  { undici },
);

httpTest(
  "a queued request that another caller's read sets going is not that caller's",
  async (upstream) => {
    const pool = new undici.Pool(upstream.url, { connections: 1 });
    const get = (path) => pool.request({ method: "GET", path, highWaterMark: 1 });
    for (const dispatcher of [undefined, pool]) {
      let queued;
      await whilePending(
        async () => [...upstream.open][0].end("whole"),
        async () => {
          const { body } = dispatcher
            ? await undici.fetch(`${upstream.url}/chunks`, { dispatcher })
            : await get("/chunks");
          queued = aio.detached(() => get("/never"));
          await pause(20);
          await text(body);
          await until(() => upstream.paths().at(-1) === "/never");
        },
      );
      assert.equal(await (await queued).body.text(), "whole");
    }
    await pool.close();
  },
  {
    undici,
    handle(request, response, answer) {
      if (request.url !== "/chunks") return answer(request, response);
      response.cork();
      for (let count = 0; count < 40; count++) response.write("x".repeat(1000));
      response.end();
    },
  },
);

httpTest("a response that is dropped unread is still closed by the garbage collector", async (upstream) => {
  await (async () => void (await fetch(`${upstream.url}/endless`)))();
  for (let round = 0; round < 50 && upstream.open.size > 0; round++) await collectGarbage();
  assert.equal(upstream.open.size, 0);
});

httpTest(
  "undici's MockAgent still sees a request's body",
  async (upstream) => {
    const dispatcher = new undici.MockAgent();
    dispatcher.disableNetConnect();
    dispatcher.get(upstream.url).intercept({ path: "/", method: "POST", body: "asked" }).reply(200, "mocked");
    const response = await undici.fetch(upstream.url, { dispatcher, method: "POST", body: "asked" });
    assert.deepEqual([await response.text(), upstream.connections], ["mocked", 0]);
    await dispatcher.close();
  },
  { undici },
);

loopTest("mocks work, whether they came before or after", async () => {
  const real = globalThis.fetch;
  const signals = [];
  globalThis.fetch = async (url, init) =>
    url === "/hang" ? new Promise(() => signals.push(init.signal)) : { ok: true };
  const instrumented = instrument();
  try {
    assert.deepEqual(await fetch("/fine"), { ok: true });
    await expiring(
      () => signals.length > 0,
      () => fetch("/hang"),
    );
    assertStopped(signals[0].reason);
    globalThis.fetch = async () => new Response("later");
    assert.equal(await getText("/any", aio.fetch), "later");
  } finally {
    instrumented.dispose();
    globalThis.fetch = real;
  }
});

httpTest(
  "our own fetch throws CancelledError for each row of the table",
  async (upstream) => {
    const outcomes = [];
    await expiring(
      () => upstream.seen.length > 0,
      async () => {
        for (const path of ["/never", "/never", "/cleanup", "/endless", "/late"]) {
          outcomes.push(await getText(upstream.url + path, aio.fetch).catch((error) => error.name));
        }
        await aio.fetch(upstream.url);
      },
    );
    await upstream.closed();
    assert.deepEqual(outcomes, ["CancelledError", "CancelledError", "whole", "CancelledError", "CancelledError"]);
    assert.deepEqual(upstream.paths(), ["/never", "/cleanup", "/endless"]);
  },
  { grace: 2 },
);

httpTest("our own fetch on a side line does not use up the cancellation", (upstream) =>
  whilePending(
    async () => assertStopped(await thrownBy(fetch(upstream.url))),
    () => (aio.fetch(`${upstream.url}/never`).catch(() => {}), until(() => upstream.open.size > 0)),
  ),
);

loopTest("with no instrumenting, our own fetch closes an open body and spares a whole one", async () => {
  const upstream = await startUpstream();
  await whilePending(
    async ([, whole]) => {
      await aio.uncancellable(upstream.closed);
      assert.equal(await aio.uncancellable(() => whole.text()), "whole");
    },
    async () => [await aio.fetch(`${upstream.url}/redirect?to=/endless`), await aio.fetch(upstream.url)],
  );
  upstream.close();
});

httpTest("exports of telemetry and refreshes of credentials are left alone", async (upstream) => {
  const key = Symbol.for("opentelemetry.js.api.1");
  let exporting = false;
  const getValue = (name) => exporting && name === Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING");
  globalThis[key] = { context: { active: () => ({ getValue }) } };
  const httpGet = async (url, headers) => await text((await once(http.get(url, { headers }), "response"))[0]);
  await whilePending(async () => {
    exporting = true;
    const exports = [getText(upstream.url), httpGet(upstream.url)];
    exporting = false;
    const refreshes = [
      httpGet(`${upstream.url}/latest/api/token`),
      httpGet(upstream.url, { "user-agent": "aws-sdk-js/3.0.0 ua/2.1 api/sts#3.0.0" }),
    ];
    assert.deepEqual(await Promise.all([...exports, ...refreshes]), Array(4).fill("whole"));
    assertStopped(await thrownBy(fetch(upstream.url)));
  }).finally(() => delete globalThis[key]);
});

httpTest(
  "a refresh of credentials that is in flight is left alone",
  async (upstream) => {
    const url = `${upstream.url}/latest/api/token`;
    const start = async () => {
      const viaHttp = once(http.get(url), "response").then(([response]) => text(response));
      const refreshes = [getText(url), viaHttp, undici.request(url).then(({ body }) => body.text())];
      await until(() => upstream.open.size === 3);
      return refreshes;
    };
    await whilePending(async (refreshes) => {
      for (const response of upstream.open) response.end("token");
      assert.deepEqual(await Promise.all(refreshes), ["token", "token", "token"]);
    }, start);
  },
  { undici, handle() {} },
);

test("a simulation stays one with instrumenting on", async () => {
  const instrumented = instrument({ undici });
  const main = async () => {
    const upstream = await startUpstream();
    const loop = aio.getRunningLoop();
    const clients = [
      getText,
      (url) => getText(url, aio.fetch),
      async (url) => await (await undici.request(url)).body.text(),
      async (url) => await text((await once(http.get(url), "response"))[0]),
    ];
    for (const get of clients) {
      assert.equal(await get(upstream.url), "whole");
      for (const path of ["/never", "/endless"]) {
        const began = loop.time();
        await assert.rejects(
          aio.timeout(100, () => get(upstream.url + path)),
          aio.TimeoutError,
        );
        assert.equal(Math.round(loop.time() - began), 100);
        await upstream.closed();
      }
    }
    await nodeSleep(3_600_000);
    await assert.rejects(
      aio.timeout(100, () => nodeSleep(3_600_000)),
      aio.TimeoutError,
    );
    upstream.close();
  };
  await simulate(main, { seed: 1, intercept: true }).finally(() => instrumented.dispose());
});

test("instrumenting loads neither undici nor TLS, and can be undone", async () => {
  const { stdout, stderr } = await script(`
    import { instrument } from "asyncio-ts/instrument";
    const [http, timers, children] = ["http", "timers/promises", "child_process"].map(process.getBuiltinModule);
    const parts = () => [fetch, timers.setTimeout, timers.scheduler.wait, children.execFile, "agent" in http.ClientRequest.prototype];
    const before = parts();
    const instrumented = instrument();
    const changed = parts().filter((part, index) => part !== before[index]).length;
    instrumented.dispose();
    const heavy = process.moduleLoadList.filter((name) => /Module (tls|https|internal.deps.undici.undici)$/.test(name));
    console.log(changed, parts().every((part, index) => part === before[index]), heavy.length);
  `).ended;
  assert.deepEqual([stdout, stderr], ["5 true 0\n", ""]);
});

httpTest(
  "a call that nobody awaits is no unhandled rejection",
  async (upstream) => {
    await whilePending(
      () => pause(5),
      () => (
        void fetch(`${upstream.url}/never`),
        void undici.request(`${upstream.url}/never`),
        until(() => upstream.open.size === 2)
      ),
    );
    await upstream.closed();
  },
  { undici },
);
