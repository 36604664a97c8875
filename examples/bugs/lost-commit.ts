// Knex on pg.
import assert from "node:assert/strict";
import knex, { type Knex } from "knex";
import pRetry from "p-retry";
import type { Simulation } from "asyncio-ts/testing";

/** The bug: a lost connection does not say whether COMMIT was run. The fix is a key, by which a repeat is known. */
function charge(db: Knex, order: string, { usesKey }: { usesKey: boolean }): Promise<void> {
  const row = { key: usesKey ? order : null, cents: 1999 };
  return pRetry(() => db.transaction(async (tx) => void (await tx("bugs.charges").insert(row).onConflict().ignore())));
}

/** Charges one order while the network resets the connections to the database, at a random moment. */
export async function chargeOrder({ network }: Simulation, url: string, options: { usesKey: boolean }): Promise<void> {
  const db = knex({ client: "pg", connection: url, log: { warn() {}, error() {} } });
  await db.raw("SELECT 1");
  setTimeout(() => network.reset("main", "db"), Math.random() * 12);
  await charge(db, "order-17", options);
  const charges = await pRetry(() => db("bugs.charges").select("cents"));
  assert.ok(charges.length === 1, `one order was charged ${charges.length} times`);
}
