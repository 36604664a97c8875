import type { CipherNameAndProtocol, PeerCertificate, TLSSocket } from "node:tls";
import { isError, isNativePromise } from "../base/realm.ts";
import { realTime } from "../scheduler/clock.ts";
import { copyContext } from "../core/context.ts";
import { type AsyncContext, asyncContextWith } from "../core/current.ts";
import { show } from "../base/errors.ts";
import { Scope } from "../core/scope.ts";
import type { Address } from "../drivers/driver.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** What `getExtraInfo` knows. On a Unix socket, `peername` and `sockname` are paths. */
export interface ExtraInfo {
  /** The address of the other end. */
  peername: Address;
  /** The address of this end. */
  sockname: Address;
  /** The descriptor, which stays the transport's to close. */
  fd: number;
  /** The Node stream under a pipe. */
  pipe: NodeJS.ReadableStream | NodeJS.WritableStream;
  /** On TLS: Node's socket underneath. */
  tlsSocket: TLSSocket;
  /** On TLS: the peer's certificate, if it sent one. */
  peercert: PeerCertificate;
  /** On TLS: the cipher that was agreed. */
  cipher: CipherNameAndProtocol;
  /** On TLS: the protocol that ALPN chose, if any. */
  alpnProtocol: string;
  /** On TLS: the name that the client asked for, if any. */
  servername: string;
}

/** The callbacks that every transport makes. A protocol is any object, and each callback is optional. */
export interface BaseProtocol<T> {
  /** The transport is ready for use. This call comes first, exactly once. */
  connectionMade?(transport: T): unknown;
  /** The transport has ended: last, exactly once. `error` is undefined after an orderly close or an abort. */
  connectionLost?(error: Error | undefined): unknown;
  /** The write buffer has gone above its high-water mark. */
  pauseWriting?(): unknown;
  /** The write buffer is back at its low-water mark. */
  resumeWriting?(): unknown;
}

/** The library's own protocols run no user code, so they skip the switch of context. */
export const OWN_PROTOCOL: unique symbol = Symbol("own protocol");

/** AsyncContext for callbacks: those of now, but in no task. */
export function callbackAsyncContext(loop: LoopCore): AsyncContext {
  return asyncContextWith(new Scope(loop, undefined, copyContext()));
}

/** Makes the protocol for a channel, and destroys the channel if that fails. */
export function protocolFor<P>(channel: { destroy(): void } | undefined, factory: () => P): P {
  try {
    const protocol = factory();
    if (typeof protocol === "object" && protocol !== null && !isNativePromise(protocol)) return protocol;
    throw new TypeError(`a protocol factory must return an object, not ${show(protocol)}`);
  } catch (error) {
    channel?.destroy();
    throw error;
  }
}

type Callback = (first: unknown, second: unknown) => unknown;

/** Calls a protocol, in the context where the transport was made, from `connectionMade` to `connectionLost`. */
export abstract class BaseTransport<P extends BaseProtocol<never>> {
  /** @internal */
  readonly loop: LoopCore;
  /** @internal */
  protocol: P;
  /** @internal */
  closing = false;
  /** @internal The connection is gone; `connectionLost` has been queued or called. */
  lost = false;
  #onLost: ((transport: this) => void) | undefined = undefined;
  #asyncContext: AsyncContext | undefined = undefined;

  /** @internal */
  constructor(loop: LoopCore, protocol: P) {
    this.loop = loop;
    this.protocol = protocol;
    this.setProtocol(protocol);
    loop.resources.track(this);
  }

  /** The protocol that it calls. */
  getProtocol(): P {
    return this.protocol;
  }

  /** Calls `protocol` from now on. That gets no `connectionMade`. */
  setProtocol(protocol: P): void {
    this.protocol = protocol;
    if (!(OWN_PROTOCOL in protocol)) this.#asyncContext ??= callbackAsyncContext(this.loop);
  }

  /** Whether it is closed, or has begun to close. */
  isClosing(): boolean {
    return this.closing;
  }

  /** One of the facts in `ExtraInfo`, such as `"peername"`; or `fallback` if this transport lacks it. */
  getExtraInfo<Name extends keyof ExtraInfo>(name: Name): ExtraInfo[Name] | undefined;
  getExtraInfo<Name extends keyof ExtraInfo, F>(name: Name, fallback: F): ExtraInfo[Name] | F;
  getExtraInfo(name: string, fallback?: unknown): unknown;
  getExtraInfo(name: string, fallback?: unknown): unknown {
    return this.info(name) ?? fallback;
  }

  abstract close(): void;

  /** @internal */
  abstract info(name: string): unknown;

  /** @internal Lets go of the system's resources. */
  abstract release(): void;

  /** @internal */
  shutDown(): void {
    this.close();
  }

  /** @internal */
  destroy(): void {
    this.lose(undefined);
  }

  /** @internal */
  leftOpen(): boolean {
    return !this.closing;
  }

  /** @internal */
  ownsDescriptor(fd: number): boolean {
    return !this.lost && this.info("fd") === fd;
  }

  /** @internal Ends the connection now. The protocol is told in the next turn, never from inside its own call. */
  lose(error: Error | undefined): void {
    if (this.lost) return;
    this.closing = this.lost = true;
    this.release();
    this.loop.scheduler.enqueue({
      run: () => {
        this.beforeLost();
        this.notify("connectionLost", error);
        this.#onLost?.(this);
        this.loop.resources.untrack(this);
      },
    });
  }

  /** @internal Has its one owner called after `connectionLost`. */
  whenLost(callback: (transport: this) => void): void {
    this.#onLost = callback;
  }

  /** @internal The last chance to call the protocol. */
  beforeLost(): void {}

  /** @internal Calls the protocol if it has that callback. */
  notify(name: keyof P & string, first?: unknown, second?: unknown): unknown {
    const callback = this.protocol[name] as Callback | undefined;
    if (callback === undefined) return undefined;
    const { debugger: debug } = this.loop;
    const began = debug === undefined ? 0 : realTime();
    try {
      const result =
        this.#asyncContext === undefined
          ? callback.call(this.protocol, first, second)
          : this.#asyncContext.runInAsyncScope(callback, this.protocol, first, second);
      if (isNativePromise(result)) result.catch((error: unknown) => this.protocolFailed(name, error));
      debug?.reportIfSlow(`protocol.${name}()`, began, { transport: this, protocol: this.protocol });
      return result;
    } catch (error) {
      this.protocolFailed(name, error);
      return undefined;
    }
  }

  /** @internal A protocol that has thrown is in an unknown state, so its connection ends. */
  protocolFailed(name: string, exception: unknown): void {
    this.report(name, exception);
    this.lose(isError(exception) ? exception : new Error(`protocol.${name}() threw`, { cause: exception }));
  }

  /** @internal */
  report(name: string, exception: unknown): void {
    const { protocol } = this;
    this.loop.facade.callExceptionHandler({
      message: `Exception in protocol.${name}()`,
      exception,
      transport: this,
      protocol,
    });
  }
}
