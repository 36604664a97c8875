// Node 24 starts a socket's old timer again for each new `setTimeout`, where Node 20 makes another.
import assert from "node:assert/strict";
import { once } from "node:events";
import http2 from "node:http2";
import net from "node:net";
import { delay, interceptTest } from "../../support/intercept.js";
import { block } from "../../support/work.js";

const CONNECTIONS = {
  async "a socket"() {
    net.createServer().listen(80);
    const socket = net.connect(80);
    await once(socket, "connect");
    return socket;
  },
  async "an HTTP/2 session"() {
    http2.createServer().listen(80);
    const session = http2.connect("http://localhost");
    await once(session, "localSettings");
    return session;
  },
};

/** Each gives the milliseconds at which `idle` is to time out. */
const SCRIPTS = {
  async "a shorter timeout replaces the first"(idle) {
    idle.setTimeout(50_000).setTimeout(20_000);
    return [20_000];
  },
  async "a longer timeout replaces the first"(idle) {
    idle.setTimeout(20_000).setTimeout(50_000);
    return [50_000];
  },
  async "a timeout is set after one was called off"(idle) {
    idle.setTimeout(20_000).setTimeout(0);
    await delay(30_000);
    idle.setTimeout(10_000);
    return [40_000];
  },
  async "a timeout is set after one has fired"(idle) {
    idle.setTimeout(10_000);
    await delay(15_000);
    idle.setTimeout(20_000);
    return [10_000, 35_000];
  },
  async "a listener sets the next timeout"(idle) {
    idle.setTimeout(10_000, () => idle.setTimeout(20_000));
    return [10_000, 30_000];
  },
  async "real time does not fire the second timeout"(idle) {
    idle.setTimeout(50_000).setTimeout(5);
    block(20);
    return [5];
  },
};

for (const [kind, connect] of Object.entries(CONNECTIONS)) {
  for (const [name, play] of Object.entries(SCRIPTS)) {
    interceptTest(`${kind}: ${name}`, async () => {
      const idle = await connect();
      await delay(1000);
      const start = performance.now();
      const times = [];
      idle.on("timeout", () => times.push(Math.round(performance.now() - start)));
      const expected = await play(idle);
      await delay(100_000);
      idle.destroy();
      assert.deepEqual(times, expected);
    });
  }
}
