// npx tsx examples/bugs/find.ts
import { explore, simulate, type Simulation } from "asyncio-ts/testing";
import { placeOrder } from "./double-charge.ts";
import { countOnce } from "./doubled-incr.ts";
import { transfers } from "./lock-order.ts";
import { deposits } from "./lost-update.ts";

type Scenario = (simulation: Simulation) => Promise<void>;

/** `buggy` passes as it is, and fails under some seed; `sound` passes under all. */
async function show(
  title: string,
  buggy: Scenario,
  sound: Scenario,
  options = { runs: 200, intercept: false },
): Promise<void> {
  await explore(sound, options);
  const failure = await explore(buggy, options).then(
    () => "not found",
    (error: Error) => `${error.name}: ${error.message}`,
  );
  console.log(`# ${title}\n${failure}\n`);
}

await show(
  "A retry that charges twice",
  (simulation) => placeOrder(simulation, { sendsKey: false }),
  (simulation) => placeOrder(simulation, { sendsKey: true }),
  { runs: 1000, intercept: true },
);

await simulate(() => deposits({ locked: false }));
await show(
  "A lost update",
  () => deposits({ locked: false }),
  () => deposits({ locked: true }),
);

await simulate(() => transfers({ ordered: false }));
await show(
  "A lock-order deadlock",
  () => transfers({ ordered: false }),
  () => transfers({ ordered: true }),
);

await show(
  "A retry that doubles an INCR",
  (simulation) => countOnce(simulation, { partition: true }),
  (simulation) => countOnce(simulation, { partition: false }),
);
