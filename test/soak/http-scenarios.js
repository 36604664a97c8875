// serveHttp under crowds, slow peers and shutdown.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { buffer, text } from "node:stream/consumers";
import { createTask, gather, serveHttp, sleep, wait } from "asyncio-ts";
import { LOOPBACK, pattern } from "../support/net.js";
import { start } from "../support/programs.js";

const BLOCK = pattern(65_536);
const times = (count, make) => Array.from({ length: Math.ceil(count) }, (_, index) => make(index));

/** Calls `body` with the server's port and the task that serves it. */
async function serving(server, body) {
  const task = createTask(serveHttp(server, { ...LOOPBACK, backlog: 4096, grace: 60 }));
  await once(server, "listening");
  try {
    return await body(server.address().port, task);
  } finally {
    task.cancel();
    await wait([task]);
    assert.ok(task.cancelled());
  }
}

async function clients(...args) {
  const program = join(import.meta.dirname, "http-clients.js");
  const { code, stdout, stderr } = await start(process.execPath, [program, ...args.map(String)]).ended;
  assert.equal(code, 0, stderr);
  return stdout;
}

async function memory() {
  for (let i = 0; i < 2; i++) (globalThis.gc(), await sleep(0.02));
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function crowd(scale) {
  const count = Math.round(10_000 * scale);
  const before = await memory();
  let [accepted, open, requests, full] = [0, 0, 0];
  const server = createServer({ keepAliveTimeout: 120_000 }, async (request, response) => {
    if (++requests === 3 * count) full = { open, memory: await memory() };
    else if (requests % 2) await sleep(0.001);
    response.end(request.url);
  });
  server.on("connection", (socket) => (accepted++, open++, socket.on("close", () => open--)));
  await serving(server, (port) => clients("crowd", port, count));
  assert.deepEqual([accepted, full.open, requests, open], [count, count, 3 * count, 0]);
  return `${count} keep-alive connections at once, of ${Math.round((full.memory - before) / count)} bytes each`;
}

/** Two in three send a request a few bytes at a time. The rest stop for good, in the head or in the body. */
async function slowSenders(scale) {
  const count = Math.ceil(1500 * scale);
  const server = createServer({ connectionsCheckingInterval: 20 }, (request, response) =>
    text(request).then(
      (body) => response.end(`got ${body}`),
      () => {},
    ),
  );
  await serving(server, async (port) => {
    async function trickle(id) {
      const body = String(id).padStart(40, "-");
      const request = `POST / HTTP/1.1\r\nHost: soak\r\nConnection: close\r\nContent-Length: 40\r\n\r\n${body}`;
      const stalls = id % 3 === 0;
      const socket = connect({ ...LOOPBACK, port, noDelay: true });
      const answer = text(socket);
      const sent = stalls ? request.slice(0, 1 + (id % (request.length - 1))) : request;
      for (let at = 0; at < sent.length; await sleep(0.005)) socket.write(sent.slice(at, (at += 1 + (id % 4))));
      if (stalls) return { answer };
      assert.ok((await answer).endsWith(`got ${body}`));
    }
    const stalled = (await gather(times(count, (id) => () => trickle(id)))).filter(Boolean);
    await sleep(0.05);
    Object.assign(server, { headersTimeout: 50, requestTimeout: 100 });
    for (const { answer } of stalled) assert.match(await answer, /^HTTP\/1.1 408 /);
  });
  return `${count} slow senders, each answered or timed out`;
}

/** Endless downloads that nobody reads, and endless uploads that no handler reads. Then the downloads move again. */
async function slowReaders(scale) {
  const count = Math.ceil(100 * scale);
  let [written, stop] = [0, false];
  const server = createServer((request, response) => {
    if (request.method === "PUT") return;
    // A copy each time, so that whatever is held shows as memory.
    const pour = () => {
      while (!stop) if (((written += BLOCK.length), !response.write(Buffer.from(BLOCK)))) return;
      response.end();
    };
    response.on("drain", pour);
    pour();
  });
  return serving(server, async (port) => {
    const before = await memory();
    const dial = (request) =>
      connect({ ...LOOPBACK, port }).on("connect", function () {
        this.write(request);
      });
    const readers = times(count, () => dial("GET / HTTP/1.0\r\n\r\n"));
    const senders = times(count, () => dial("PUT / HTTP/1.1\r\nHost: soak\r\nContent-Length: 999999999999\r\n\r\n"));
    for (const socket of senders) {
      const pour = () => {
        while (socket.write(BLOCK));
      };
      socket.on("connect", pour).on("drain", pour);
    }
    const sipped = readers.map(() => []);
    await sleep(0.3 + 2 * scale);
    const held = ((await memory()) - before) / (2 * count);
    assert.ok(held < 1 << 20, `${held} bytes were held for each connection`);
    for (let round = 0; round < 20; round++, await sleep(0.005))
      readers.forEach((socket, i) => sipped[i].push(socket.read(1000) ?? Buffer.alloc(0)));
    stop = true;
    let received = 0;
    for (const [i, socket] of readers.entries()) {
      const whole = Buffer.concat([...sipped[i], await buffer(socket)]);
      const body = whole.subarray(whole.indexOf("\r\n\r\n") + 4);
      assert.ok(body.equals(Buffer.alloc(body.length, BLOCK)));
      received += body.length;
    }
    assert.equal(received, written);
    server.closeAllConnections();
    await Promise.all(senders.map((socket) => once(socket.destroy(), "close")));
    return `${2 * count} stalled transfers held ${Math.round(held / 1024)} KiB each, and ${Math.round(received / 1e6)} MB then came whole`;
  });
}

async function shutdowns(scale) {
  const rounds = Math.ceil(30 * scale);
  const missed = { "keep-alive": 0, pipelined: 0, "new connection": 0 };
  let answered = 0;
  for (let round = 0; round < rounds; round++) {
    const reached = new Set();
    const server = createServer(async (request, response) => {
      const id = Number(request.url.slice(1));
      reached.add(id);
      if (id % 3 === 0) await sleep((id % 20) / 1000);
      response.end(String(id).padEnd(id % 50 === 0 ? 300_000 : 0));
    });
    await serving(server, async (port, task) => {
      const output = clients("load", port, 60);
      while (reached.size < 1000 + 37 * round) await sleep(0.001);
      const cancelledAt = Number(process.hrtime.bigint());
      task.cancel();
      const unanswered = JSON.parse(await output);
      assert.deepEqual(
        unanswered.filter(({ id }) => reached.has(id)),
        [],
        "requests reached the application and were lost",
      );
      for (const { habit, sentAt } of unanswered) if (sentAt < cancelledAt) missed[habit]++;
    });
    answered += reached.size;
  }
  const counts = Object.entries(missed).map(([habit, count]) => `${count} ${habit}`);
  return `${rounds} shutdowns answered all ${answered} requests begun; sent in time but never begun: ${counts.join(", ")}`;
}

export const scenarios = {
  "http-crowd": { play: crowd },
  "http-slow-senders": { play: slowSenders },
  "http-slow-readers": { play: slowReaders },
  "http-shutdowns": { play: shutdowns },
};
