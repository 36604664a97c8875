// node test/core/cancellation/census.js [COUNT] [FIRST_SEED]
// Plays random programs, counts each kind of fault, and prints the shortest program of each kind.
import { once } from "node:events";
import { createServer } from "node:http";
import { createTask, serveHttp } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { generate, play } from "./programs.js";

const BATCH = 500;

/** Gives `{ count, example }` for each kind of fault. Even seeds make programs of exact forms only. */
export async function census(count, firstSeed = 0) {
  const found = {};
  for (let done = 0; done < count; done += BATCH) {
    await simulate(
      async () => {
        const server = createServer();
        createTask(serveHttp(server, { host: "127.0.0.1", port: 0 }));
        await once(server, "listening");
        for (let seed = firstSeed + done; seed < firstSeed + Math.min(done + BATCH, count); seed++) {
          const exactOnly = seed % 2 === 0;
          const program = generate(seed, exactOnly);
          const faults = await play(program, server);
          // What follows from a race that has dropped the error is counted as that.
          const dropped = faults.has("raced") && (faults.has("lost") || faults.has("late"));
          faults.delete("raced");
          for (const fault of dropped ? ["dropped by Promise.race"] : faults) {
            const entry = (found[
              `${fault}, ${program.root === "request" ? "requests" : exactOnly ? "exact forms" : "any forms"}`
            ] ??= { count: 0 });
            const example = `seed ${seed}: ${JSON.stringify(program)}`;
            entry.count++;
            if (example.length < (entry.example?.length ?? Infinity)) entry.example = example;
          }
        }
      },
      { intercept: true },
    );
  }
  return found;
}

if (process.argv[1] === import.meta.filename) {
  const [count = 10_000, firstSeed] = process.argv.slice(2).map(Number);
  console.log(`${count} programs`);
  for (const [kind, { count: times, example }] of Object.entries(await census(count, firstSeed)).sort()) {
    console.log(`${kind}: ${times}\n  ${example}`);
  }
}
