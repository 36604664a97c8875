export const USAGE = `Shows the tasks of a running process.

  asyncio-ts pstree PID   who waits for whom
  asyncio-ts ps PID       one row for each task
  asyncio-ts top PID      the tree, live, until Ctrl-C

The process must be yours, and must call allowInspection() or run with ASYNCIO_INSPECT=1.

Runs the functions that a module exports as the jobs of a BullMQ queue, until Ctrl-C or SIGTERM.

  asyncio-ts worker MODULE --queue NAME --redis URL

  --redis URL           redis://…, rediss://… or a socket's absolute path; by default $REDIS_URL
  --concurrency N       how many jobs run at once; by default 1, or one for each thread
  --threads N           runs the jobs on N threads, for CPU-bound work
  --grace TIME          how long running jobs get to finish on stopping, as in 30s
  --keep-results TIME   how long a result waits for a caller that is away, as in 10min`;

/** The command line is wrong. Its message never repeats an argument, since any of them may hold a password. */
export class UsageError extends Error {}
