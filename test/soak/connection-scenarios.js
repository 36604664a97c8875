// Connections, pipes and servers that end badly, many times over.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { closeSync, constants, existsSync, openSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { ask, closedPort, echo, LOOPBACK, openTerminal, pattern, using, withStreams } from "../support/net.js";
import { ca, identity, scratchFolder, start } from "../support/programs.js";

const { createTask, getRunningLoop, mapConcurrent, openConnection, sleep, startServer, StreamReader, StreamWriter } =
  aio;
const BLOCK = pattern(256 * 1024);
const LOST = { code: /^(ECONNRESET|EPIPE)$/ };
const [CLIENT_TLS, SERVER_TLS] = [{ tls: { ca } }, { tls: identity("localhost") }];
const folder = scratchFolder();

/** Calls `round` for its share of `full` times, `limit` at once, and gives how many that was. */
async function repeat(full, scale, limit, round) {
  const count = Math.ceil(full * scale);
  await mapConcurrent(Array(count).keys(), round, { limit });
  return count;
}

async function pour(writer) {
  for (;;) {
    writer.write(BLOCK);
    await writer.drain();
    await sleep(0);
  }
}

async function refusedUploads(scale) {
  async function refuse(reader, writer) {
    writer.write(`refused ${await reader.readLine()}`);
    await sleep(0.002);
    writer.transport.abort();
  }
  let count = 0;
  for (const [client, server] of [[], [CLIENT_TLS, SERVER_TLS]]) {
    count += await using(startServer(refuse, { ...LOOPBACK, ...server }), ({ addresses }) =>
      repeat(600, scale, 10, async (id) => {
        const { reader, writer } = await openConnection({ ...addresses[0], ...client });
        writer.write(`${id}\n`);
        await assert.rejects(pour(writer), LOST);
        assert.equal(String(await reader.readLine()), `refused ${id}\n`);
      }),
    );
  }
  return `${count} uploads refused, and every reason read`;
}

async function abandonedDownloads(scale) {
  const cutOff = new aio.Queue();
  let most = 0;
  async function send(_reader, writer) {
    const socket = writer.getExtraInfo("tlsSocket");
    writer.transport.pauseReading();
    await assert.rejects(pour(writer), LOST);
    cutOff.putNowait(socket.bytesWritten);
  }
  const count = await using(startServer(send, { ...LOOPBACK, ...SERVER_TLS, keepAlive: true }), ({ addresses }) =>
    repeat(300, scale, 10, async () => {
      const { reader, writer } = await openConnection({ ...addresses[0], ...CLIENT_TLS, keepAlive: true });
      writer.transport.setNoDelay(false);
      writer.transport.setKeepAlive(false);
      await reader.readExactly(1);
      writer.close();
      await writer.waitClosed();
      most = Math.max(await cutOff.get(), most);
    }),
  );
  assert.ok(most < 30e6, `one peer sent ${most} bytes`);
  return `${count} endless TLS downloads closed, the longest after ${Math.round(most / 1e6)} MB`;
}

async function cancelledSocketCalls(scale) {
  const loop = getRunningLoop();
  const cancel = (call) => createTask(call, { eagerStart: true }).cancel();
  const listener = new aio.Socket();
  listener.bind(LOOPBACK);
  listener.listen();
  const count = await repeat(3000, scale, 1, async (id) => {
    const client = new aio.Socket();
    cancel(loop.sockAccept(listener));
    const accepting = createTask(loop.sockAccept(listener), { eagerStart: true });
    cancel(loop.sockConnect(client, listener.getSockName()));
    await loop.sockConnect(client, listener.getSockName());
    const { socket } = await accepting;
    cancel(loop.sockRecv(socket, 99));
    createTask(loop.sockSendAll(client, String(id)));
    assert.equal(String(await loop.sockRecv(socket, 99)), String(id));
    for (const each of [client, socket]) each.close();
  });
  listener.close();
  return `${count} accepts, connects and receives, each right after a cancelled one`;
}

