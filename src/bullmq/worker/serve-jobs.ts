import { type Duration, toSeconds } from "../../base/duration.ts";
import { requireInteger, RuntimeError, show } from "../../base/errors.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import { type Coroutine, fromSteps } from "../../core/coroutine.ts";
import { outsideScopes } from "../../core/current.ts";
import { Latch } from "../../core/latch.ts";
import type { Resource } from "../../core/loop/resources.ts";
import { currentStrand, type Steps } from "../../core/strand.ts";
import { DEFAULT_GRACE } from "../../net/server.ts";
import { abandonable, toList } from "../../tasks/ensure-future.ts";
import { finishesWithin } from "../../tasks/timeout.ts";
import { uncancellable } from "../../tasks/uncancellable.ts";
import type { Executor } from "../../threads/executor.ts";
import { loadJob, requireJob, type ThreadFunction } from "../../threads/job.ts";
import { requireExecutor } from "../../threads/loop-executors.ts";
import { PoolExecutor } from "../../threads/pool-executor.ts";
import { CLOSE_TIMEOUT_MS } from "../settings.ts";
import { QUEUE_OPTIONS, type QueueOptions, Target } from "../target.ts";
import type { Report } from "../error-reporter.ts";
import { type Catalogue, JobRunner, STOPPED } from "./job-runner.ts";
import { QueueWorker } from "./queue-worker.ts";

export interface ServeJobsOptions extends QueueOptions {
  /** The most jobs to run at once: by default 1, or the `maxWorkers` of a pool given as `executor`. */
  concurrency?: number | null;
  /** Where to run the jobs. Give a pool for CPU-bound work: a worker whose own thread is blocked is taken for dead. */
  executor?: Executor | null;
  /** How long running jobs get to finish when this call is cancelled. 5 s by default. */
  grace?: Duration | null;
  /** How long an outcome waits in Redis for a caller that is away, or dead. An hour by default. */
  keepResults?: Duration | null;
}

const KNOWN_OPTIONS: OptionNames<ServeJobsOptions> = {
  ...QUEUE_OPTIONS,
  concurrency: true,
  executor: true,
  grace: true,
  keepResults: true,
};

function* loadCatalogue(jobs: Iterable<ThreadFunction>): Steps<Catalogue> {
  const byName = new Map<string, ThreadFunction>();
  for (const job of toList(jobs, "serveJobs()")) {
    requireJob(job);
    const other = byName.get(job.exportName);
    if (other !== undefined) {
      const clash = `two jobs are named ${show(job.exportName)}, of ${other.moduleUrl} and ${job.moduleUrl}`;
      throw new RuntimeError(`${clash}: a queue knows a job by its export's name alone, so rename or drop one`);
    }
    byName.set(job.exportName, job);
  }
  if (byName.size === 0) throw new RangeError("serveJobs() needs at least one job");
  const entries = [...byName].map(async ([name, job]) => [name, { job, call: await loadJob(job) }] as const);
  return new Map(yield* abandonable(Promise.all(entries)));
}

function* untilResolved(promise: Promise<void>): Steps<void> {
  yield* abandonable(promise);
}

function* drain(worker: QueueWorker, runner: JobRunner, grace: number): Steps<void> {
  worker.stopTaking();
  if (yield* finishesWithin(grace, untilResolved(runner.whenIdle()))) return;
  runner.interrupt(STOPPED);
  yield* abandonable(runner.whenIdle());
}

function* windDown(worker: QueueWorker, runner: JobRunner, grace: number, report: Report): Steps<void> {
  yield* drain(worker, runner, grace);
  if (yield* finishesWithin(CLOSE_TIMEOUT_MS / 1000, untilResolved(worker.finish()))) return;
  report("Redis did not answer as this worker stopped, so the outcomes of its last jobs may be lost");
}

/** `onReady` is called when it begins to take jobs. */
export function* serve(jobs: Iterable<ThreadFunction>, options: ServeJobsOptions, onReady?: () => void): Steps<void> {
  checkOptions("serveJobs", options, KNOWN_OPTIONS);
  const target = new Target("serveJobs()", options);
  const executor = options.executor == null ? undefined : requireExecutor(options.executor);
  const slots = options.concurrency ?? (executor instanceof PoolExecutor ? executor.maxWorkers : 1);
  const concurrency = requireInteger(slots, "concurrency", 1);
  const grace = toSeconds(options.grace ?? DEFAULT_GRACE);
  const keepResults = toSeconds(options.keepResults ?? "1h");
  if (keepResults < 1) throw new RangeError("keepResults must be 1 s or more, or callers would miss their results");

  const { loop } = currentStrand().scope;
  const runner = new JobRunner(loop, yield* loadCatalogue(jobs), executor);
  const report: Report = (message, ...exception) =>
    loop.facade.callExceptionHandler({ message, ...(exception.length > 0 && { exception: exception[0] }) });
  const worker = outsideScopes(() => new QueueWorker({ target, runner, concurrency, keepResults, report }));
  const resource: Resource = {
    outside: true,
    // run() cancels every task at once on its way out, which would leave the jobs no grace.
    finishRequests: () => drain(worker, runner, grace),
    shutDown: () => resource.destroy(),
    destroy: () => (worker.close(), loop.resources.untrack(resource)),
    leftOpen: () => false,
    toString: () => `The worker of ${target.toString()}`,
  };
  loop.resources.track(resource);
  try {
    yield* abandonable(outsideScopes(() => worker.connect()));
    const broken = new Latch(() => `jobs from the queue ${show(target.queue)}`);
    let failure: Error | undefined;
    outsideScopes(() => worker.start((error) => ((failure ??= error), broken.open())));
    try {
      onReady?.();
      yield* broken;
      throw failure;
    } finally {
      broken.close();
      yield* uncancellable(windDown(worker, runner, grace, report));
    }
  } finally {
    resource.destroy();
  }
}

/**
 * Takes jobs from a BullMQ queue and runs them, until it is cancelled. It runs only `jobs`, which it knows by the names
 * of their exports. If Redis cannot be reached at the start it throws; after that it waits for Redis to come back.
 *
 * A job that it does not know fails with a `RuntimeError` that lists the worker's jobs. A worker holds three
 * connections. If it was cut off for 10 s, or Redis has lost a job, it cancels the jobs concerned. It removes the
 * results that nobody has read after `keepResults`. The `worker` command kills a thread that is still busy 5 s after
 * its job was cancelled.
 *
 * If cancelled: takes no more jobs, and gives those that are running `grace` to finish. Then it cancels them, and waits
 * for them to clean up. Each of those has used up an attempt.
 */
export function serveJobs(jobs: Iterable<ThreadFunction>, options: ServeJobsOptions): Coroutine<void> {
  return fromSteps(serve(jobs, { ...options }));
}
