import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { hasEpoll } from "../../support/harness.js";
import { script } from "../../support/programs.js";

const needsEpoll = { skip: !hasEpoll && "needs Linux and koffi" };

describe("the trial of Node's Pipe", needsEpoll, () => {
  const withPipe = (change, code) =>
    script(
      `const streams = Object.getPrototypeOf(process.stdout._handle.constructor.prototype);
      ${change};
      const watchedByte = () => aio.run(async () => {
        const [near, far] = aio.Socket.pair();
        const loop = aio.getRunningLoop();
        loop.callLater(0.02, () => loop.createTask(loop.sockSendAll(far, Buffer.from("x"))));
        return String(await loop.sockRecv(near, 1));
      });
      ${code}`,
      { env: { ASYNCIO_DRIVER: "" } },
    ).ended;
  const afterwards = `console.log(await watchedByte(), aio.newEventLoop().driverName);
    try { aio.newEventLoop({ driver: "epoll" }); } catch (error) { console.log(error.name); }`;
  const changes = {
    "if a method has gone": "streams.useUserBuffer = undefined",
    "if it reads the input": "streams.useUserBuffer = () => {}",
    "if it stays silent": "streams.readStart = () => 0",
  };
  for (const [name, change] of Object.entries(changes)) {
    test(`${name}, loops take the portable driver and descriptors are still watched`, async () => {
      const { stdout, stderr } = await withPipe(change, afterwards);
      assert.deepEqual([stdout, stderr], ["x node\nNotImplementedError\n", ""]);
    });
  }

  test("this Node passes the trial", async () => {
    const { stdout } = await withPipe("", afterwards);
    assert.match(stdout, /^x (uring|epoll)\n$/);
  });
});
