/**
 * Ends a pool's process with its parent, however the parent ends.
 *
 * The parent holds one end of a pipe and never writes, so the system closes it when the parent dies. A thread of the
 * child waits for that, since the child's main thread may be busy for ever.
 */

/** On Windows, Node's children already die with it. */
export const LIFELINE_FD = process.platform === "win32" ? undefined : 4;

/** Time for a worker that is not busy to cancel its job, run the cleanup and end its own children. */
const GRACE_MS = 250;

const WATCHER = `
  const die = () => setTimeout(() => process.kill(process.pid, "SIGKILL"), ${GRACE_MS});
  new (require("node:net").Socket)({ fd: ${LIFELINE_FD}, writable: false }).on("error", () => {}).on("close", die).resume();
`;

/** Calls `failed` if there can be no such thread, as under Node's permission model. */
export function watchLifeline(failed: (error: unknown) => void): void {
  if (LIFELINE_FD === undefined) return;
  const { Worker } = process.getBuiltinModule("node:worker_threads");
  try {
    // With no flags, environment or output, so that it loads none of the program's preloads.
    const options = { eval: true, execArgv: [], env: {}, stdout: true, stderr: true };
    new Worker(WATCHER, options).on("error", failed).unref();
  } catch (error) {
    failed(error);
  }
}
