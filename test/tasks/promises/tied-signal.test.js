// The signal that cancellable() gives a call goes on standing for the scope after that call has resolved.
import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { cancelAfter } from "../../support/cancellation.js";
import { collectGarbage, loopTest, simTest } from "../../support/harness.js";

const { cancellable, createTask, sleep, timeout, TimeoutError } = aio;

/** As an SDK's stream: it listens to the signal, but does not refer to it. */
function openStream(signal) {
  const stream = { closed: false };
  stream.next = new Promise((_, reject) =>
    signal.addEventListener("abort", ({ target }) => ((stream.closed = true), reject(target.reason))),
  );
  stream.next.catch(() => {});
  return stream;
}

simTest("it aborts with the scope, or with the scope around one that has ended", async () => {
  const streams = [];
  const open = async () => void streams.push(await cancellable(openStream));
  const body = async () => {
    await open();
    await timeout(60, open);
    await aio.uncancellable(() => timeout(60, open));
    await createTask(open);
    await timeout(0.5, () => sleep(60)).catch(() => {});
    assert.ok(streams.every(({ closed }) => !closed));
    await sleep(60);
  };
  await assert.rejects(timeout(1, body), TimeoutError);
  assert.deepEqual(
    streams.map(({ closed }) => closed),
    [true, true, false, false],
  );
});

simTest("a read of the stream is stopped, and cleanup may then wait", async () => {
  const work = async () => {
    const stream = await cancellable(openStream);
    try {
      await stream.next;
    } finally {
      await sleep(1);
    }
  };
  assert.deepEqual(await cancelAfter(1, work), ["cancelled", 2]);
});

loopTest("a long-lived task lets go of old signals, but not of one whose stream is in use", async () => {
  const CALLS = 3000;
  const [signals, calledAll] = [[], new aio.Event()];
  let stream;
  const task = createTask(async () => {
    stream = await cancellable(openStream);
    const call = (signal) => (signals.push(new WeakRef(signal)), signal.addEventListener("abort", () => {}));
    for (let count = 0; count < CALLS; count++) await cancellable(call);
    calledAll.set();
    await sleep(Infinity);
  });
  await calledAll.wait();
  await collectGarbage();
  assert.ok(signals.filter((signal) => signal.deref()).length <= 256);
  task.cancel();
  await aio.wait([task]);
  assert.equal(stream.closed, true);
});
