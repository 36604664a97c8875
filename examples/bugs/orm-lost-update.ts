// Drizzle on pg.
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { eq } from "drizzle-orm";
import { drizzle, type NodePgDatabase } from "drizzle-orm/node-postgres";
import { integer, pgSchema } from "drizzle-orm/pg-core";

const accounts = pgSchema("bugs").table("accounts", { id: integer().primaryKey(), balance: integer().notNull() });

/** The bug: a transaction does not keep others from changing what it has read. The fix is FOR UPDATE. */
function deposit(db: NodePgDatabase, amount: number, { locksRow }: { locksRow: boolean }): Promise<void> {
  return db.transaction(async (tx) => {
    const query = tx.select().from(accounts).where(eq(accounts.id, 1));
    const [account] = await (locksRow ? query.for("update") : query);
    await tx
      .update(accounts)
      .set({ balance: account!.balance + amount })
      .where(eq(accounts.id, 1));
  });
}

/** Three deposits, at random moments of a tenth of a second. */
export async function makeDeposits(url: string, options: { locksRow: boolean }): Promise<void> {
  const db = drizzle(url);
  await Promise.all([10, 20, 30].map((amount) => delay(Math.random() * 100).then(() => deposit(db, amount, options))));
  const [account] = await db.select().from(accounts);
  assert.ok(account!.balance === 60, `deposits of 60 left a balance of ${account!.balance}`);
}
