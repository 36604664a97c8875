import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { describe, test } from "node:test";
import { timeout } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import DataLoader, * as namespace from "dataloader";
import Redis from "ioredis";
import pg from "pg";
import { foreign } from "../support/cancellation.js";
import { simTest } from "../support/harness.js";
import { root, script } from "../support/programs.js";
import { warningsOf } from "../support/warnings.js";

const { load } = DataLoader.prototype;
const nodeFetch = fetch;
const patched = () => ({ node: fetch !== nodeFetch, loader: DataLoader.prototype.load !== load });
const NOTHING = { node: false, loader: false };

/** How long a load that is cleanup may wait. */
async function graceInForce(loop) {
  const loader = new DataLoader((keys) => foreign(100, keys));
  const began = loop.time();
  await timeout(1, () => loader.load(1).catch(() => loader.load(2))).catch(() => {});
  return Math.round(loop.time() - began - 1);
}

describe("instrument()", () => {
  test("patches a copy once, however it is given, until the last call that asked for it is disposed of", () => {
    const first = instrument({ dataloader: DataLoader });
    const wrapper = DataLoader.prototype.load;
    const others = [namespace, createRequire(import.meta.url)("dataloader")].map((dataloader) =>
      instrument({ dataloader }),
    );
    const nodeOnly = instrument();
    assert.equal(DataLoader.prototype.load, wrapper);
    first.dispose();
    first.dispose();
    others[1][Symbol.dispose]();
    assert.deepEqual(patched(), { node: true, loader: true });
    others[0].dispose();
    assert.deepEqual(patched(), { node: true, loader: false });
    nodeOnly.dispose();
    assert.deepEqual(patched(), NOTHING);
  });

  for (const order of ["012", "021", "102", "120", "201", "210"]) {
    simTest(`the latest grace that has not been disposed of holds, in the order ${order}`, async ({ loop }) => {
      const base = instrument({ dataloader: DataLoader, grace: null });
      const calls = new Map([2, "4s", 6].map((grace, index) => [index, instrument({ grace })]));
      for (const index of [...order].map(Number)) {
        assert.equal(await graceInForce(loop), (Math.max(...calls.keys()) + 1) * 2);
        calls.get(index).dispose();
        calls.delete(index);
      }
      assert.equal(await graceInForce(loop), 5);
      base.dispose();
    });
  }

  test("sendTimeout outlasts another call's dispose, and ends with its own", async (context) => {
    const server = createServer((request, response) => response.end(String("x-left" in request.headers)));
    await once(server.listen(0, "127.0.0.1"), "listening");
    context.after(() => server.close().closeAllConnections());
    const origin = `http://127.0.0.1:${server.address().port}`;
    const isSent = () => timeout(30, async () => await (await fetch(origin)).text());
    const [earlier, sending, later] = [{ grace: 1 }, { sendTimeout: { header: "X-Left", to: [`${origin}/`] } }, {}].map(
      (options) => instrument(options),
    );
    earlier.dispose();
    assert.equal(await isSent(), "true");
    sending.dispose();
    assert.equal(await isSent(), "false");
    later.dispose();
  });

  const sending = (more) => ({ sendTimeout: { header: "x-left", to: [], ...more } });
  const MISTAKES = [
    [{ redis: Redis }, TypeError, /no option 'redis'.*ioredis/],
    [{ pg: new pg.Pool({ password: "hunter2" }) }, TypeError, /package pg itself.* an instance of \w*Pool.*import pg/],
    [{ pg: "postgres://me:hunter2@db" }, TypeError, /not a string/],
    [{ pg: pg.Pool }, TypeError, /not the function \w*Pool/],
    [{ pg: import("pg") }, TypeError, /await the import/],
    [{ pg: {} }, TypeError, /package pg itself/],
    [{ pg: false }, TypeError, /not a boolean/],
    [{ postgres: pg }, TypeError, /not the package pg, whose option is pg/],
    [{ ioredis: new Redis({ lazyConnect: true }) }, TypeError, /not an instance of /],
    [{ prisma: pg }, TypeError, /must be a new PrismaClient/],
    [{ grace: "soon" }, RangeError, /option grace.*not a duration/],
    [{ grace: -1 }, RangeError, /grace must be 0 or more/],
    [{ grace: NaN }, RangeError, /option grace/],
    [{ sendTimeout: "x-left" }, TypeError, /sendTimeout takes an object/],
    [sending({ origins: [] }), TypeError, /no option 'origins'.*header, to/],
    [sending({ header: undefined }), TypeError, /name of an HTTP header/],
    [sending({ header: "x\r\nhost: evil" }), RangeError, /name of an HTTP header/],
    [sending({ header: "Content-Length" }), RangeError, /which HTTP uses/],
    [sending({ to: "https://a.example" }), TypeError, /array of origins/],
    [sending({ to: [/example/] }), TypeError, /to\[0\] must be an origin/],
    [sending({ to: ["https://a.example", "a.example:80"] }), RangeError, /to\[1\].*with http or https/],
    [sending({ to: ["https://*.example"] }), RangeError, /no wildcard/],
    [sending({ to: ["https://me:hunter2@a.example"] }), RangeError, /no user or password/],
    [sending({ to: ["https://a.example/v1"] }), RangeError, /write 'https:\/\/a.example'/],
  ];

  simTest("a mistake is an error that names the fix, shows no password and changes nothing", async ({ loop }) => {
    for (const [options, Type, message] of MISTAKES) {
      const check = (error) => error instanceof Type && message.test(error.message) && !/hunter2/.test(error.message);
      assert.throws(() => instrument({ dataloader: DataLoader, grace: 50, ...options }), check, String(message));
    }
    assert.throws(() => instrument(pg), /write instrument\(\{ pg \}\)/);
    assert.throws(() => instrument(Redis), /write instrument\(\{ ioredis \}\)/);
    for (const options of ["pg", [pg], 5]) assert.throws(() => instrument(options), /takes an object/);
    assert.deepEqual(patched(), NOTHING);
    const instrumented = instrument({ dataloader: DataLoader });
    assert.equal(await graceInForce(loop), 5);
    instrumented.dispose();
  });

  test("no package is taken for another", async () => {
    const names = { pg: "pg", tarn: "tarn", postgres: "postgres", mysql2: "mysql2", ioredis: "ioredis" };
    Object.assign(names, {
      dataloader: "dataloader",
      undici: "undici",
      openai: "openai",
      anthropic: "@anthropic-ai/sdk",
    });
    for (const [option, name] of Object.entries(names)) {
      const whole = await import(name);
      for (const given of [whole, whole.default]) instrument({ [option]: given }).dispose();
      for (const other of Object.keys(names).filter((each) => each !== option)) {
        assert.throws(() => instrument({ [other]: whole.default }), new RegExp(`whose option is ${option}:`));
      }
    }
  });

  test("a package that is not as expected is left as it was, with one warning", async () => {
    class Changed extends Redis {
      sendCommand() {}
    }
    Object.defineProperty(Changed, "default", { value: undefined });
    Object.defineProperty(Changed, "Pipeline", { value: class {} });
    const before = Object.getOwnPropertyDescriptors(Changed.prototype);
    const messages = await warningsOf(() => {
      const calls = [1, 2].map(() => instrument({ ioredis: Changed }));
      assert.deepEqual(Object.getOwnPropertyDescriptors(Changed.prototype), before);
      for (const call of calls) call.dispose();
    });
    assert.equal(messages.length, 1);
    assert.match(messages[0], /ioredis is left alone.* no method sendCommand/);
  });

  test("importing it, or the main entry point, patches nothing", async () => {
    const { stdout } = await script(`
      const [http, Module] = ["http", "module"].map((name) => process.getBuiltinModule(name));
      const sources = () => [fetch, http.request, http.Agent.prototype.addRequest, Module.prototype.load].map(String);
      const before = sources();
      await import("asyncio-ts/instrument");
      const untouched = String(sources()) === String(before);
      await import("asyncio-ts/auto");
      console.log(untouched, sources().filter((source, index) => source !== before[index]).length > 1);`).ended;
    assert.equal(stdout, "true true\n");
  });

  test("the main entry point loads none of it", () => {
    const loaded = new Set(["index.js"]);
    for (const file of loaded) {
      const text = readFileSync(join(root, "dist", file), "utf8");
      assert.doesNotMatch(text, /#region src\/instrument/, file);
      for (const [, name] of text.matchAll(/ "\.\/([\w-]+\.js)";$/gm)) loaded.add(name);
    }
    assert.ok(loaded.has("chunk-library.js"));
  });
});