async function desertedPipes(scale) {
  const path = join(folder, "fifo");
  if (!existsSync(path)) execFileSync("mkfifo", [path]);
  const count = await repeat(2000, scale, 1, async (id) => {
    const readEnd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const writer = StreamWriter.from(openSync(path, "w"));
    if (id % 2 === 1) writer.write(BLOCK);
    await sleep(0);
    closeSync(readEnd);
    assert.equal(await writer.waitClosed().catch(({ code }) => code), id % 2 === 1 ? "EPIPE" : undefined);
  });
  return `${count} write pipes learnt that their reader had gone`;
}

async function slowTerminals(scale) {
  const count = await repeat(300, scale, 10, async (id) => {
    const { master, slave } = openTerminal();
    const [from, to] = id % 2 === 0 ? [master, slave] : [slave, master];
    const writer = StreamWriter.from(from);
    writer.write(BLOCK);
    await sleep(0.002);
    const reader = StreamReader.from(to);
    assert.ok((await reader.readExactly(BLOCK.length)).equals(BLOCK));
    await writer[Symbol.asyncDispose]();
    reader.close();
  });
  return `${count} terminals with a late reader`;
}

async function contestedPaths(scale) {
  const count = await repeat(1000, scale, 1, async (id) => {
    const path = id % 3 === 2 ? `\0asyncio-soak-${process.pid}` : join(folder, "socket");
    const cleanupSocket = id % 3 !== 0;
    await using(aio.startUnixServer(echo, { path, startServing: false, cleanupSocket }), async (server) => {
      await assert.rejects(aio.startUnixServer(echo, { path }), { code: "EADDRINUSE" });
      await server.startServing();
      assert.equal(await ask({ path }, "mine", aio.openUnixConnection), "mine");
    });
    assert.equal(existsSync(path), !cleanupSocket);
  });
  return `${count} Unix servers kept their path from a rival`;
}

async function interruptedFiles(scale) {
  const path = join(folder, "file");
  writeFileSync(path, Buffer.concat(Array(64).fill(BLOCK)));
  const count = await repeat(200, scale, 4, (id) =>
    withStreams(async (client, server) => {
      const sending = createTask(getRunningLoop().sendFile(client.writer.transport, path));
      await server.reader.readExactly(1);
      (id % 2 === 0 ? client : server).writer.transport.abort();
      await assert.rejects(sending, id % 2 === 0 ? /the program closed/ : LOST);
    }),
  );
  return `${count} files cut short by one side or the other`;
}

async function typedAddresses(scale) {
  const loop = getRunningLoop();
  const count = await repeat(2000, scale, 10, async () => {
    const heard = new aio.Future();
    const protocol = { datagramReceived: (data) => heard.setResult(String(data)) };
    const localAddress = { hostname: "[::1]", port: "0" };
    const { transport } = await loop.createDatagramEndpoint(() => protocol, { localAddress });
    transport.sendTo("hello", { host: "[::1]", port: String(transport.getExtraInfo("sockname").port) });
    assert.equal(await heard, "hello");
    transport.close();
  });
  return `${count} datagrams to [::1]`;
}

async function clusterWorkers(scale) {
  const count = Math.ceil(3000 * scale);
  const address = { ...LOOPBACK, port: await closedPort() };
  const args = ["test/fixtures/cluster/main.js", JSON.stringify(address), String(count)];
  const { stdout, stderr } = await start(process.execPath, args).ended;
  assert.equal(stderr, "");
  assert.deepEqual(JSON.parse(stdout), { bound: [address, address], answered: ["1", "2"], codes: [0, 0] });
  return `${count} connections shared between two cluster workers`;
}

export const scenarios = {
  "refused-uploads": { play: refusedUploads },
  "abandoned-downloads": { play: abandonedDownloads },
  "cancelled-socket-calls": { play: cancelledSocketCalls },
  "deserted-pipes": { play: desertedPipes },
  "slow-terminals": { play: slowTerminals },
  "contested-paths": { play: contestedPaths },
  "interrupted-files": { play: interruptedFiles },
  "typed-addresses": { play: typedAddresses },
  "cluster-workers": { play: clusterWorkers },
};
