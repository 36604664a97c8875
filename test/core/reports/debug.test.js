import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { collectGarbage, thrownBy } from "../../support/harness.js";
import { ask, echo, LOOPBACK, using } from "../../support/net.js";
import { ca, identity, script } from "../../support/programs.js";
import { block } from "../../support/work.js";

const { createTask, getRunningLoop, sleep, timeout } = aio;

const source = readFileSync(import.meta.filename, "utf8").split("\n");

async function reportsOf(work, { slow = 60, debug = true } = {}) {
  const reports = [];
  await aio.run(
    () => {
      getRunningLoop().setExceptionHandler((_loop, context) => reports.push(context));
      getRunningLoop().slowCallbackDuration = slow;
      return work(getRunningLoop());
    },
    { debug },
  );
  return reports;
}

/** The mark on the line of this file that a traceback begins with. */
function markOf(traceback) {
  const [, line] =
    /^[^\n]*debug\.test\.js:(\d+):/.exec(traceback) ?? assert.fail(`not a line of the user's: ${traceback}`);
  return /\/\* (\w+) \*\//.exec(source[line - 1])?.[1];
}

async function spinAfterForeignPromise() {
  await nodeSleep(1);
  block(250);
}

test("reports say where a failed task, future or handle was created", async () => {
  const reports = await reportsOf(async (loop) => {
    loop.callSoon(/* handle */ assert.fail);
    globalThis.kept = [createTask(/* task */ assert.fail)];
    await sleep(0);
    loop.createFuture(/* future */).setException(new Error());
  });
  assert.deepEqual(reports.map((each) => markOf(each.sourceTraceback)).sort(), ["future", "handle", "task"]);
  assert.equal(markOf(reports[0].handleTraceback), "handle");
});

test("slow callbacks and steps are reported, also after a foreign promise", async () => {
  const reports = await reportsOf(
    async (loop) => {
      loop.callSoon(/* callback */ block, 250);
      await createTask(async () => {
        await sleep(/* resumed */ 0);
        block(250);
      });
      await createTask(/* foreign */ spinAfterForeignPromise);
    },
    { slow: 0.2 },
  );
  assert.deepEqual(
    reports.map((each) => markOf(each.waitTraceback ?? each.sourceTraceback)),
    ["callback", "resumed", "foreign"],
  );
  for (const { message, duration } of reports)
    assert.ok(/blocked the loop for \d+ ms/.test(message) && duration >= 0.2);
});

test("a Coroutine that is never awaited is reported, when collected or at the end", async () => {
  const reports = await reportsOf(async () => {
    (() => void sleep(/* collected */ 1))();
    sleep(1).close();
    await collectGarbage();
    globalThis.kept = new aio.Queue().put(/* kept */ 1);
    createTask(sleep(1)).cancel();
  });
  assert.deepEqual(
    reports.map((each) => [/never awaited/.test(each.message), markOf(each.sourceTraceback)]),
    [
      [true, "collected"],
      [true, "kept"],
    ],
  );
});

test("a server, transport or child that is left open is reported", async () => {
  const reports = await reportsOf(async () => {
    const server = await aio.startServer(/* server */ echo, LOOPBACK);
    await aio.openConnection(/* transport */ server.addresses[0]);
    await aio.createSubprocessExec(/* child */ "sleep", ["60"], { stdout: aio.PIPE });
  });
  assert.deepEqual(
    reports.map((each) => [/^\w+/.exec(each.message)[0], markOf(each.sourceTraceback)]),
    [
      ["Server", "server"],
      ["Transport", "transport"],
      ["Process", "child"],
    ],
  );
});

test("a cancellation that a catch swallows is reported, unless the task says that it meant to", async () => {
  const reports = await reportsOf(async () => {
    const careless = createTask(async () => {
      try {
        await sleep(/* task */ 9);
      } catch {
        return "swallowed";
      }
    });
    const careful = createTask(() => sleep(9).catch(() => aio.currentTask().uncancel()));
    await sleep(0.03);
    for (const task of [careless, careful]) task.cancel();
    await timeout(0.001, () => sleep(/* timeout */ 9).catch(() => {}));
  });
  assert.deepEqual(
    reports.map((each) => [/swallowed/.test(each.message), markOf(each.waitTraceback)]),
    [
      [true, "task"],
      [true, "timeout"],
    ],
  );
});

test("a cancelled task that is stuck on a foreign promise is reported", async () => {
  const [report, ...rest] = await reportsOf(
    async () => {
      const task = createTask(/* stuck */ () => nodeSleep(500));
      await sleep(0);
      task.cancel();
      await aio.wait([task]);
    },
    { slow: 0.2 },
  );
  assert.match(report.message, /stuck on a foreign promise: pass currentSignal\(\)/);
  assert.deepEqual([markOf(report.sourceTraceback), rest], ["stuck", []]);
});

test("getStack and printStack show where a task waits, or threw", () =>
  reportsOf(async () => {
    async function inner() {
      await new aio.Event().wait(/* inner */);
    }
    function* steps() {
      yield* aio.wait(/* steps */ [waiting]);
    }
    const waiting = createTask(async () => await inner(), { name: "waiting" });
    const [generator, failed] = [createTask(steps), createTask(() => JSON.parse(/* threw */ "{"))];
    await sleep(0);
    assert.deepEqual(
      [waiting, generator, failed].map((task) => markOf(task.getStack({ limit: 1 }).join())),
      ["inner", "steps", "threw"],
    );
    let text = "";
    waiting.printStack({ file: { write: (chunk) => (text += chunk) } });
    assert.match(text, /^<Task "waiting" pending>\n {2}waits for Event\n {4}at inner /);
  }));

test("a correct program gets no reports, and a careless one gets none with the mode off", async () => {
  const correct = async () => {
    await using(aio.startServer(echo, { ...LOOPBACK, tls: identity("localhost") }), (server) =>
      ask({ ...server.addresses[0], tls: { ca } }, "hi"),
    );
    await using(aio.createSubprocessExec("true", [], { stdout: aio.PIPE }), (child) => child.communicate());
    await aio.mapConcurrent([1, 2], () => aio.race([sleep(0), sleep(9), sleep(9)]), { limit: 1 });
    await aio.taskGroup((group) => (group.createTask(sleep(9)), group.cancel()));
    await thrownBy(
      aio.waitFor(
        new aio.Lock().hold(() => sleep(9)),
        0,
      ),
    );
    await thrownBy(timeout(0.001, () => nodeSleep(9000, 0, { signal: aio.currentSignal() })));
    await aio.toThread(aio.threadFunction("node:os", "platform"));
  };
  assert.deepEqual(
    (await reportsOf(correct)).map((each) => `${each.message}\n${each.sourceTraceback}`),
    [],
  );
  assert.deepEqual(
    await reportsOf(async () => void [sleep(1), await aio.startServer(echo, LOOPBACK)], { debug: false }),
    [],
  );
});

test("a non-empty ASYNCIO_DEBUG turns it on", async () => {
  const output = async (value) =>
    (await script("await aio.run(() => { aio.sleep(1); })", { env: { ASYNCIO_DEBUG: value } }).ended).stderr;
  assert.match(await output("1"), /never awaited[^]*created:\n {4}at .*\[eval1\]:2/);
  assert.equal(await output(""), "");
});
