import assert from "node:assert/strict";
import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { captureCallGraph, formatCallGraph, formatTaskTree, recordTrace } from "asyncio-ts/inspect";
import { simTest } from "../support/harness.js";
import { withStreams } from "../support/net.js";
import { scratchFolder, script, start } from "../support/programs.js";

const { createTask, Lock, sleep, taskGroup } = aio;
const cli = (...args) => start(process.execPath, ["dist/cli.js", ...args]);

simTest("the task tree says who waits for what, and marks cycles", () =>
  taskGroup(async (group) => {
    const [a, b] = [new Lock(), new Lock()];
    const both = (first, second) => first.hold(async () => (await sleep(1), await second.acquire()));
    group.createTask(both(a, b), { name: "worker-1" });
    group.createTask(both(b, a), { name: "worker-2" });
    group.createTask(
      () =>
        aio.gather([
          createTask(sleep(5.2), { name: "esc\x1b[2J\n" }),
          createTask(new aio.Queue().get(), { name: "consumer" }),
        ]),
      { name: "joiner" },
    );
    await sleep(2);
    assert.deepEqual(formatTaskTree().split("\n"), [
      "main (2 s) is running",
      "worker-1 (2 s) waits for Lock held by worker-2 [cycle]",
      "worker-2 (2 s) waits for Lock held by worker-1 [cycle]",
      "joiner (2 s) waits for gather, 2 of 2 running",
      "├─ esc\\u001b[2J\\u000a (2 s) waits for sleep, 3.2 s left",
      "└─ consumer (2 s) waits for an item from an empty Queue",
    ]);
    group.cancel();
  }),
);

simTest("reads, foreign promises and tasks that await each other are told apart", () =>
  withStreams(async ({ reader, writer }) => {
    let release;
    const first = createTask(() => aio.shield(second), { name: "first" });
    const second = createTask(() => aio.shield(first), { name: "second" });
    const others = [createTask(reader.readLine()), createTask(() => new Promise((resolve) => (release = resolve)))];
    await sleep(1);
    const tree = formatTaskTree();
    assert.match(
      tree,
      new RegExp(
        `waits for read from 127.0.0.1:${writer.getExtraInfo("peername").port}\n.*waits for a foreign promise\n`,
      ),
    );
    assert.match(tree, /first .* "second", shielded \[cycle\]\n└─ second .* \[cycle\]$/);
    for (const task of [first, second, ...others]) task.cancel();
    release();
  }),
);

simTest("a chain of 20,000 tasks overflows no stack", async () => {
  const gate = new aio.Future();
  let last = gate;
  for (let i = 0; i < 20_000; i++)
    last = createTask(
      (
        (inner) => () =>
          inner
      )(last),
    );
  await sleep(0);
  assert.equal(formatTaskTree().split("\n").length, 20_001);
  gate.setResult();
  await last;
});

simTest("a gather that many tasks share is looked into once", async () => {
  let looks = 0;
  class Counted extends aio.Future {
    done() {
      looks++;
      return super.done();
    }
  }
  const gate = new aio.Future();
  const parts = Array.from({ length: 300 }, () => new Counted());
  const worker = createTask(() => gate, { name: "worker" });
  const shared = aio.gather([aio.gather(parts), worker]);
  const waiters = parts.map((_, i) => createTask(() => aio.shield(shared), { name: `waiter-${i}` }));
  await sleep(1);
  looks = 0;
  const lines = formatTaskTree().split("\n");
  const { awaitedBy } = captureCallGraph(worker);
  assert.ok(looks <= 10 * parts.length, `${looks} looks at ${parts.length} futures`);
  assert.deepEqual(
    lines.slice(1, 4).map((line) => line.split(" (")[0]),
    ["waiter-0", "└─ worker", "waiter-1"],
  );
  assert.equal(lines.length, 302);
  assert.deepEqual(
    awaitedBy.map(({ task }) => task.getName()),
    waiters.map((task) => task.getName()),
  );
  for (const future of [gate, ...parts]) future.setResult();
  await aio.gather(waiters);
});

simTest("a cycle through a shared gather marks only the tasks on it", async () => {
  const inside = createTask(() => aio.shield(shared), { name: "inside" });
  const outside = createTask(() => aio.shield(shared), { name: "outside" });
  const shared = aio.gather([inside], { returnExceptions: true });
  await sleep(1);
  assert.match(formatTaskTree(), /\noutside .*shielded\n└─ inside .*shielded \[cycle\]$/);
  inside.cancel();
  await outside;
});

simTest("the call graph leads from a task to those that wait for it", async () => {
  const leaf = createTask(
    async function lookAround() {
      await sleep(1);
      return [captureCallGraph(), formatCallGraph()];
    },
    { name: "leaf" },
  );
  const [graph, text] = await createTask(() => leaf, { name: "middle" });
  assert.deepEqual([graph.task === leaf, graph.awaitedBy[0].awaitedBy[0].task.getName()], [true, "main"]);
  assert.match(
    text,
    /^leaf is running\n {4}at lookAround .*\n {2}awaited by middle, which waits for Task "leaf"\n {4}awaited by main/,
  );
});

