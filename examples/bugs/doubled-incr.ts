import assert from "node:assert/strict";
import { getRunningLoop, sleep, timeout, TimeoutError } from "asyncio-ts";
import type { Simulation } from "asyncio-ts/testing";
import { KvClient } from "../kv-server/client.ts";
import type { Reply } from "../kv-server/resp.ts";
import { startKvServer } from "../kv-server/server.ts";

/** The bug: a timeout does not say whether the server ran the command, so only idempotent ones may be retried. */
async function callWithRetries(...words: string[]): Promise<Reply> {
  for (;;) {
    try {
      return await timeout("1s", async () => {
        await using client = await KvClient.connect({ host: "db", port: 6379 });
        return await client.call(...words);
      });
    } catch (error) {
      if (!(error instanceof TimeoutError)) throw error;
    }
  }
}

/** Sends one INCR to the unchanged example server, with a partition at a random moment if asked. */
export async function countOnce({ network, random }: Simulation, options: { partition: boolean }): Promise<void> {
  network.host("db").start(async () => (await startKvServer(6379, "0.0.0.0")).serveForever());
  await sleep("1s");
  if (options.partition) {
    getRunningLoop().callLater(random() * 0.02, () => network.partition("main", "db"));
    getRunningLoop().callLater("3s", () => network.heal());
  }
  await callWithRetries("INCR", "orders");
  await sleep("10s");
  const orders = String(await callWithRetries("GET", "orders"));
  assert.equal(orders, "1", `one INCR made the counter ${orders}`);
}
