// DATABASE_URL=postgres://user:password@127.0.0.1/scratch npx tsx examples/bugs/find-in-postgres.ts [runs]
import { explore, type Simulation } from "asyncio-ts/testing";
import { Database } from "./database.ts";
import { bookRoom } from "./double-booking.ts";
import { chargeOrder } from "./lost-commit.ts";
import { makeDeposits } from "./orm-lost-update.ts";

const { DATABASE_URL } = process.env;
if (DATABASE_URL === undefined) throw new Error("set DATABASE_URL to a PostgreSQL database for tests");
const runs = Number(process.argv[2] ?? 1000);
await using database = await Database.open(DATABASE_URL);

/** The bug shows within 100 seeds, and the fixed version passes under all. */
async function show(
  title: string,
  scenario: (simulation: Simulation, url: string, fixed: boolean) => Promise<void>,
): Promise<void> {
  const search = (fixed: boolean, runs: number): Promise<void> =>
    explore((simulation) => scenario(simulation, database.bridge(simulation), fixed), {
      runs,
      intercept: true,
      beforeEach: database.reset,
    });
  const failure = await search(false, 100).then(
    () => "not found",
    (error: Error) => `${error.name}: ${error.message}`,
  );
  console.log(`# ${title}\n${failure}`);
  await search(true, runs);
  console.log(`Once it is fixed, ${runs} runs pass.\n`);
}

await show("A lost update through an ORM", (_simulation, url, locksRow) => makeDeposits(url, { locksRow }));
await show("A check before an insert that double-books", (_simulation, url, locksRoom) => bookRoom(url, { locksRoom }));
await show("A connection that is lost after COMMIT", (simulation, url, usesKey) =>
  chargeOrder(simulation, url, { usesKey }),
);
