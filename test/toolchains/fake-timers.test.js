import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { attempt, project, slow, succeed, tool } from "../support/package.js";
import { script } from "../support/programs.js";

const LOAD = 'const aio = await import("asyncio-ts"), { simulate } = await import("asyncio-ts/testing");';

// A cancellation, a socket and a simulation each call back in several ways.
const EXERCISE = `async function exercise() {
  const timedOut = await aio.timeout("5ms", async () => await aio.sleep(60)).catch((error) => error.name);
  const echoed = await aio.run(async () => {
    const server = await aio.startServer((_, writer) => void (writer.write("hello"), writer.close()), { host: "127.0.0.1", port: 0 });
    const { reader, writer } = await aio.openConnection(server.addresses[0]);
    return reader.read().finally(() => writer.close());
  });
  return [timedOut, echoed, await simulate(aio.sleep("1h", "simulated"))].join();
}`;
const EXERCISED = "TimeoutError,hello,simulated";

describe("sinon's fake timers", () => {
  let folder;
  before(async () => (folder = await project(undefined, "sinon@22.1.0")));
  const FAKE = 'const clock = (await import("sinon")).default.useFakeTimers();';
  const node = (code) => succeed(folder, process.execPath, "--input-type=module", "-e", code);
  // Node's own sockets need a real nextTick, so under a fake one only the fast driver has any.
  const exercise = process.platform === "linux" ? EXERCISE : EXERCISE.replace(/aio\.run\([^]*\n {2}\}\)/, '"hello"');

  for (const [order, setUp] of Object.entries({ after: LOAD + FAKE, before: FAKE + LOAD })) {
    test(`put in ${order} the library loads, stop the loop neither then nor once they are removed`, async () => {
      const code = `${setUp} ${exercise} const under = await exercise(); clock.restore(); console.log(under, await exercise());`;
      assert.equal(await node(code), `${EXERCISED} ${EXERCISED}`);
    });
  }

  test("do not move sleep", async () => {
    const code = `${LOAD} ${FAKE} const task = aio.createTask(aio.sleep("1h")); await aio.sleep(0);
      await clock.tickAsync("02:00:00"); await aio.sleep("5ms"); clock.restore(); console.log(task.done()); task.cancel();`;
    assert.equal(await node(code), "false");
  });
});

test("node:test's mock timers do not stop the loop", async () => {
  const code = `import { simulate } from "asyncio-ts/testing"; import { mock } from "node:test";
    mock.timers.enable(); ${EXERCISE} console.log(await exercise());`;
  assert.equal((await script(code).ended).stdout, `${EXERCISED}\n`);
});

test("vitest runs the packed library, under its fake timers and its spies", slow, async () => {
  const folder = await project("vitest", "vitest@4.1.12");
  const { code, stdout, stderr } = await attempt(folder, tool(folder, "vitest"), ["run", "--pool=threads", "--testTimeout=60000"]);
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /Tests +8 passed/);
});
