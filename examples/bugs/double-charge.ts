// Two Express services that know nothing of the simulation, and a test that cuts the line between them.
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import express from "express";
import pRetry from "p-retry";
import type { Simulation } from "asyncio-ts/testing";

interface Charge {
  key: string | undefined;
  cents: number;
}

function startPayments(ledger: Charge[]): void {
  const app = express();
  app.post("/charges", express.json(), (request, response) => {
    const key = request.get("idempotency-key");
    const repeated = key !== undefined && ledger.some((charge) => charge.key === key);
    if (!repeated) ledger.push({ key, cents: (request.body as { cents: number }).cents });
    response.sendStatus(repeated ? 200 : 201);
  });
  app.listen(80);
}

/** The bug: a timeout does not say whether the charge was made. The fix is a key, by which a repeat is known. */
function startShop({ sendsKey }: { sendsKey: boolean }): void {
  const app = express();
  app.post("/orders/:id", async (request, response) => {
    const charge = async (): Promise<void> => {
      const reply = await fetch("http://payments/charges", {
        method: "POST",
        headers: { "content-type": "application/json", ...(sendsKey && { "idempotency-key": request.params.id }) },
        body: JSON.stringify({ cents: 1999 }),
        signal: AbortSignal.timeout(2000),
      });
      if (!reply.ok) throw new Error(`payments answered ${reply.status}`);
    };
    await pRetry(charge, { retries: 5 });
    response.sendStatus(200);
  });
  app.listen(80);
}

/** Places one order while the shop loses sight of payments, at a random moment, for five seconds. */
export async function placeOrder({ network }: Simulation, options: { sendsKey: boolean }): Promise<void> {
  const ledger: Charge[] = [];
  await network.host("payments").start(() => startPayments(ledger));
  await network.host("shop").start(() => startShop(options));
  setTimeout(() => network.partition("shop", "payments"), Math.random() * 50);
  setTimeout(() => network.heal(), 5000);

  const reply = await fetch("http://shop/orders/17", { method: "POST" });
  assert.equal(reply.status, 200);
  await delay(10_000); // For whatever is still on its way.
  assert.ok(ledger.length === 1, `one order was charged ${ledger.length} times`);
}
