import diagnostics from "node:diagnostics_channel";
import { RuntimeError } from "../../base/errors.ts";
import { currentStrand, type Steps } from "../../core/strand.ts";
import { perform } from "../../core/work.ts";
import { FetchService, nodeServerFor } from "../../http/fetch/fetch-service.ts";
import { type FetchSettings, requireHandler } from "../../http/fetch/settings.ts";
import { type AnyHttpServer, type Application, requireApplication } from "../../http/http-server.ts";
import { HttpService } from "../../http/http-service.ts";
import type { RequestSettings } from "../../http/request-settings.ts";
import { type AnyFunction, loadJob, type ThreadFunction } from "../job.ts";
import type { HttpPlan } from "../messages/messages.ts";

/** A server that is looking its host up, or has failed to bind, shows no other sign of a call of `listen()`. */
const LISTEN_CALLS = "tracing:net.server.listen:asyncStart";

export function* loaded(job: ThreadFunction): Steps<AnyFunction> {
  const [found] = yield* perform(async () => [await loadJob(job)] as const);
  return found;
}

/** Calls the job that makes an application's server, and checks what it gives. */
function* makeServer(job: ThreadFunction): Steps<Application> {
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

/** One thread's part of a pool's HTTP server. */
export function* makeService(plan: HttpPlan): Steps<{ server: AnyHttpServer; service: HttpService }> {
  const { job, jobs } = plan;
  const timeout = jobs.timeout && { timeout: yield* loaded(jobs.timeout) };
  if (plan.protocol === "http") {
    const application = yield* makeServer(job);
    const settings = { ...plan.settings, ...timeout } as RequestSettings;
    return { server: application.server, service: new HttpService(currentStrand().scope, application, settings) };
  }
  const handler = requireHandler(yield* loaded(job), job.exportName);
  const onUpgrade = jobs.onUpgrade && (yield* loaded(jobs.onUpgrade));
  const settings = {
    ...plan.settings,
    requests: { ...plan.settings.requests, ...timeout },
    onUpgrade,
  } as FetchSettings;
  const server = nodeServerFor(settings);
  return { server, service: new FetchService(currentStrand().scope, server, handler, settings) };
}
