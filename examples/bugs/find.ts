// npx tsx examples/bugs/find.ts
import { explore, simulate, type Simulation } from "asyncio-ts/testing";
import { countOnce } from "./doubled-incr.ts";
import { transfers } from "./lock-order.ts";
import { deposits } from "./lost-update.ts";

type Scenario = (simulation: Simulation) => Promise<void>;

/** `buggy` passes as it is, and fails under some seed; `sound` passes under all. */
async function show(title: string, buggy: Scenario, sound: Scenario): Promise<void> {
  await explore(sound, { runs: 200 });
  const failure = await explore(buggy, { runs: 200 }).then(
    () => "not found",
    (error: Error) => `${error.name}: ${error.message}`,
  );
  console.log(`# ${title}\n${failure}\n`);
}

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
