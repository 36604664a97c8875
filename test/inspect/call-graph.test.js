import assert from "node:assert/strict";
import { createTask, sleep } from "asyncio-ts";
import { captureCallGraph, formatCallGraph } from "asyncio-ts/inspect";
import { simTest } from "../support/harness.js";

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
