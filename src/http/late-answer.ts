/**
 * A handler may go on after the library has answered for it. Its response then behaves much as if the client had left,
 * which every framework expects: it looks unanswered, takes an answer without complaint, and accepts no data.
 */
import type { EventEmitter } from "node:events";
import nodeFs from "node:fs";
import type { Readable, Writable } from "node:stream";
import { nextTick } from "../base/real-timers.ts";

type Method = (this: unknown, ...args: unknown[]) => unknown;

interface Takeover {
  status: number;
  /** Makes the error of a write. */
  error: () => Error;
  onAnswer: () => void;
}

/** Those of a response of either version, and of an HTTP/2 stream. */
const HEAD_METHODS = [
  ...["setHeader", "setHeaders", "appendHeader", "removeHeader", "writeHead", "flushHeaders", "addTrailers"],
  ...["writeContinue", "writeProcessing", "writeEarlyHints", "respond", "additionalHeaders"],
];
const ANSWERING_METHODS = ["respondWithFile", "respondWithFD"];

/** Node's own method, under the wrappers of middleware. One that saves a session, say, would delay the answer. */
export function unwrapped(target: object, name: string): Method {
  let method: unknown;
  for (let each: object | null = target; each !== null; each = Object.getPrototypeOf(each) as object | null)
    if (Object.hasOwn(each, name)) method = Reflect.get(each, name);
  return (method as Method).bind(target);
}

/** Calls `onAnswer` when the handler ends or destroys `response`. */
export function noticeAnswer(response: object, onAnswer: () => void): void {
  const methods = response as Record<"end" | "destroy", Method>;
  for (const name of ["end", "destroy"] as const) {
    const method = methods[name];
    methods[name] = function (...args) {
      onAnswer();
      return method.apply(this, args);
    };
  }
}

const callbackIn = (args: unknown[]): Method | undefined => args.find((each) => typeof each === "function") as Method;

/** It wakes code that waits for `drain`, which never comes. */
function failWriters(response: EventEmitter, error: Error): void {
  if (response.listenerCount("error") > 1) response.emit("error", error);
}

function ignoreWrites(response: Writable, { error, onAnswer }: Takeover): void {
  let failure: Error | undefined;
  // Middleware may have kept Node's own `end`, which fails on a response that has ended.
  response.on("error", () => {});
  response.write = (...args: unknown[]) => {
    const callback = callbackIn(args);
    failure ??= error();
    nextTick(() => (callback === undefined ? failWriters(response, failure!) : callback(failure)));
    return false;
  };
  response.on("pipe", (source: Readable) =>
    nextTick(() => {
      source.unpipe(response);
      // Any other source may have readers to come.
      if (source instanceof nodeFs.ReadStream && source.listenerCount("data") === 0) source.destroy();
      failWriters(response, (failure ??= error()));
      onAnswer();
    }),
  );
}

export function ignoreLateAnswer(response: Writable, takeover: Takeover): void {
  function ignore(this: unknown): unknown {
    return this;
  }
  function answer(this: unknown, ...args: unknown[]): unknown {
    const callback = callbackIn(args);
    if (callback !== undefined) nextTick(callback);
    takeover.onAnswer();
    return this;
  }
  const isStream = "respond" in response;
  const replace = (names: string[], method: Method): void => {
    for (const name of names) if (name in response) Reflect.set(response, name, method);
  };
  replace(HEAD_METHODS, ignore);
  // Node itself calls `destroy` on a stream.
  replace(isStream ? ["end", ...ANSWERING_METHODS] : ["end", "destroy"], answer);
  ignoreWrites(response, takeover);
  if (isStream) return;
  // An access log such as morgan's gives a status only if the headers were sent.
  let finishing = false;
  response.prependListener("finish", () => {
    finishing = true;
    nextTick(() => (finishing = false));
  });
  Object.defineProperties(response, {
    // Otherwise Express would destroy the connection, which by then carries other requests, and Fastify would complain.
    headersSent: { get: () => finishing, configurable: true },
    writableEnded: { value: false, configurable: true },
    // Access logs read it later, and must show what the client got.
    statusCode: { get: () => takeover.status, set() {}, configurable: true },
  });
}
