/** Finds the real work that a simulation has set off, through Node's async hooks, so that no global is patched. */
import { type AsyncHook, createHook, type HookCallbacks } from "node:async_hooks";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { inheritedScope } from "../../core/current.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import { handleOf, kindOf, type NodeResource, type RealThing, watchKindOf } from "./real-things.ts";
import { startingWebCryptoJob } from "./web-crypto.ts";

/** Sees each of Node's resources as it is made. Gives true if it has taken that over, so that it is no longer real. */
export type Inspector = (type: string, resource: object) => boolean;

interface Tracked {
  type: string;
  resource: WeakRef<NodeResource>;
  webCrypto: boolean;
}

const trackers = new Map<LoopCore, RealWork>();
let hook: AsyncHook | undefined;

function currentTracker(): RealWork | undefined {
  const loop = inheritedScope()?.loop;
  return loop && trackers.get(loop);
}

function makeHook(): AsyncHook {
  const callbacks: HookCallbacks = {
    init(id, type, _trigger, resource) {
      if (type !== "PROMISE" && type !== "asyncio-ts") currentTracker()?.made(id, type, resource);
    },
    before(id) {
      for (const tracker of trackers.values()) tracker.calledBack(id);
    },
  };
  return createHook(Object.assign(callbacks, { trackPromises: false }));
}

/** A request may go out on a pooled connection that is older than the simulation. These channels name its socket. */
const REQUEST_CHANNELS = ["undici:client:sendHeaders", "http.client.request.start"];

function requestSent(message: unknown): void {
  const { socket, request } = message as { socket?: object; request: { socket?: object } };
  const handle = handleOf(socket ?? request.socket);
  if (handle !== undefined) currentTracker()?.borrowed(handle);
}

export class RealWork {
  readonly #tracked = new Map<number, Tracked>();
  readonly #loop: LoopCore;
  readonly #inspect: Inspector;
  #immediates: NodeResource[] = [];
  #ticksMade = 0;
  #callbacks = 0;
  #usesSockets = false;

  constructor(loop: LoopCore, inspect: Inspector) {
    this.#loop = loop;
    this.#inspect = inspect;
    if (trackers.size === 0) for (const name of REQUEST_CHANNELS) subscribe(name, requestSent);
    trackers.set(loop, this);
    (hook ??= makeHook()).enable();
  }

  /** How many ticks the simulation has queued. */
  get ticksMade(): number {
    return this.#ticksMade;
  }

  /** How often its real work, other than timers, has called back. */
  get callbacks(): number {
    return this.#callbacks;
  }

  get usesSockets(): boolean {
    return this.#usesSockets;
  }

  stop(): void {
    if (!trackers.delete(this.#loop) || trackers.size > 0) return;
    hook?.disable();
    for (const name of REQUEST_CHANNELS) unsubscribe(name, requestSent);
  }

  made(id: number, type: string, resource: NodeResource): void {
    if (this.#inspect(type, resource)) return;
    this.#usesSockets ||= type === "TCPWRAP" || type === "TCPSERVERWRAP";
    if (type === "TickObject") this.#ticksMade++;
    else if (type === "Immediate") this.#immediates.push(resource);
    else if (watchKindOf(type) !== undefined) {
      const webCrypto = type.endsWith("REQUEST") && startingWebCryptoJob();
      this.#tracked.set(id, { type, resource: new WeakRef(resource), webCrypto });
    }
  }

  borrowed(handle: NodeResource): void {
    this.#tracked.set(handle.getAsyncId!(), { type: "TCPWRAP", resource: new WeakRef(handle), webCrypto: false });
  }

  calledBack(id: number): void {
    const entry = this.#tracked.get(id);
    if (entry === undefined) return;
    if (entry.type !== "Timeout") this.#callbacks++;
    if (watchKindOf(entry.type) === "once") this.#tracked.delete(id);
  }

  immediatePending(): boolean {
    if (this.#immediates.length > 0) this.#immediates = this.#immediates.filter((each) => !each._destroyed);
    return this.#immediates.length > 0;
  }

  /** What is under way, or may yet call back. */
  survey(): RealThing[] {
    const things: RealThing[] = this.#loop.outsideJobs > 0 ? [{ kind: "job", resource: {} }] : [];
    for (const [id, { type, resource: reference, webCrypto }] of this.#tracked) {
      const resource = reference.deref();
      // Synchronous crypto calls make a request too, but give it no callback.
      const synchronous = type.endsWith("REQUEST") && !resource?.ondone && !webCrypto;
      if (resource === undefined || resource._destroyed || synchronous) {
        this.#tracked.delete(id);
      } else {
        const kind = kindOf(type, resource);
        if (kind !== undefined) things.push({ kind, resource });
      }
    }
    return things;
  }
}
