import assert from "node:assert/strict";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { hasEpoll } from "../support/harness.js";
import { script } from "../support/programs.js";

test("a driver can be forced by option or environment, and a wrong name is an error", async () => {
  const name = (env) => script("console.log(await aio.run(() => aio.getRunningLoop().driverName))", { env }).ended;
  assert.equal((await name({ ASYNCIO_DRIVER: "node" })).stdout, "node\n");
  if (hasEpoll) {
    assert.equal((await name({ ASYNCIO_DRIVER: "epoll" })).stdout, "epoll\n");
    assert.match((await name({ ASYNCIO_DRIVER: "" })).stdout, /^(uring|epoll)\n/);
  }
  assert.match((await name({ ASYNCIO_DRIVER: "kqueue" })).stderr, /ASYNCIO_DRIVER must be "node", "epoll", "uring"/);
  await assert.rejects(
    aio.run(() => {}, { driver: "kqueue" }),
    RangeError,
  );
});

test(
  "where io_uring is refused, as by Docker's default profile, plain system calls serve",
  { skip: !hasEpoll },
  async () => {
    // The child gives itself a seccomp filter: system call 425 fails with EPERM, and the rest are allowed.
    const { stdout, stderr } = await script(
      `
    import koffi from "koffi";
    import { ask, echo, LOOPBACK } from "./test/support/net.js";
    const prctl = koffi.load(null).func("int prctl(int, long, void *, long, long)");
    const filter = new Uint32Array(new ArrayBuffer(32));
    filter.set([0x20, 0, 0x01000015, 425, 6, 0x50001, 6, 0x7fff0000]);
    prctl(38, 1, null, 0, 0);
    prctl(22, 2, new BigUint64Array([4n, koffi.address(filter.buffer)]), 0, 0);
    await aio.run(async () => console.log(aio.getRunningLoop().driverName, await ask((await aio.startServer(echo, LOOPBACK)).addresses[0], "hi")));
    await aio.run(() => {}, { driver: "uring" }).catch((error) => console.log(error.name, error.message));`,
      { env: { ASYNCIO_DRIVER: "" } },
    ).ended;
    assert.match(
      stdout,
      /^epoll hi\nNotImplementedError io_uring is refused here .*EPERM.*use the epoll driver/,
      stderr,
    );
  },
);

test("ASYNCIO_DRIVER=off forces no driver", async () => {
  const chosen = (value) =>
    script("console.log(aio.getEventLoop().driverName)", { env: { ASYNCIO_DRIVER: value } }).ended;
  assert.deepEqual(await chosen("off"), await chosen(""));
});
