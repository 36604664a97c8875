import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { captureCallGraph, formatTaskTree } from "asyncio-ts/inspect";
import { simTest } from "../support/harness.js";
import { withStreams } from "../support/net.js";

const { createTask, Lock, sleep, taskGroup } = aio;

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
