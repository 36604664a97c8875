import assert from "node:assert/strict";
import { CancelledError, createTask, Future, gather, sleep } from "asyncio-ts";
import { simTest } from "../support/harness.js";
import { failAfter } from "../support/work.js";

simTest("gather gives results in order, for any mix", async () => {
  const twice = sleep(1, "same");
  assert.deepEqual(await gather([sleep(2, 1), Promise.resolve(2), () => 3, twice, twice]), [1, 2, 3, "same", "same"]);
  assert.deepEqual(await gather([]), []);
  assert.deepEqual((await gather([failAfter(1, "x"), sleep(2, "y")], { returnExceptions: true })).map(String), [
    "Error: x",
    "y",
  ]);
  assert.throws(() => gather(sleep(1), sleep(1)), /one list/);
  assert.throws(() => gather([() => assert.fail(), 5]), TypeError);
});

simTest("gather throws the first error and lets the rest run; cancelling it cancels them", async ({ loop }) => {
  const survivor = createTask(sleep(5));
  await assert.rejects(gather([failAfter(1, "x"), survivor]), /x/);
  assert.equal(survivor.done(), false);
  const gathering = gather([survivor, sleep(9)], { returnExceptions: true });
  gathering.cancel("stop");
  await assert.rejects(gathering, { name: "CancelledError", message: "stop" });
  assert.deepEqual([survivor.cancelled(), loop.time()], [true, 1]);
});

simTest("a cancelled child fails gather without cancelling it or its siblings", async () => {
  const [doomed, sibling] = [createTask(sleep(9)), createTask(sleep(2, "fine"))];
  const [strict, lenient] = [gather([doomed, sibling]), gather([doomed, sibling], { returnExceptions: true })];
  doomed.cancel();
  await assert.rejects(strict, CancelledError);
  assert.deepEqual([strict.cancelled(), (await lenient).map(String)], [false, ["CancelledError", "fine"]]);
});

simTest("a cancellation is not lost between gather's last child and its own end", async () => {
  const child = new Future();
  const task = createTask(() => gather([child]));
  await sleep(0);
  child.setResult(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
});
