/** `worker`: serves a module's exports on a BullMQ queue. */
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { type Duration, toSeconds } from "../base/duration.ts";
import { escapeControls } from "../base/errors.ts";
import { Target } from "../bullmq/target.ts";
import { serve, type ServeJobsOptions } from "../bullmq/worker/serve-jobs.ts";
import { run } from "../runtime/runner.ts";
import { functionsOf, type ThreadFunction } from "../threads/job.ts";
import { ThreadPoolExecutor } from "../threads/pool-executor.ts";
import { UsageError } from "./usage.ts";

const TEXT = { type: "string" } as const;
const FLAGS = { queue: TEXT, redis: TEXT, concurrency: TEXT, threads: TEXT, grace: TEXT, "keep-results": TEXT };

type Flags = Partial<Record<keyof typeof FLAGS, string>>;

function readArguments(args: string[]): { flags: Flags; file: string } {
  // Not strict, because Node's own errors quote the argument.
  const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true, strict: false });
  for (const [name, value] of Object.entries(values)) {
    if (!Object.hasOwn(FLAGS, name)) {
      throw new UsageError(`worker has no option ${/^[a-z-]+$/i.test(name) ? `--${name}` : "of that name"}`);
    }
    if (typeof value !== "string" || value.startsWith("--")) throw new UsageError(`--${name} needs a value`);
  }
  if (positionals.length !== 1 || positionals[0]!.includes("://")) {
    throw new UsageError("worker takes the path of one module; the URL of Redis goes after --redis");
  }
  return { flags: values as Flags, file: resolve(positionals[0]!) };
}

function count(flags: Flags, name: keyof Flags): number | undefined {
  const text = flags[name];
  if (text === undefined) return undefined;
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new UsageError(`--${name} takes a whole number, 1 or more`);
  return Number(text);
}

function time(flags: Flags, name: keyof Flags): number | undefined {
  const text = flags[name];
  if (text === undefined) return undefined;
  try {
    return /^\d+(\.\d+)?$/.test(text) ? Number(text) : toSeconds(text as Duration);
  } catch {
    throw new UsageError(`--${name} takes seconds, or a time such as 250ms or 2min`);
  }
}

async function jobsIn(file: string): Promise<ThreadFunction[]> {
  if (!existsSync(file)) throw new Error(`there is no file ${file}`);
  const jobs = await functionsOf(pathToFileURL(file).href).catch((cause: unknown) => {
    throw new Error(`${file} failed to load: ${String(cause)}`, { cause });
  });
  if (jobs.length === 0) throw new Error(`${file} exports no function, so there is no job to serve`);
  return jobs;
}

export async function work(args: string[]): Promise<void> {
  const { flags, file } = readArguments(args);
  // A secret that was read from a file often ends in a line break.
  const url = (flags.redis ?? process.env.REDIS_URL)?.trim();
  if (flags.queue === undefined) throw new UsageError("worker needs --queue NAME");
  if (url === undefined) throw new UsageError("worker needs --redis URL, or REDIS_URL in its environment");
  const threads = count(flags, "threads");
  const options: ServeJobsOptions = {
    queue: flags.queue,
    connection: { url },
    concurrency: count(flags, "concurrency"),
    grace: time(flags, "grace"),
    keepResults: time(flags, "keep-results"),
  };
  const target = new Target("worker", options);
  const jobs = await jobsIn(file);
  const names = jobs.map((job) => job.exportName).join(", ");
  const announce = (): void => console.log("%s", escapeControls(`serving ${names} on ${target.toString()}`));
  await run(function* () {
    // run() shuts it down. A job that is still busy after its grace must not hold that up.
    const executor =
      threads === undefined ? undefined : new ThreadPoolExecutor({ maxWorkers: threads, terminateOnCancel: "5s" });
    executor?.life.leaveToLoop();
    yield* serve(jobs, { ...options, executor }, announce);
  });
}
