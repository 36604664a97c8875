// Unchanged clients, each against the whole table.
import assert from "node:assert/strict";
import { once } from "node:events";
import http, { ClientRequest, get as namedGet } from "node:http";
import https from "node:https";
import net from "node:net";
import { Writable } from "node:stream";
import { text } from "node:stream/consumers";
import { GetObjectCommand, S3Client } from "@aws-sdk/client-s3";
import axios from "axios";
import fc from "fast-check";
import got from "got";
import ky from "ky";
import undici, { request as namedRequest } from "undici";
import * as aio from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { thrownBy } from "../../support/harness.js";
import { ca } from "../../support/programs.js";
import { expiring, followsTheTable, httpTest, pause, startUpstream } from "./upstream.js";

const bodyOf = async (request) => await text((await once(request, "response"))[0]);

async function s3(url) {
  const { origin, pathname } = new URL(url);
  const credentials = { accessKeyId: "fake", secretAccessKey: "fake" };
  const client = new S3Client({ endpoint: origin, region: "us-east-1", credentials, defaultsMode: "standard" });
  // The server knows a request by its path, so the bucket is taken out of that.
  const dropBucket = (next) => (args) => next({ ...args, request: Object.assign(args.request, { path: pathname }) });
  client.middlewareStack.add(dropBucket, { step: "build" });
  const { Body } = await client.send(new GetObjectCommand({ Bucket: "bucket", Key: "key" }));
  return await Body.transformToString();
}

const CLIENTS = {
  fetch: async (url) => await (await fetch(url)).text(),
  "fetch of a Request": async (url) => await (await fetch(new Request(url))).text(),
  "fetch with a dispatcher": async (url) => await (await fetch(url, { dispatcher: compatible() })).text(),
  "fetch of a Request with a dispatcher": async (url) =>
    await (await fetch(new Request(url, { dispatcher: compatible() }))).text(),
  ky: async (url) => await ky(url).text(),
  "undici.fetch": async (url) => await (await undici.fetch(url)).text(),
  "undici.request": async (url) => await (await namedRequest(url)).body.text(),
  "undici.stream": async (url) => {
    let body = "";
    await undici.stream(url, {}, () => new Writable({ write: (chunk, _, done) => done(void (body += chunk)) }));
    return body;
  },
  "undici.pipeline": (url) => text(undici.pipeline(url, {}, ({ body }) => body).end()),
  "undici.Pool": async (url) => {
    const { origin, pathname } = new URL(url);
    return await text((await new undici.Pool(origin).request({ method: "GET", path: pathname })).body);
  },
  "undici with interceptors": async (url) => {
    const { retry, redirect } = undici.interceptors;
    const dispatcher = new undici.Agent().compose(redirect({ maxRedirections: 2 }), retry());
    return await (await undici.request(url, { dispatcher })).body.text();
  },
  "http.get": (url) => bodyOf(namedGet(url)),
  "new ClientRequest": (url) => bodyOf(new ClientRequest(url, { agent: false }).end()),
  createConnection: (url) => bodyOf(http.get(url, { createConnection: (options) => net.connect(options) })),
  "an agent of another class": (url) => {
    const addRequest = (request, { host, port }) => setTimeout(() => request.onSocket(net.connect({ host, port })), 1);
    return bodyOf(http.get(url, { agent: { addRequest } }));
  },
  axios: async (url) => (await axios.get(url, { proxy: false })).data,
  got: async (url) => await got(url).text(),
  S3: s3,
};

/** A dispatcher for Node's `fetch`, whichever version of undici that is. */
function compatible() {
  void Response;
  const global = globalThis[Symbol.for("undici.globalDispatcher.2")] ?? undici.getGlobalDispatcher();
  return { dispatch: (options, handler) => global.dispatch(options, handler) };
}

for (const [name, get] of Object.entries(CLIENTS)) followsTheTable(name, get, { undici });
followsTheTable("https.get", (url) => bodyOf(https.get(url, { ca, servername: "localhost" })), { tls: true });

for (const name of ["fetch", "ky", "axios", "got", "undici with interceptors"]) {
  httpTest(
    `${name}: stops the hop after a redirect, with no sleep before a retry`,
    async (upstream) => {
      const { setTimeout } = globalThis;
      const delays = [];
      const hasArrived = () => upstream.seen.length === 2;
      globalThis.setTimeout = (callback, delay, ...rest) => (
        hasArrived() && delays.push(delay),
        setTimeout(callback, delay, ...rest)
      );
      try {
        await expiring(hasArrived, () => CLIENTS[name](`${upstream.url}/redirect?to=/never`));
      } finally {
        globalThis.setTimeout = setTimeout;
      }
      await upstream.closed();
      const retries = delays.filter((delay) => delay === 300 || (delay >= 1000 && delay < 1100 && name === "got"));
      assert.deepEqual([upstream.seen.length, retries], [2, []]);
    },
    { undici },
  );
}

