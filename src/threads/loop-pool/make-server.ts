import diagnostics from "node:diagnostics_channel";
import { RuntimeError } from "../../base/errors.ts";
import type { Steps } from "../../core/strand.ts";
import { perform } from "../../core/work.ts";
import { type Application, requireApplication } from "../../http/http-server.ts";
import { type AnyFunction, loadJob, type ThreadFunction } from "../job.ts";

/** A server that is looking its host up, or has failed to bind, shows no other sign of a call of `listen()`. */
const LISTEN_CALLS = "tracing:net.server.listen:asyncStart";

export function* loaded(job: ThreadFunction): Steps<AnyFunction> {
  const [found] = yield* perform(async () => [await loadJob(job)] as const);
  return found;
}

/** Calls the job that makes an application's server, and checks what it gives. */
export function* makeServer(job: ThreadFunction): Steps<Application> {
  const askedToListen = new Set<unknown>();
  const note = (call: unknown): void => void askedToListen.add((call as { server: unknown }).server);
  diagnostics.subscribe(LISTEN_CALLS, note);
  try {
    const application = requireApplication(yield* perform(yield* loaded(job)), `${job.exportName} must return`);
    const { server } = application;
    if (!server.listening && !askedToListen.has(server)) return application;
    // All the threads but one may be about to find the port taken.
    server.on("error", () => {}).close();
    throw new RuntimeError(`${job.exportName} must not call listen(): the pool does the listening`);
  } finally {
    diagnostics.unsubscribe(LISTEN_CALLS, note);
  }
}
