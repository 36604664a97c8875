/**
 * The error of a stopped body travels on into streams that others have made of it, as with `Readable.fromWeb(body)`
 * or `got.stream(url)`. Programs pipe those with no `error` listener, and a cancellation must not crash them. So from
 * the first stop on, a stream that is destroyed with such an error gets a listener.
 */
import nodeStream, { type Readable } from "node:stream";
import type { Patches } from "../base/patches.ts";
import type { BuiltIn } from "../base/instrumentation.ts";

/** Causes are followed this far, since they can form a circle. */
const DEEPEST_CAUSE = 8;

const stops = new WeakMap<object, () => void>();
let waiting: Patches | undefined;

const ignore = (): void => {};

function stopBehind(error: unknown): (() => void) | undefined {
  for (let depth = 0; depth < DEEPEST_CAUSE && error instanceof Object; depth++) {
    if (stops.has(error)) return stops.get(error);
    error = Object.getOwnPropertyDescriptor(error, "cause")?.value;
  }
  return undefined;
}

function patchStreams(patches: Patches): void {
  for (const { prototype } of [nodeStream.Duplex, nodeStream.Readable, nodeStream.Writable]) {
    if (!Object.hasOwn(prototype, "destroy")) continue;
    patches.wrap(prototype as Readable, "destroy", (destroy) => {
      return function (this: Readable, ...args) {
        const onHandled = stopBehind(args[0]);
        if (onHandled !== undefined && !this.destroyed) {
          if (this.listenerCount("error") > 0) onHandled();
          this.on("error", ignore);
        }
        return destroy.apply(this, args);
      };
    });
  }
}

/** Call it before `error` goes into a stream. `onHandled` is called if it destroys one that has a listener. */
export function keepFromCrashing(error: Error, onHandled: () => void = ignore): Error {
  if (waiting?.active === true) patchStreams(waiting);
  waiting = undefined;
  if (!stops.has(error)) stops.set(error, onHandled);
  return error;
}

/** The listeners that are not the one added here. */
export function hasErrorListener(stream: NodeJS.EventEmitter): boolean {
  return stream.listeners("error").some((listener) => listener !== ignore);
}

export const unhandledStreamErrors: BuiltIn = (patches) => void (waiting = patches);
