import assert from "node:assert/strict";
import { Agent } from "node:http";
import { test } from "node:test";
import { call } from "../http/node-client.js";
import { needs, start } from "../support/programs.js";

const PRODUCT = { price: 9.99, inStock: true };
const example = (...args) => start(process.execPath, ["--import", "tsx", "examples/fastify-gateway.ts", ...args]);

/** Calls `body` with the running example, which must then end cleanly. Gives what it printed. */
async function running(deadline, body) {
  const { child, saw, ended } = example("--port", "0", "--deadline", String(deadline));
  try {
    const [, url] = await saw(/curl '(.*)'\n/);
    const get = (id, delay, options) => call(`${url}?delay=${delay}`, { headers: { "x-request-id": id }, ...options });
    const both = (id, what) =>
      Promise.all(["prices", "stock"].map((name) => saw(new RegExp(`\\[${id}\\] ${name} ${what}`))));
    await body({ url, get, both, child, saw });
  } finally {
    if (!child.killed) child.kill();
  }
  const { code, stdout, stderr } = await ended;
  assert.deepEqual([code, stderr], [0, ""]);
  return stdout;
}

test("the curl line that it prints works, and a taken port is reported once", needs("curl"), () =>
  running(600, async ({ url, both, get }) => {
    const { stdout } = await start("curl", ["-q", "--silent", "--noproxy", "*", url]).ended;
    assert.deepEqual(JSON.parse(stdout), PRODUCT);
    await both("req-1", "answered");
    assert.equal((await get("bad", "soon")).status, 400);
    const second = await example("--port", new URL(url).port).ended;
    assert.deepEqual([second.code, second.stderr.match(/Error: listen EADDRINUSE/g).length], [1, 1]);
  }),
);

test("a missed deadline is a 504, and aborts both upstream calls", () =>
  running(2, async ({ get, both }) => {
    assert.equal((await get("late", 600)).status, 504);
    await both("late", "stopped");
  }));

test("two requests are worked on at a time, and a client that leaves stops its work and frees its slot", async () => {
  const output = await running(600, async ({ get, both }) => {
    const leave = {};
    for (const id of ["first", "second"]) {
      const leaving = new AbortController();
      const aborted = assert.rejects(get(id, 600, { signal: leaving.signal }), { code: "ABORT_ERR" });
      leave[id] = () => (leaving.abort(), aborted);
      await both(id, "began");
    }
    const third = get("third", 0);
    assert.equal(await Promise.race([third, new Promise((resolve) => setTimeout(resolve, 500, "waits"))]), "waits");
    await leave.first();
    await both("first", "stopped");
    assert.deepEqual((await third).json(), PRODUCT);
    await both("third", "answered");
    await leave.second();
    await both("second", "stopped");
  });
  assert.ok(output.indexOf("[third] stock answered") < output.indexOf("[second] stock stopped"), output);
});

for (const signal of ["SIGTERM", "SIGINT"]) {
  test(`${signal} lets the requests finish, one that waits for a slot too, and refuses new ones`, () =>
    running(600, async ({ get, both, child, saw }) => {
      const agent = new Agent({ keepAlive: true });
      await get("idle", 0, { agent });
      const answers = ["first", "second"].map((id) => get(id, 1));
      await Promise.all([both("first", "began"), both("second", "began")]);
      answers.push(get("third", 0));
      await get("barrier", "invalid"); // Its answer shows that the connection before it has been accepted.
      child.kill(signal);
      await saw(/finishing the requests/);
      for (const answer of answers) assert.deepEqual((await answer).json(), PRODUCT);
      await assert.rejects(get("too late", 0), { code: "ECONNREFUSED" });
    }));
}
