/** Finds the real work that a simulation has set off, through Node's async hooks, so that no global is patched. */
import { type AsyncHook, createHook } from "node:async_hooks";
import { inheritedScope } from "../core/current.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** Work that ends by calling back once: file and DNS requests, connects, crypto jobs, ticks. */
const ONE_SHOT = /^(FSREQ|TickObject$|Immediate$)|(REQ|REQWRAP|REQUEST|CONNECTWRAP|QUERYWRAP)$/;
/** Sources that may call back at some time, or never. */
const OPEN_ENDED = /^(Timeout|TCPWRAP|PIPEWRAP|UDPWRAP|PROCESSWRAP|MESSAGEPORT|WORKER|TCPSERVERWRAP|PIPESERVERWRAP)$/;

interface NodeResource {
  hasRef?(): boolean | undefined;
  ondone?: unknown;
  buffer?: unknown;
  _destroyed?: boolean;
  _repeat?: number | null;
}

interface Tracked {
  type: string;
  resource: WeakRef<NodeResource>;
  webCrypto: boolean;
}

const trackers = new Map<LoopCore, RealWork>();
let hook: AsyncHook | undefined;

function calledBack(id: number): void {
  for (const tracker of trackers.values()) tracker.calledBack(id);
}

/** On newer versions of Node, only the stack tells a Web Crypto job from a synchronous one: neither has a callback. */
function isWebCrypto(type: string): boolean {
  return type.endsWith("REQUEST") && /SubtleCrypto|webcrypto|jobPromise/.test(new Error().stack ?? "");
}

function makeHook(): AsyncHook {
  return createHook({
    init(id, type, _trigger, resource) {
      if (type === "PROMISE" || type === "asyncio-ts") return;
      const loop = inheritedScope()?.loop;
      if (loop === undefined || !(type === "ZLIB" || ONE_SHOT.test(type) || OPEN_ENDED.test(type))) return;
      trackers.get(loop)?.track(id, { type, resource: new WeakRef(resource), webCrypto: isWebCrypto(type) });
    },
    before: calledBack,
  });
}

/**
 * - `running`: work that will end, such as a file read.
 * - `possible`: a socket, child or timer that keeps Node alive, and may be what a foreign promise waits for.
 * - `background`: only servers and intervals, which never end by themselves.
 */
export type Activity = "running" | "possible" | "background" | "none";

export class RealWork {
  readonly #tracked = new Map<number, Tracked>();
  readonly #loop: LoopCore;

  constructor(loop: LoopCore) {
    this.#loop = loop;
    trackers.set(loop, this);
    (hook ??= makeHook()).enable();
  }

  stop(): void {
    trackers.delete(this.#loop);
    if (trackers.size === 0) hook?.disable();
  }

  track(id: number, entry: Tracked): void {
    this.#tracked.set(id, entry);
  }

  calledBack(id: number): void {
    const entry = this.#tracked.get(id);
    if (entry !== undefined && ONE_SHOT.test(entry.type)) this.#tracked.delete(id);
  }

  activity(): Activity {
    if (this.#loop.outsideJobs > 0) return "running";
    let activity: Activity = "none";
    for (const [id, entry] of this.#tracked) {
      const { type } = entry;
      const resource = entry.resource.deref();
      // Synchronous crypto calls make a request too, but give it no callback.
      if (
        resource === undefined ||
        resource._destroyed ||
        (type.endsWith("REQUEST") && !resource.ondone && !entry.webCrypto)
      ) {
        this.#tracked.delete(id);
      } else if (type === "ZLIB") {
        if (resource.buffer) return "running";
      } else if (ONE_SHOT.test(type)) {
        return "running";
      } else if (resource.hasRef?.() === true) {
        if (!type.endsWith("SERVERWRAP") && !resource._repeat) activity = "possible";
        else if (activity === "none") activity = "background";
      }
    }
    return activity;
  }
}
