// Counts the primes below ten million in 40 jobs: on threads, or on a queue's workers if it is given a Redis URL.
//   npx tsx examples/primes/main.ts
//   npx tsx examples/primes/main.ts redis://localhost:6379
// For the second, start a worker on each machine:
//   npx tsx dist/cli.js worker examples/primes/jobs.ts --queue primes --redis redis://localhost:6379 --threads 2
import { getRunningLoop, mapConcurrent, run, threadFunction, ThreadPoolExecutor } from "asyncio-ts";
import { BullMQExecutor } from "asyncio-ts/bullmq";
import type { countPrimes } from "./jobs.ts";

const [JOBS, SPAN] = [40, 250_000];
const job = threadFunction<typeof countPrimes>(new URL("./jobs.ts", import.meta.url), "countPrimes");
const url = process.argv[2];

/** On a terminal one line is redrawn; into a pipe, each step is a line. */
function showProgress(done: number): void {
  const bar = `[${"#".repeat(done).padEnd(JOBS)}] ${done}/${JOBS}`;
  process.stdout.write(process.stdout.isTTY && done < JOBS ? `${bar}\r` : `${bar}\n`);
}

await run(async () => {
  // The one line that differs. Either way, Ctrl-C removes the jobs that have not begun.
  await using executor = url ? new BullMQExecutor({ queue: "primes", connection: { url } }) : new ThreadPoolExecutor();

  console.log(url ? 'Counting on the workers of the queue "primes", or waiting for one.' : "Counting on threads.");
  let [done, primes] = [0, 0];
  showProgress(done);
  const countPart = async (part: number): Promise<void> => {
    const count = await getRunningLoop().runInExecutor(executor, job, part * SPAN, (part + 1) * SPAN);
    primes += count;
    showProgress(++done);
  };
  await mapConcurrent(Array(JOBS).keys(), countPart, { limit: JOBS });
  console.log(`There are ${primes} primes below ${JOBS * SPAN}.`);
});
