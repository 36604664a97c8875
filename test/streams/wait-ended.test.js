import assert from "node:assert/strict";
import { describe } from "node:test";
import * as aio from "asyncio-ts";
import { formatTaskTree } from "asyncio-ts/inspect";
import { ALL_DRIVERS, loopTest, onDrivers, REAL_DRIVERS, simTest, thrownBy } from "../support/harness.js";
import { pattern, withStreams } from "../support/net.js";
import { ca, identity } from "../support/programs.js";

const { createTask, gather, sleep, StreamReader } = aio;
const KINDS = { plain: {}, TLS: { client: { tls: { ca } }, server: { tls: identity("localhost") } } };

/** Starts the wait, and checks that it does not end by itself. */
async function stillWaiting(reader) {
  const waiting = createTask(reader.waitEnded());
  await sleep("20ms");
  assert.equal(waiting.done(), false);
  return { waiting };
}

for (const [kind, options] of Object.entries(KINDS)) {
  // docs/toolchains.md has both of these gaps.
  const drivers = kind === "TLS" && process.versions.bun ? REAL_DRIVERS : ALL_DRIVERS;
  const losesPausedEnd = kind === "TLS" && process.versions.deno;
  describe(kind, () =>
    onDrivers(drivers, (it) => {
      it("returns when the peer closes, and leaves the unread bytes to be read", () =>
        withStreams(async (client, server) => {
          client.writer.write("one\ntwo\n");
          const { waiting } = await stillWaiting(server.reader);
          client.writer.close();
          await waiting;
          assert.deepEqual([server.reader.atEof(), server.reader.exception()], [false, undefined]);
          assert.equal(String(await server.reader.read()), "one\ntwo\n");
          await server.reader.waitEnded();
        }, options));

      it("returns when the peer aborts", () =>
        withStreams(async (client, server) => {
          client.writer.write("unread");
          const { waiting } = await stillWaiting(server.reader);
          client.writer.transport.abort();
          await waiting;
          assert.equal(String(await server.reader.readExactly(6)), "unread");
        }, options));

      it("returns when this side closes", () =>
        withStreams(async (client) => {
          const { waiting } = await stillWaiting(client.reader);
          client.writer.transport.abort();
          await waiting;
          assert.equal(client.reader.atEof(), true);
        }, options));

      it("several tasks wait beside one that reads, and cancelling one leaves the others", () =>
        withStreams(async (client, server) => {
          const [cancelled, ...others] = [1, 2, 3].map(() => createTask(server.reader.waitEnded()));
          client.writer.write("line\n");
          assert.equal(String(await server.reader.readLine()), "line\n");
          cancelled.cancel();
          assert.ok((await thrownBy(cancelled)) instanceof aio.CancelledError);
          assert.ok(others.every((task) => !task.done()));
          client.writer.close();
          await gather(others);
        }, options));

      if (losesPausedEnd) return;
      it("does not lift the limit: an end behind a full buffer is noticed once the program reads on", () =>
        withStreams(async (client, server) => {
          const data = pattern(2_000_000);
          client.writer.write(data);
          client.writer.close();
          const waiting = createTask(server.reader.waitEnded());
          while (server.writer.transport.isReading()) await sleep("2ms");
          await sleep("20ms");
          assert.deepEqual([waiting.done(), server.writer.transport.isReading()], [false, false]);
          assert.ok((await server.reader.readExactly(data.length)).equals(data));
          await waiting;
        }, options));
    }),
  );
}

onDrivers(ALL_DRIVERS, (it) => {
  it("returns on a half-close, after which an answer still gets through", () =>
    withStreams(async (client, server) => {
      client.writer.writeEof();
      await server.reader.waitEnded();
      server.writer.write("answer\n");
      assert.equal(String(await client.reader.readLine()), "answer\n");
    }));

  it("with reading paused, a write that fails ends the wait", () =>
    withStreams(async (client, server) => {
      client.writer.write(pattern(2_000_000));
      while (server.writer.transport.isReading()) await sleep("2ms");
      const { waiting } = await stillWaiting(server.reader);
      client.writer.transport.abort();
      for (; !waiting.done(); await sleep("2ms")) server.writer.write("are you there?");
      await waiting;
      assert.equal(server.writer.isClosing(), true);
    }));
});

loopTest("a failure ends the wait without throwing, in a generator too", async () => {
  const reader = new StreamReader();
  const failure = new Error("broken");
  const waiting = createTask(function* () {
    yield* reader.waitEnded();
    return reader.exception();
  });
  await sleep(0);
  assert.match(formatTaskTree(), /the end of input from a StreamReader/);
  reader.setException(failure);
  assert.equal(await waiting, failure);
});

simTest("a simulation waits for the end of a real child's output", async () => {
  const child = await aio.createSubprocessExec(process.execPath, ["-p", "'done'"], { stdout: aio.PIPE });
  await child.stdout.waitEnded();
  assert.equal(String(await child.stdout.read()), "done\n");
  await child.wait();
});