simTest("a trace has a track for each task, its steps, and an arrow for each wake-up", async () => {
  const path = join(scratchFolder(), "trace.json");
  const trace = recordTrace(path);
  const queue = new aio.Queue();
  await aio.gather([
    createTask(queue.get(), { name: 'get "it"' }),
    createTask(async () => (await sleep(1), queue.putNowait(1)), { name: "put" }),
  ]);
  trace.stop();
  trace.stop();
  const { traceEvents } = JSON.parse(readFileSync(path, "utf8"));
  const track = (name) => traceEvents.find((event) => event.ph === "M" && event.args.name === name).tid;
  const steps = traceEvents.filter((event) => event.ph === "X" && event.tid === track('get "it"'));
  assert.deepEqual(
    steps.map(({ args, dur }) => [args.waitedFor, args.loopTime, dur >= 0]),
    [
      [undefined, 0, true],
      ["an item from an empty Queue", 1, true],
    ],
  );
  const arrival = traceEvents.find((event) => event.ph === "f" && event.ts === steps[1].ts);
  assert.equal(traceEvents.find((event) => event.ph === "s" && event.id === arrival.id).tid, track("put"));
});

const SERVICE = `await aio.run(() => aio.taskGroup((group) => {
  group.createTask(aio.sleep(600), { name: "napper\\x1b]0;title\\x07" });
  setTimeout(() => console.log("ready"), 100);
}))`;

test("ps, pstree and top show a process that opted in, over a socket of its user's alone", async () => {
  const service = script(SERVICE, { env: { ASYNCIO_INSPECT: "1" } });
  await service.saw(/ready/);
  const pid = String(service.child.pid);
  const path = `/tmp/asyncio-ts-${process.geteuid()}/${pid}.sock`;
  await aio.timeout(20, async () => {
    while (!existsSync(path)) await sleep(0.01);
  });
  assert.deepEqual([statSync(path).mode & 0o777, statSync(dirname(path)).mode & 0o777], [0o600, 0o700]);
  assert.match(
    (await cli("pstree", pid).ended).stdout,
    /^main \(.*\) waits for its task group, 1 running\n└─ napper\\u001b\]0;title\\u0007 \(.*\) waits for sleep, \d+ s left\n$/,
  );
  assert.match((await cli("ps", pid).ended).stdout, /^TASK +AGE +STATE\nmain .*\nnapper\\u001b/);
  const top = cli("top", pid);
  await top.saw(/2 tasks[^]*2 tasks/);
  service.child.kill();
  await service.ended;
  assert.deepEqual([(await top.ended).code, existsSync(path)], [0, false]);
});

test("ps shows where each task waits, without debug mode", async () => {
  const program = `import { allowInspection } from "asyncio-ts/inspect";
    async function leftOver() { await aio.sleep(600); }
    async function nap() { await aio.timeout(600, aio.sleep(600)); }
    function* doze() { yield* aio.sleep(600); }
    aio.createTask(async () => { const napping = nap(); await aio.sleep(0); void leftOver(); await napping; });
    aio.createTask(doze);
    await aio.sleep(0.01);
    const { path } = allowInspection();
    while (!process.getBuiltinModule("node:fs").existsSync(path)) await aio.sleep(0.01);
    console.log("ready");`;
  const service = script(program);
  await service.saw(/ready/);
  for (const command of ["ps", "pstree"]) {
    const { stdout } = await cli(command, String(service.child.pid)).ended;
    assert.match(stdout, /Task-1 .* at nap \(.*:4:\d+\)\nTask-2 .* at doze \(.*:5:\d+\)\n$/);
  }
  service.child.kill();
  await service.ended;
});

test("the command reads the list of rows that version 0.1 sends", async () => {
  const service = script(`
    import { createServer } from "node:net";
    import { allowInspection } from "asyncio-ts/inspect";
    const inspection = allowInspection();
    inspection.close();
    const row = (name, awaits) => ({ name, age: 1, state: "waits", awaits, blockedBy: [] });
    const server = createServer((client) => (client.end(JSON.stringify([row("a", [1]), row("b", [])])), server.close()));
    server.listen(inspection.path, () => console.log("ready"));`);
  await service.saw(/ready/);
  assert.equal((await cli("pstree", String(service.child.pid)).ended).stdout, "a (1 s) waits\n└─ b (1 s) waits\n");
  await service.ended;
});

test("allowInspection does not keep a process alive", async () => {
  const { stdout, code } = await script(
    'import { allowInspection } from "asyncio-ts/inspect"; console.log(allowInspection().path)',
  ).ended;
  assert.deepEqual([code, existsSync(stdout.trim())], [0, false]);
});

test("the command says what is wrong, and how to opt in", async () => {
  const closed = await cli("ps", String(process.pid)).ended;
  assert.deepEqual([closed.code, /ASYNCIO_INSPECT=1/.test(closed.stderr)], [1, true]);
  assert.match((await cli("ps", "999999999").ended).stderr, /there is no process/);
  for (const args of [[], ["ps"], ["ps", "../x"], ["kill", "1"]]) assert.equal((await cli(...args).ended).code, 2);
  assert.match((await cli("--help").ended).stdout, /pstree PID/);
});
