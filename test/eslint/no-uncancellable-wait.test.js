import assert from "node:assert/strict";
import { test } from "node:test";
import plugin from "asyncio-ts/eslint";
import { Linter } from "eslint";
import { testRule } from "./support.js";

const inTimeout = (body) => `timeout(1, async () => { ${body} });`;
const flagged = (messageId, suggestion) => (code, before, after) => [
  code.replace("@", before),
  messageId,
  { [suggestion]: code.replace("@", after) },
];
const fetched = (code) => flagged("fetch", "useLibrary")(code, "fetch(url)", "aio.fetch(url)");
const slept = flagged("timer", "useLibrary");

testRule("no-uncancellable-wait", {
  header: `import * as timers from "node:timers/promises";
    import { scheduler, setTimeout as delay } from "timers/promises";
    import * as aio from "asyncio-ts";
    const { cancellable, createTask, detached, taskGroup, timeout, uncancellable } = aio;`,
  valid: [
    "await fetch(url); await delay(5);",
    "export async function get() { return await fetch(url); }",
    ...[
      "await fetch(url, { signal });",
      "await fetch(url, { ...options });",
      "await fetch(url, options);",
      "await fetch(...args);",
      "await fetch(request);",
      "await fetch(new Request(url, { signal }));",
      "await aio.fetch(url);",
      "const fetch = other; await fetch(url);",
      "await client.fetch(url);",
      "await delay(5, null, { signal });",
      "await scheduler.wait(5, { signal });",
      "await timers.setImmediate();",
      "setTimeout(work, 5);",
      "void fetch(url); fetch(url).catch(report);",
      "await cancellable(fetch(url));",
      "await cancellable(() => fetch(url));",
      "await uncancellable(async () => await fetch(url));",
      "detached(async () => await fetch(url));",
      "events.on('x', async () => await fetch(url));",
      "await aio.race([fetch(url), other]);",
    ].map(inTimeout),
    "const get = async () => await fetch(url); timeout(1, () => cancellable(get()));",
    "const get = async () => await fetch(url); timeout(1, () => { void get(); });",
    "globalThis.fetch = aio.fetch; timeout(1, () => fetch(url));",
    "other.timeout(1, () => fetch(url));",
    "import 'asyncio-ts/auto'; timeout(1, () => fetch(url)); timeout(1, () => delay(5));",
    "require('asyncio-ts/instrument').instrument(); timeout(1, () => fetch(url));",
  ],
  invalid: [
    fetched("timeout(1, () => @);"),
    fetched("createTask(async () => (await @).json());"),
    fetched("taskGroup((group) => { group.createTask(() => @.then(read)); });"),
    fetched("aio.race([() => @, other]);"),
    fetched("async function get() { return @; } timeout(1, get);"),
    fetched("async function get() { await @; } const both = () => Promise.all([get(), get()]); createTask(both);"),
    fetched("class A { async #get() { await @; } load() { return timeout(1, () => this.#get()); } }"),
    fetched(inTimeout("await Promise.all(urls.map(async (url) => await @));")),
    flagged("fetch", "useLibrary")(inTimeout("await @(url, { method: 'PUT' });"), "globalThis.fetch", "aio.fetch"),
    flagged("fetch", "passSignal")(
      inTimeout("const early = fetch(@); await other(); await early;"),
      "(url),",
      "(url), { signal: aio.currentSignal() },",
    ),
    flagged("fetch", "passSignal")(
      inTimeout("const early = fetch(url, { @ }); await early;"),
      "method",
      "signal: aio.currentSignal(), method",
    ),
    slept(inTimeout("await @;"), "delay(250)", 'aio.sleep("250ms")'),
    slept(inTimeout("await @;"), "timers.setTimeout(pause, 'done')", "aio.sleep(`${pause}ms`, 'done')"),
    slept(inTimeout("await @;"), "scheduler.wait(2000)", 'aio.sleep("2s")'),
    flagged("timer", "passSignal")(inTimeout("await delay(5, null, @);"), "{}", "{ signal: aio.currentSignal() }"),
    flagged("timer", "passSignal")(
      inTimeout("for await (const _ of timers.setInterval(@)) work();"),
      "5",
      "5, undefined, { signal: aio.currentSignal() }",
    ),
  ],
  typed: { invalid: [fetched("timeout(1, (async () => await (@ as Promise<Response>)) satisfies Work);")] },
});

test("no-uncancellable-wait advises asyncio-ts/auto, and is quiet when told that another file loads it", () => {
  const code = 'import { timeout } from "asyncio-ts"; await timeout(1, () => fetch(url));';
  const messages = (auto) => {
    const rules = { "asyncio-ts/no-uncancellable-wait": ["error", { auto }] };
    return new Linter().verify(code, [plugin.configs.recommended, { rules }]).map(({ message }) => message);
  };
  assert.match(String(messages(false)), /"asyncio-ts\/auto".*auto: true/);
  assert.deepEqual(messages(true), []);
});
