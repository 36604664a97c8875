/**
 * The handler of a request that has timed out fails with the cancellation, and Express and Fastify would log a stack
 * for each. Under overload that is most requests. This keeps only those errors out of only the frameworks' own default
 * handlers: the application's handlers see them as before.
 */
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import type { IncomingMessage, ServerResponse } from "node:http";
import { findCancellation } from "../core/cancellation/shapes.ts";

type Next = (error: unknown) => void;

interface ExpressApp {
  parent?: ExpressApp;
  use(handler: (error: unknown, request: IncomingMessage, response: ServerResponse, next: Next) => void): unknown;
}

interface FastifyFailure {
  error: unknown;
  request: { raw: IncomingMessage };
  reply: { log: object };
}

const FASTIFY_FAILURES = "tracing:fastify.request.handler:error";

const timedOut = new WeakSet<IncomingMessage>();
const quietApps = new WeakSet<ExpressApp>();

const isExpected = (request: IncomingMessage, error: unknown): boolean =>
  timedOut.has(request) && findCancellation(error) !== undefined;

/** It goes after all the application's own middleware. */
function quietExpress(inner: ExpressApp): void {
  let app = inner;
  while (app.parent !== undefined) app = app.parent;
  if (quietApps.has(app)) return;
  quietApps.add(app);
  app.use((error, request, response, next) => (isExpected(request, error) ? void response.end() : next(error)));
}

export function expectCancellation(request: IncomingMessage): void {
  timedOut.add(request);
  const { app } = request as { app?: Partial<ExpressApp> };
  if (typeof app === "function" && "handle" in app && "use" in app) quietExpress(app);
}

/** The reply's logger has yet to write the request's line in the access log, so it stays as it is otherwise. */
function omitting(error: unknown, log: object): object {
  const get = (_log: object, name: string | symbol): unknown => {
    const member: unknown = Reflect.get(log, name);
    if (typeof member !== "function") return member;
    return (...args: ({ err?: unknown } | undefined)[]): unknown =>
      args[0]?.err === error ? undefined : Reflect.apply(member, log, args);
  };
  return new Proxy(log, { get });
}

/** Until the returned function is called. Fastify publishes only for handlers that began while there was a subscriber. */
export function quietFastify(): () => void {
  const onFailure = (message: unknown): void => {
    const { error, request, reply } = message as FastifyFailure;
    if (isExpected(request.raw, error)) reply.log = omitting(error, reply.log);
  };
  subscribe(FASTIFY_FAILURES, onFailure);
  return () => void unsubscribe(FASTIFY_FAILURES, onFailure);
}
