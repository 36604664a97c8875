import { AsyncLocalStorage } from "node:async_hooks";
import { increment } from "../threads/jobs.ts";

const [slots, side, path] = process.argv.slice(2);
const options = { connection: { path }, concurrency: Number(slots) };

if (side === "hooked") new AsyncLocalStorage().enterWith(0);
if (side !== "ours") {
  const { Worker } = await import("bullmq");
  await new Worker<number, number>("bench", async (job) => increment(job.data), options).waitUntilReady();
  console.log("ready");
} else {
  const [{ run, threadFunction }, { serveJobs }] = [await import("asyncio-ts"), await import("asyncio-ts/bullmq")];
  const module = new URL("../threads/jobs.js", import.meta.url);
  const jobs = ["increment", "compute"].map((name) => threadFunction(module, name));
  console.log("ready"); // It connects during the caller's warm-up.
  await run(() => serveJobs(jobs, { queue: "bench", ...options }));
}
