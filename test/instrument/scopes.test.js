// Which scope a package's call belongs to, and what that scope makes of it. fetch stands for every package here.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";
import * as aio from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { began, get, taskNamed, underServeHttp } from "../http/serving.js";
import { deferred } from "../support/cancellation.js";
import { thrownBy, until } from "../support/harness.js";

const { createTask, currentTask, run, sleep, taskGroup, timeout, TimeoutError, uncancellable } = aio;

const seen = [];
const upstream = createServer((request, response) => {
  seen.push(request.url);
  if (!request.url.startsWith("/never")) response.end("ok");
}).listen(0, "127.0.0.1");
await once(upstream, "listening");
const instrumented = instrument();
after(() => (instrumented.dispose(), upstream.close().closeAllConnections()));

const call = async (path) => await (await fetch(`http://127.0.0.1:${upstream.address().port}${path}`)).text();
const outcomeOf = (path) => call(path).catch((error) => error.name);
const scenario = (name, body) => test(name, () => ((seen.length = 0), run(body)));

/** Runs `body` under a deadline that falls when the upstream has seen a request. */
async function expiring(body, options) {
  const work = (control) => (upstream.once("request", () => control.reschedule(0)), body());
  return await thrownBy(timeout(null, work, options));
}

scenario("whatever error a package makes of a stopped call, its scope ends as cancelled", async () => {
  const made = new Error("Request was aborted.");
  const losesTheCause = () => call("/never").catch(() => Promise.reject(made));
  for (const body of [losesTheCause, () => taskGroup((group) => void group.createTask(losesTheCause))]) {
    assert.ok((await expiring(body)) instanceof TimeoutError);
  }
  assert.equal((await expiring(losesTheCause)).cause.cause, made);
  assert.ok((await expiring(() => call("/never").catch(() => {}))) instanceof TimeoutError);
});

scenario("but a bug in its cleanup is not hidden", async () => {
  assert.ok((await expiring(() => call("/never").finally(() => null.release()))) instanceof TypeError);
});

scenario("a task that takes its cancellation back has its calls left alone, repeats too", async () => {
  const task = createTask(async () => {
    currentTask().cancel();
    const outcomes = [await outcomeOf("/a"), await outcomeOf("/a"), await uncancellable(() => outcomeOf("/a"))];
    currentTask().uncancel();
    return [...outcomes, await outcomeOf("/a")];
  });
  assert.deepEqual(
    [await task, seen],
    [
      ["AbortError", "AbortError", "ok", "ok"],
      ["/a", "/a"],
    ],
  );
});

scenario("a call that outlives its timeout belongs to the scope around that", async () => {
  let outcome;
  const task = createTask(async () => {
    await timeout(60, () => void (outcome = outcomeOf("/never")));
    await sleep(Infinity);
  });
  await until(() => seen.length > 0);
  task.cancel();
  assert.equal(await outcome, "AbortError");
  await aio.wait([task]);
});

scenario("the grace of a deadline reaches the cleanup of the tasks that it cancelled", async () => {
  const outcomes = [];
  async function child() {
    outcomes.push(await outcomeOf("/never"), await outcomeOf("/cleanup"));
    outcomes.push(await outcomeOf("/never-either"), await outcomeOf("/too-late"));
  }
  assert.ok((await expiring(() => aio.gather([child]), { grace: 1 })) instanceof TimeoutError);
  assert.deepEqual(outcomes, ["AbortError", "ok", "AbortError", "AbortError"]);
  assert.deepEqual(seen, ["/never", "/cleanup", "/never-either"]);
});

for (const [name, before, expected] of [
  ["a side wait has taken its cancellation", (gate) => (sleep(Infinity).catch(() => {}), gate), "AbortError"],
  ["it has been cancelled itself", (gate) => sleep(Infinity).catch(() => gate), "ok"],
]) {
  scenario(`a request's next call gives ${expected} after ${name}`, async () => {
    const [gate, outcome] = [deferred(), deferred()];
    const handler = async (_request, response) => {
      await before(gate.promise);
      outcome.resolve(await outcomeOf("/next"));
      response.end();
    };
    await underServeHttp(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
      const client = dial(get("/"));
      await began("GET /");
      const task = taskNamed("GET /");
      client.socket.destroy();
      await aio.wait([task]);
      gate.resolve();
      assert.equal(await outcome.promise, expected);
    });
  });
}
