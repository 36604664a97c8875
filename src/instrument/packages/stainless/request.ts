/** One call of an SDK, with its retries and the sleeps between them, until there is a response. */
import { setImmediate } from "../../../base/real-timers.ts";
import { Call } from "../../base/call.ts";
import { inCallersScope, outsideScopes } from "../../base/scopes.ts";
import { isStop } from "../../node/dispatch.ts";

/** Makes the SDK's `APIUserAbortError`, with a cause. */
export type ErrorMaker = (cause: Error) => Error;

export class SdkRequest {
  /** Calls back in the scope of the SDK's caller. */
  readonly inScope = inCallersScope(<T>(callback: () => T): T => callback());
  /** For the stream that the response may become. */
  readonly streamCall = Call.begin("the stream");
  readonly #identity: () => string;
  readonly #makeError: ErrorMaker;
  /** Set while it is under way. */
  #reject: ((error: unknown) => void) | undefined = undefined;
  #call: Call | undefined = undefined;
  #error: Error | undefined = undefined;
  /** Ends the attempt or the sleep that is under way. */
  #interrupt: (() => void) | undefined = undefined;

  constructor(identity: () => string, makeError: ErrorMaker) {
    this.#identity = identity;
    this.#makeError = makeError;
  }

  get isUnderWay(): boolean {
    return this.#reject !== undefined;
  }

  /** `work` runs in no scope, since the credentials that it fetches are shared by all the client's callers. */
  run<T>(work: () => Promise<T>): Promise<T> {
    const call = (this.#call = this.inScope(() => Call.begin("the request", this.#identity)));
    return new Promise<T>((resolve, reject) => {
      const refusal = call?.refusal();
      if (refusal !== undefined) return void setImmediate(reject, this.#makeError(refusal));
      const end = (): void => {
        this.#reject = this.#interrupt = undefined;
        call?.end();
      };
      this.#reject = reject;
      outsideScopes(work).then(
        (result) => (end(), resolve(result)),
        (error) => (end(), reject(error)),
      );
      call?.watch(() => this.#fail(call.fail()));
    });
  }

  /** One request on the wire. `fetch` may be the program's own, so it runs in the caller's scope. */
  attempt<T>(send: () => Promise<T>, controller: AbortController): Promise<T> {
    if (this.#error !== undefined) return Promise.reject(this.#error);
    this.#interrupt = () => controller.abort();
    return this.inScope(send).catch((error: Error) => {
      if (isStop(error)) this.#fail(error);
      throw error;
    });
  }

  /** `retry` sleeps on the global `setTimeout`, which it calls at once. A Retry-After can be long, so that is noted. */
  sleepAndRetry<T>(retry: () => Promise<T>): Promise<T> {
    if (this.#error !== undefined) return Promise.reject(this.#error);
    const { setTimeout, clearTimeout } = globalThis;
    const noting = (...args: Parameters<typeof setTimeout>): NodeJS.Timeout => {
      const timer = setTimeout(...args);
      this.#interrupt = () => (clearTimeout(timer), args[0]());
      return timer;
    };
    Reflect.set(globalThis, "setTimeout", noting);
    try {
      return retry();
    } finally {
      Reflect.set(globalThis, "setTimeout", setTimeout);
    }
  }

  /** Its body has been stopped, so a repeat must be refused. node-fetch would hide a refusal further down. */
  remember(): void {
    this.#call?.remember();
  }

  /** Throws if it has been stopped, so that the SDK prepares no further attempt. */
  check(): void {
    if (this.#error !== undefined) throw this.#error;
  }

  #fail(cause: Error): void {
    if (this.#error !== undefined) return;
    this.#call?.end();
    this.#error = this.#makeError(cause);
    this.#reject?.(this.#error);
    this.#interrupt?.();
  }
}
