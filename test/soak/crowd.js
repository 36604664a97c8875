// The clients of the largest scenario, in a process of their own so that each side has its own descriptors.
import assert from "node:assert/strict";
import { Barrier, mapConcurrent, openConnection, run, Semaphore } from "asyncio-ts";
import { pattern, using } from "../support/net.js";

const [port, count] = process.argv.slice(2).map(Number);
const [allConnected, dialling] = [new Barrier(count), new Semaphore(500)];

async function client(id) {
  const { reader, writer } = await dialling.hold(openConnection({ host: "127.0.0.1", port }));
  await using(writer, async () => {
    for (const message of [pattern(100, id), pattern(3000, -id)]) {
      writer.write(message);
      assert.ok((await reader.readExactly(message.length)).equals(message));
      await allConnected.wait();
    }
  });
}

await run(mapConcurrent(Array(count).keys(), client, { limit: count }));
