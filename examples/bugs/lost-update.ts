import assert from "node:assert/strict";
import { gather, Lock, sleep } from "asyncio-ts";

/** Two deposits. The second begins just as the first ends, so in the normal order they never overlap. */
export async function deposits(options: { locked: boolean }): Promise<void> {
  const lock = new Lock();
  let balance = 0;

  async function add(amount: number): Promise<void> {
    const before = balance;
    await sleep(0); // Writing to the ledger.
    balance = before + amount;
  }
  const deposit = (amount: number): Promise<void> => (options.locked ? lock.hold(() => add(amount)) : add(amount));

  await gather([
    () => deposit(10),
    async () => {
      await sleep(0); // Checking the card.
      await deposit(5);
    },
  ]);
  assert.equal(balance, 15, `the balance is ${balance}, not 15`);
}
