/** The SDKs end a stream silently when it is aborted. One that a cancellation has cut short must throw. */
import type { Call } from "../../base/call.ts";
import type { ErrorMaker } from "./request.ts";

/** What `create({ stream: true })` gives. Its loop, `tee` and `toReadableStream` all call `iterator`. */
interface Stream {
  controller: AbortController;
  iterator: () => AsyncIterator<unknown>;
}

/** What `messages.stream()` and the like give. It reads a `Stream` by itself, and emits what it finds. */
export interface HelperStream {
  _emit(event: string, ...args: unknown[]): unknown;
  [Symbol.asyncIterator]?: () => AsyncIterator<unknown>;
}

export function isStream(value: unknown): value is Stream {
  const { controller, iterator } = (value ?? {}) as Partial<Stream>;
  return typeof iterator === "function" && typeof controller?.abort === "function";
}

/** Calls `ended`, which may throw, when the iterator is done or has failed. */
function onEnd(iterator: AsyncIterator<unknown>, ended: () => void): AsyncIterator<unknown> {
  const next = iterator.next.bind(iterator);
  iterator.next = (...args) =>
    next(...args).then(
      (step) => (step.done === true && ended(), step),
      (error) => (ended(), Promise.reject(error)),
    );
  return iterator;
}

export function watchStream(stream: Stream, call: Call, makeError: ErrorMaker): void {
  const { controller, iterator } = stream;
  let told = false;
  const ended = (): void => {
    call.end();
    if (!call.stopped || told) return;
    told = true;
    throw makeError(call.fail());
  };
  stream.iterator = () => onEnd(iterator.call(stream), ended);
  // The SDK aborts it when a loop is left early, and so may the program.
  controller.signal.addEventListener("abort", () => call.end(), { once: true });
  call.watchWhileHeld(controller, () => controller.abort());
}

/** A loop over a helper gets a failure only if it is waiting just then. */
export function watchHelper(helper: HelperStream, isOurs: (error: unknown) => boolean): void {
  const iterate = helper[Symbol.asyncIterator];
  if (typeof iterate !== "function" || typeof helper._emit !== "function") return;
  let failure: unknown;
  const emit = helper._emit.bind(helper);
  helper._emit = (event, ...args) => {
    if (event === "abort" && isOurs(args[0])) failure = args[0];
    return emit(event, ...args);
  };
  helper[Symbol.asyncIterator] = () => {
    // One that begins after the end would wait for good.
    if (failure !== undefined) return { next: () => Promise.reject(failure) };
    let told = false;
    return onEnd(iterate.call(helper), () => {
      if (failure === undefined || told) return;
      told = true;
      throw failure;
    });
  };
}
