// The checks of openai's and Anthropic's SDKs, for any version of either.
import assert from "node:assert/strict";
import { detached, timeout } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { thrownBy, until } from "../../support/harness.js";
import { assertStopped, expiring, httpTest, whilePending } from "./upstream.js";

const event = (name, data) => `${name ? `event: ${name}\n` : ""}data: ${JSON.stringify(data)}\n\n`;
// Older versions give an event only when something follows it.
const PING = event("ping", { type: "ping" });
const body = { model: "m", max_tokens: 1, messages: [] };

export const OPENAI = {
  option: "openai",
  create: (client, stream, options) => client.chat.completions.create({ ...body, stream }, options),
  helper: (client) => (client.chat.completions.stream ? client : client.beta).chat.completions.stream(body),
  first: event("", { id: "1", choices: [{ index: 0, delta: { role: "assistant", content: "a" } }] }),
};

export const ANTHROPIC = {
  option: "anthropic",
  create: (client, stream, options) => client.messages.create({ ...body, stream }, options),
  helper: (client) => client.messages.stream(body),
  first: event("message_start", { type: "message_start", message: { id: "1", content: [], usage: {} } }) + PING,
};

export function checkSdk(name, Sdk, { option, create, helper, first }) {
  const handle = (request, response) => {
    const kind = request.url.split("/")[1];
    const json = { "content-type": "application/json" };
    request.resume();
    if (kind === "stream") response.writeHead(200, { "content-type": "text/event-stream" }).write(first);
    else if (kind === "short") response.writeHead(200, { "content-type": "text/event-stream" }).end(first);
    else if (kind === "part") response.writeHead(200, json).write("{");
    else if (kind === "busy") response.writeHead(429, { "retry-after": "50" }).end();
    else if (kind === "flaky") response.writeHead(500, { "retry-after-ms": "1" }).end();
    else if (kind !== "never") response.writeHead(200, json).end('{"id":"whole"}');
  };
  const it = (title, check) =>
    httpTest(
      `${name}: ${title}`,
      (upstream) =>
        check(upstream, (kind, more) => new Sdk({ apiKey: "fake", baseURL: `${upstream.url}/${kind}`, ...more })),
      { handle, [option]: Sdk },
    );

  for (const kind of ["never", "part", "busy"]) {
    it(`stops a call to a server that is "${kind}", with no retry, and lets cleanup through`, async (upstream, client) => {
      const outcomes = [];
      let ticks = 0;
      await expiring(
        () => upstream.seen.length > 0 && ++ticks > 20,
        async () => {
          for (const each of [kind, kind, "fine"]) outcomes.push(await create(client(each)).catch((error) => error));
        },
      );
      await upstream.closed();
      outcomes.slice(0, 2).forEach(assertStopped);
      assert.ok(kind === "part" || outcomes[0] instanceof Sdk.APIUserAbortError);
      assert.deepEqual([outcomes[2].id, upstream.seen.length], ["whole", 2]);
    });
  }

  it("refuses the first call of a pending cancellation", async (upstream, client) => {
    await whilePending(async () => assertStopped(await thrownBy(create(client("fine")))));
    assert.equal(upstream.connections, 0);
  });

  const STREAMS = {
    stream: (client) => create(client, true),
    helper,
    "teed stream": async (client) => (await create(client, true)).tee()[0],
  };
  for (const [form, open] of Object.entries(STREAMS)) {
    it(`a ${form} that is cut short throws, whether or not its loop is waiting`, async (upstream, client) => {
      let [chunks, error] = [0];
      await expiring(
        () => chunks > 0,
        async () => {
          const loop = async () => {
            for await (const chunk of await open(client("stream"))) chunks += Number(chunk !== undefined);
          };
          error = await thrownBy(loop());
        },
      );
      assertStopped(error);
      await whilePending(
        async (iterator) => assertStopped(await thrownBy(iterator.next())),
        async () => {
          const iterator = (await open(client("stream")))[Symbol.asyncIterator]();
          await iterator.next();
          return iterator;
        },
      );
      await upstream.closed();
    });
  }

  it("a stream that was read to its end, or left early, is not counted", (upstream, client) =>
    whilePending(
      async () => assertStopped(await thrownBy(fetch(upstream.url))),
      async () => {
        for await (const chunk of await create(client("short"), true)) assert.ok(chunk);
        for await (const chunk of await create(client("stream"), true)) if (chunk) break;
      },
    ));

  it("keeps its own retries, errors and signal", async (upstream, client) => {
    await assert.rejects(create(client("flaky", { maxRetries: 1 })), Sdk.InternalServerError);
    assert.equal(upstream.seen.length, 2);
    const controller = new AbortController();
    const aborted = thrownBy(create(client("never"), false, { signal: controller.signal }));
    await until(() => upstream.seen.length === 3);
    controller.abort();
    assert.ok((await aborted) instanceof Sdk.APIUserAbortError);
    assert.equal((await create(client("fine")).withResponse()).response.status, 200);
  });

  it("one caller's deadline spares another call of the same client", async (upstream, client) => {
    const shared = client("never");
    const other = detached(() => timeout(50, async () => await create(shared)));
    await until(() => upstream.seen.length === 1);
    await expiring(
      () => upstream.seen.length === 2,
      async () => await create(shared),
    );
    await until(() => upstream.open.size === 1);
    [...upstream.open][0].writeHead(200, { "content-type": "application/json" }).end('{"id":"whole"}');
    assert.equal((await other).id, "whole");
  });

  httpTest(
    `${name}: a client that was made before instrumenting sends its timeout`,
    async (upstream) => {
      const client = early(upstream.url);
      const instrumented = instrument({ [option]: Sdk, sendTimeout: { header: "x-left", to: [upstream.url] } });
      await timeout(30, async () => await create(client)).finally(() => instrumented.dispose());
      assert.match(upstream.seen[0].headers["x-left"], /^\d+$/);
    },
    { handle },
  );
  const { fetch: original } = globalThis;
  const early = (baseURL) => new Sdk({ apiKey: "fake", baseURL, fetch: original });
}
