// Each program is run as it is, to show that it misbehaves, and then as each fix or suggestion leaves it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { start } from "../support/programs.js";
import { lint, repairsOf, ruleOf } from "./support.js";

async function outputOf(code) {
  const { stdout, stderr, code: status } = await start(process.execPath, ["--input-type=module", "-e", code]).ended;
  assert.equal(status, 0, `${stderr}\n${code}`);
  return stdout.trim();
}

function proves(name, rule, code, { flagged, repaired }) {
  test(`${rule}: ${name}`, async () => {
    const reports = lint(code);
    assert.deepEqual(reports.map(ruleOf), [rule]);
    const repairs = repairsOf(code, reports[0]);
    assert.deepEqual(
      repairs.flatMap((each) => lint(each)),
      [],
    );
    assert.deepEqual(await Promise.all([code, ...repairs].map(outputOf)), [flagged, ...repaired]);
  });
}

const simulated = (names, body) => `import { ${names} } from "asyncio-ts";
  import { simulate } from "asyncio-ts/testing";
  console.log(await simulate(async () => { ${body} }).catch((error) => error.name));`;

for (const [name, attempt] of [
  ["a clause", "try { await sleep(5); } catch {}"],
  ["a callback", "await sleep(5).catch(() => {});"],
]) {
  proves(
    `${name} defeats a timeout`,
    "no-swallowed-cancellation",
    simulated(
      "sleep, timeout",
      `return await timeout(1, async () => { ${attempt} await sleep(60); return "ran on"; });`,
    ),
    { flagged: "ran on", repaired: ["TimeoutError"] },
  );
}

for (const [name, statement, repairs] of [
  ["a statement", "jobs.put(1);", 2],
  ["void", "void jobs.put(1);", 1],
  ["forEach", "[1].forEach((job) => jobs.put(job));", 1],
  ["a listener", "new EventEmitter().on('job', () => jobs.put(1)).emit('job');", 1],
  ["Node's timer", "setTimeout(() => jobs.put(1));", 1],
  ["the loop's timer", "getRunningLoop().callLater(0, () => jobs.put(1));", 1],
  ["a done callback", "gather([]).addDoneCallback(() => jobs.put(1));", 1],
]) {
  proves(
    `${name} puts nothing in the queue`,
    "no-dropped-coroutine",
    `import { EventEmitter } from "node:events";
    import { gather, getRunningLoop, Queue, run, sleep } from "asyncio-ts";
    const jobs = new Queue();
    await run(async () => {
      ${statement}
      for (let round = 0; round < 5; round++) await sleep("5ms");
    });
    console.log(jobs.empty() ? "empty" : "queued");`,
    { flagged: "empty", repaired: Array(repairs).fill("queued") },
  );
}

test("no-dropped-coroutine: the listeners that it leaves alone do start a Coroutine", async () => {
  const code = `import { EventEmitter } from "node:events";
    import { timeout } from "asyncio-ts";
    const target = new EventTarget();
    target.addEventListener("x", () => timeout(1, () => console.log("ran")));
    target.dispatchEvent(new Event("x"));
    new EventEmitter({ captureRejections: true }).on("x", () => timeout(1, () => console.log("ran"))).emit("x");`;
  assert.deepEqual([lint(code), await outputOf(code)], [[], "ran\nran"]);
});

for (const [delay, repaired] of [
  ["5000", ["5", "5000"]],
  ["2.5 * 1000 * 2", ["5", "5000"]],
  ["delayMs", ["5"]],
]) {
  proves(
    `sleep(${delay}) takes a thousand times too long`,
    "no-millisecond-delay",
    simulated(
      "getRunningLoop, sleep",
      `const delayMs = 5e3, began = getRunningLoop().time();
      await sleep(${delay});
      return String(Math.round(getRunningLoop().time() - began));`,
    ),
    { flagged: "5000", repaired },
  );
}

// The server answers once the timeout has expired, so a wait that can be cancelled is over by then.
const outlasting = (body) => `import { once } from "node:events";
  import { createServer } from "node:http";
  import { setTimeout as delay } from "node:timers/promises";
  import { timeout } from "asyncio-ts";
  const server = createServer((_, response) => setTimeout(() => response.end(), 500)).listen(0, "127.0.0.1");
  await once(server, "listening");
  const url = "http://127.0.0.1:" + server.address().port;
  let outcome = "interrupted";
  await timeout("50ms", async () => { ${body} outcome = "outlasted"; }).catch(() => {});
  console.log(outcome);
  server.close().closeAllConnections();`;

for (const body of [
  "await fetch(url);",
  "const early = fetch(url); await early;",
  "await delay(500);",
  "await delay(500, null, { ref: true });",
]) {
  proves(`${body} outlasts a timeout`, "no-uncancellable-wait", outlasting(body), {
    flagged: "outlasted",
    repaired: ["interrupted"],
  });
}

for (const entrant of ["jobs.get()", "take()"]) {
  proves(
    `the loser ${entrant} takes the next item`,
    "prefer-race",
    simulated(
      "Queue, sleep",
      `const jobs = new Queue();
      async function take() { return await jobs.get(); }
      await Promise.race([${entrant}, sleep(1)]);
      jobs.putNowait("job");
      await sleep(1);
      return jobs.empty() ? "lost" : "kept";`,
    ),
    { flagged: "lost", repaired: ["kept"] },
  );
}
