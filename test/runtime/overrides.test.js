// A program may subclass EventLoop, or patch one, and the library then goes through the program's methods.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import * as aio from "asyncio-ts";
import { LOOPBACK, using } from "../support/net.js";

/** Each way gives a loop whose method `name` is `replacement`, which is also handed the original. */
const WAYS = {
  "a subclass"(name, replacement) {
    class Custom extends aio.EventLoop {
      [name](...args) {
        return replacement((...others) => super[name](...others), ...args);
      }
    }
    return new Custom();
  },
  "a patch"(name, replacement) {
    const loop = aio.newEventLoop();
    const original = loop[name].bind(loop);
    loop[name] = (...args) => replacement(original, ...args);
    return loop;
  },
};

const JOB = aio.threadFunction(new URL("../support/net.js", import.meta.url), "pattern");

const inlineExecutor = {
  submit() {
    const future = new aio.ConcurrentFuture();
    future.setResult("inline");
    return future;
  },
  shutdown() {},
};

async function failInCallback(loop) {
  loop.callSoon(() => assert.fail("on purpose"));
  await aio.sleep(0);
}

function failQuietly(loop) {
  loop.setExceptionHandler(() => {});
  return failInCallback(loop);
}

async function connectOnce() {
  await using(
    aio.startServer((_reader, writer) => writer.close(), LOOPBACK),
    async ({ addresses }) => {
      const { reader, writer } = await aio.openConnection(addresses[0]);
      await using(writer, () => reader.read());
    },
  );
}

async function callThroughHandle(loop) {
  const called = new aio.Event();
  aio.callSoonThreadsafe(loop.threadsafeHandle({ set: () => called.set() }), "set");
  await called.wait();
}

/** The method, what must call it, and a program that does that. */
const USES = [
  ["createTask", "createTask()", () => aio.createTask(() => {})],
  ["createTask", "gather()", () => aio.gather([() => {}])],
  ["createTask", "a task group", () => aio.taskGroup((group) => void group.createTask(() => {}))],
  ["createTask", "a server's handler", connectOnce],
  ["callExceptionHandler", "a callback that throws", failQuietly],
  ["getAddrInfo", "a connection", connectOnce],
  ["time", "timeout()", () => aio.timeout(5, () => {})],
  ["time", "callLater()", (loop) => loop.callLater(5, () => {}).cancel()],
  ["callAt", "callLater()", (loop) => loop.callLater(5, () => {}).cancel()],
  ["callLater", "wait()", () => aio.wait([aio.createTask(() => {})], { timeout: 5 })],
  ["callSoon", "callSoonThreadsafe()", callThroughHandle],
  ["isRunning", "getRunningLoop()", () => aio.getRunningLoop()],
  ["runInExecutor", "toThread()", (loop) => (loop.setDefaultExecutor(inlineExecutor), aio.toThread(JOB, 1))],
  ["setDefaultExecutor", "the first toThread()", () => aio.toThread(JOB, 1)],
];

for (const [way, makeLoop] of Object.entries(WAYS)) {
  describe(way, () => {
    function counting(name) {
      const calls = [];
      return { calls, loop: makeLoop(name, (original, ...args) => (calls.push(args), original(...args))) };
    }

    for (const [name, user, program] of USES) {
      test(`${name} is called by ${user}`, async () => {
        const { calls, loop } = counting(name);
        async function main() {
          calls.length = 0;
          await program(loop);
          assert.notEqual(calls.length, 0);
        }
        await aio.run(main, { loopFactory: () => loop });
      });
    }

    for (const name of ["createTask", "runForever", "stop", "close", "setDebug", "isClosed"]) {
      test(`${name} is called by run()`, async () => {
        const { calls, loop } = counting(name);
        await aio.run(() => {}, { loopFactory: () => loop });
        assert.notEqual(calls.length, 0);
      });
    }

    test("defaultExceptionHandler gets the reports that no handler takes", async () => {
      const reports = [];
      const loop = makeLoop("defaultExceptionHandler", (_original, context) => reports.push(context.exception.message));
      await aio.run(() => failInCallback(loop), { loopFactory: () => loop });
      assert.deepEqual(reports, ["on purpose"]);
    });

    test("getAddrInfo decides where a name leads", async () => {
      const loop = makeLoop("getAddrInfo", (original, _host, port) => original("127.0.0.1", port));
      async function main() {
        const server = await aio.startServer(() => {}, { host: "service.invalid", port: 0 });
        assert.equal(server.addresses[0].host, "127.0.0.1");
      }
      await aio.run(main, { loopFactory: () => loop });
    });

    test("the library makes its own futures, and queues its own steps, without createFuture and callSoon", async () => {
      for (const name of ["createFuture", "callSoon"]) {
        const { calls, loop } = counting(name);
        await aio.run(() => aio.gather([aio.sleep(0), aio.shield(aio.sleep(0.001))]), { loopFactory: () => loop });
        assert.deepEqual(calls, []);
      }
    });
  });
}

test("whatever gives a loop gives the program's own object", async () => {
  class Custom extends aio.EventLoop {
    // Names that a subclass is free to use.
    core = "mine";
    network = "mine";
    executors = "mine";
  }
  const loop = new Custom();
  const given = [];
  async function main() {
    loop.setExceptionHandler((each) => given.push(each));
    loop.setTaskFactory((each, work) => (given.push(each), new aio.Task(work, { loop: each })));
    await failInCallback(loop);
    await aio.createTask(() => {});
    const server = await aio.startServer(() => {}, LOOPBACK);
    const owners = [server, aio.currentTask(), loop.createFuture(), new aio.Future({ loop })];
    given.push(aio.getRunningLoop(), aio.getEventLoop(), ...owners.map((owner) => owner.getLoop()));
  }
  await aio.run(main, { loopFactory: () => loop });
  assert.deepEqual(
    given.map((each) => each === loop),
    Array(8).fill(true),
  );
});