const { fetch: ownFetch } = aio;
const SENDERS = { ...CLIENTS, "our fetch": async (url) => await (await ownFetch(url)).text() };
const FOLLOWERS = ["fetch", "fetch of a Request", "our fetch", "ky", "undici with interceptors", "axios", "got"];

for (const name of [...FOLLOWERS, "undici.Pool", "http.get"]) {
  httpTest(`${name}: sendTimeout tells the listed origins and no others`, async (listed) => {
    const other = await startUpstream();
    const instrumented = instrument({ undici, sendTimeout: { header: "X-Time-Left", to: [listed.url] } });
    const told = (upstream) => upstream.seen.splice(0).map(({ headers }) => headers["x-time-left"]);
    const isWholeMilliseconds = (value) => /^\d+$/.test(value) && value > 1000 && value <= 30_000;
    const get = (url) => aio.timeout(30, () => SENDERS[name](url));
    try {
      await aio.uncancellable(() => aio.timeout(null, () => SENDERS[name](listed.url)));
      await get(other.url);
      assert.deepEqual([told(listed), told(other)], [[undefined], [undefined]]);
      await get(listed.url);
      assert.deepEqual(told(listed).map(isWholeMilliseconds), [true]);
      if (!FOLLOWERS.includes(name)) return;
      await get(`${listed.url}/redirect?to=${other.url}`);
      await get(`${other.url}/redirect?to=${listed.url}`);
      assert.deepEqual(
        [told(listed).map(isWholeMilliseconds), told(other)],
        [
          [true, true],
          [undefined, undefined],
        ],
      );
    } finally {
      instrumented.dispose();
      other.close();
    }
  });
}

httpTest(
  "sendTimeout changes none of the caller's objects, and keeps a shorter time of the caller's",
  async (upstream) => {
    const instrumented = instrument({ undici, sendTimeout: { header: "x-left", to: [upstream.url] } });
    const frozen = (headers) => Object.freeze({ headers: Object.freeze(headers) });
    await aio.timeout(30, async () => {
      for (const own of ["7", "999999"]) {
        await (await fetch(upstream.url, frozen({ "X-Left": own }))).text();
        await (await undici.request(upstream.url, frozen(["X-Left", own]))).body.text();
        await bodyOf(http.get(upstream.url, frozen({ "X-Left": own })));
      }
      await bodyOf(http.get(upstream.url, frozen(["Host", "upstream"])));
    });
    instrumented.dispose();
    const told = upstream.seen.map(({ headers }) => Number(headers["x-left"]));
    assert.deepEqual(told.slice(0, 3), [7, 7, 7]);
    assert.deepEqual(
      told.slice(3).map((value) => value > 1000 && value <= 30_000),
      [true, true, true, true],
    );
  },
);

httpTest(
  "deadlines that fall at any moment harm no neighbour on the same small pool",
  async (upstream) => {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 2 });
    const dispatcher = new undici.Agent({ connections: 2 });
    const kinds = [
      (url) => bodyOf(http.get(url, { agent })),
      async (url) => await (await undici.request(url, { dispatcher })).body.text(),
      async (url) => await (await undici.fetch(url, { dispatcher })).text(),
      CLIENTS.fetch,
    ];
    const caller = fc.record({ kind: fc.nat(kinds.length - 1), deadline: fc.option(fc.nat(12), { freq: 3 }) });
    const property = fc.asyncProperty(fc.array(caller, { minLength: 12, maxLength: 24 }), async (callers) => {
      const run = async ({ kind, deadline }, index) => {
        const get = async () => assert.equal(await kinds[kind](`${upstream.url}/${index}`), `/${index}.`);
        await aio.timeout(deadline === null ? null : deadline / 1000, get).catch((error) => {
          if (deadline === null || !(error instanceof aio.TimeoutError)) throw error;
        });
      };
      await Promise.all(callers.map(run));
    });
    await fc.assert(property, { seed: 24, numRuns: 25, endOnFailure: true });
    await upstream.closed();
    assert.deepEqual(Object.keys(agent.requests), []);
    agent.destroy();
    await dispatcher.destroy();
    assert.equal((await thrownBy(undici.request(upstream.url, { dispatcher }))).code, "UND_ERR_DESTROYED");
  },
  { undici, handle: (request, response) => (response.write(request.url), pause(1).then(() => response.end("."))) },
);
