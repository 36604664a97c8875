import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import * as aio from "asyncio-ts";
import { ask, echo, LOOPBACK, pattern, using } from "../support/net.js";

const { createSubprocessExec, createTask, gather, mapConcurrent, openConnection, sleep, startServer } = aio;

let state = 1;
const randomBelow = (limit) => ((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) >>> 8) % limit;

async function tolerantEcho(reader, writer) {
  try {
    await echo(reader, writer);
  } catch (error) {
    if (!/^(ECONNRESET|EPIPE|ENOTCONN)$/.test(error.code)) throw error;
    writer.close();
  }
}

async function crowd(scale) {
  const count = Math.round(10_000 * scale);
  let [open, most] = [0, 0];
  const counted = (reader, writer) => ((most = Math.max(most, ++open)), echo(reader, writer).finally(() => open--));
  await using(startServer(counted, LOOPBACK), async ({ addresses }) => {
    const args = [join(import.meta.dirname, "crowd.js"), String(addresses[0].port), String(count)];
    assert.equal(await using(createSubprocessExec(process.execPath, args), (clients) => clients.wait()), 0);
  });
  assert.equal(most, count);
  return `${most} connections at once`;
}

/** Peers written on node:net. Their coming and going reuses descriptor numbers all the time. */
const peers = {
  async resets(socket, data) {
    socket.write(data);
    await sleep(randomBelow(3) / 1000);
    socket.resetAndDestroy();
  },
  async stalls(socket, data) {
    for (let i = 0; i < 20; i++) socket.write(data);
    await sleep(0.02);
    socket.destroy();
  },
  async halfCloses(socket, data) {
    assert.ok((await buffer(socket.end(data))).equals(data));
  },
  async trickles(socket, data) {
    const echoed = buffer(socket);
    for (const byte of data.subarray(0, 30)) (socket.write(Buffer.of(byte)), await sleep(0.001));
    socket.end();
    assert.ok((await echoed).equals(data.subarray(0, 30)));
  },
};

async function rudePeers(scale) {
  const count = Math.round(8000 * scale);
  await using(startServer(tolerantEcho, LOOPBACK), (server) => {
    async function visit(id) {
      const socket = connect({ ...server.addresses[0], noDelay: true }).on("error", () => {});
      const closed = new Promise((resolve) => socket.on("close", resolve));
      await once(socket, "connect");
      await Object.values(peers)[randomBelow(4)](socket, pattern(1 + randomBelow(100_000), id));
      await closed;
    }
    return mapConcurrent(Array(count).keys(), visit, { limit: 100 });
  });
  return `${count} peers that reset, stall, half-close or trickle`;
}

async function flood(scale) {
  const accepted = new aio.Future();
  return using(
    startServer((reader) => (accepted.setResult(reader), sleep(Infinity)), LOOPBACK),
    async (server) => {
      const socket = connect(server.addresses[0]).on("error", () => {});
      const block = Buffer.alloc(65_536);
      const pour = () => {
        while (socket.write(block));
      };
      socket.on("drain", pour).on("connect", pour);
      await sleep(0.2 + 2 * scale);
      const { length } = await (await accepted).read(2 ** 30);
      socket.destroy();
      assert.ok(length > 0 && length <= 512 * 1024, `${length} bytes were buffered`);
      return `an endless sender left ${length / 1024} KiB in the reader`;
    },
  );
}

async function exhaustion(_scale, reports) {
  return using(startServer(tolerantEcho, LOOPBACK), async ({ addresses: [address] }) => {
    // Two processes, since they inherit this one's limit, that together take more than it has.
    const hog = `for (let i = 0; i < 60; i++) require("net").connect(${address.port}, "127.0.0.1").on("error", () => {}); setTimeout(() => {}, 30000)`;
    const hogs = await gather([1, 2].map(() => createSubprocessExec(process.execPath, ["-e", hog])));
    while (reports.length === 0) await sleep(0.01);
    await sleep(0.2);
    const before = process.cpuUsage();
    await sleep(1);
    const { user, system } = process.cpuUsage(before);
    assert.ok(user + system < 300_000, "the server spun");
    await gather(hogs.map((each) => each[Symbol.asyncDispose]()));
    await sleep(0.3);
    assert.equal(await ask(address, "recovered"), "recovered");
    assert.deepEqual(
      reports.splice(0).map(({ exception }) => exception.code),
      ["EMFILE"],
    );
    return `one report, ${Math.round((user + system) / 1000)} ms of CPU in a second without descriptors, then recovery`;
  });
}

async function cancellations(scale) {
  const wanted = 100_000 * scale;
  const source = pattern(1 << 20);
  let [cancelled, bytes] = [0, 0];

  /** Starts the call again until one gets through. */
  async function interrupted(call) {
    for (;;) {
      const task = createTask(call());
      const pause = randomBelow(8);
      await sleep(pause === 0 ? 0.002 : 0);
      for (let turns = pause % 3; turns > 0; turns--) await sleep(0);
      task.cancel();
      await aio.wait([task]);
      if (!task.cancelled()) return task.result();
      cancelled++;
    }
  }

  async function transfer({ reader, writer }) {
    const [sent, received] = [createHash("sha256"), createHash("sha256")];
    writer.transport.setWriteBufferLimits({ high: 1000 });
    async function send() {
      for (let rounds = 0; rounds < 40; rounds++) {
        const from = randomBelow(source.length);
        const piece = source.subarray(from, from + randomBelow(rounds % 8 ? 500 : 100_000));
        sent.update(piece);
        writer.write(piece);
        await interrupted(() => (rounds % 2 ? writer.drain() : sleep(0.0003)));
      }
      writer.writeEof();
    }
    async function receive() {
      const reads = [
        () => reader.read(1 + randomBelow(30_000)),
        () => reader.readExactly(randomBelow(30_000)),
        () => reader.readLine(),
      ];
      while (!reader.atEof()) {
        const data = await interrupted(reads[randomBelow(3)]).catch((error) => error.partial ?? Promise.reject(error));
        received.update(data);
        bytes += data.length;
      }
    }
    await using(writer, () => gather([send, receive]));
    assert.equal(received.digest("hex"), sent.digest("hex"));
  }

  await using(startServer(echo, LOOPBACK), (server) =>
    gather(
      Array.from({ length: 30 }, () => async () => {
        while (cancelled < wanted) await transfer(await interrupted(() => openConnection(server.addresses[0])));
      }),
    ),
  );
  return `${cancelled} cancellations in ${Math.round(bytes / 1e6)} MB, checksums equal`;
}

export const scenarios = {
  crowd: { play: crowd },
  "rude-peers": { play: rudePeers },
  flood: { play: flood },
  exhaustion: { play: exhaustion, descriptorLimit: 100 },
  cancellations: { play: cancellations },
};
