/**
 * Finds a scope's main line through V8's async stack traces. All reliance on those is in this file.
 *
 * A trace follows a promise's awaiters upward for as long as each promise has exactly one: through `await`, `then`,
 * `Promise.all` and a live `race`. A *marker*, an async function with a name of its own, awaits the scope's body,
 * so it is in a trace exactly when that trace is of the main line. A promise that has two reactions, or that a callback
 * resolves by hand, ends the trace early. So a missing marker means "not proved", and never "no".
 */
import { react, settled } from "../../base/engine-promise.ts";
import { hrtime } from "../../base/real-timers.ts";
import { captureFrames, type Frames } from "../../base/stack.ts";

export type Trace = Frames;

/**
 * How a scope's async body is known in traces: by a promise that follows it, then by a marker, then by that marker's
 * name. Each costs more than the last, so it is made only when needed.
 */
export type BodyMark = Promise<unknown> | (() => Promise<unknown>) | string;

/** Where a scope keeps its mark. */
interface MarkedScope {
  readonly body: BodyMark | undefined;
  markBody(mark: BodyMark): void;
}

/** A promise that is resolved with this stays pending. */
export const NEVER: unknown = { then(): void {} };
/** Tells this copy's markers from those of another copy of the package. */
const COPY = hrtime()[1].toString(36);
let markersNamed = 0;
let tracesWork: boolean | undefined;

/** The name that identifies the scope's body in traces from now on. */
export function markerName(scope: MarkedScope): string | undefined {
  const mark = scope.body;
  if (mark === undefined || typeof mark === "string") return mark;
  const name = typeof mark === "function" ? giveName(mark) : addMarker(mark);
  scope.markBody(name);
  return name;
}

function giveName(marker: (...args: never[]) => unknown): string {
  const value = `body_${COPY}_${++markersNamed}`;
  Object.defineProperty(marker, "name", { value });
  return value;
}

interface Marker {
  readonly name: string;
  readonly follow: (follower: Promise<unknown>) => Promise<void>;
}

/** Naming a function is slow. One whose body has ended is in no trace, so the next scope can have it. */
let spareMarker: Marker | undefined;

function newMarker(): Marker {
  const follow = async (follower: Promise<unknown>): Promise<void> => {
    await follower;
    spareMarker = marker;
  };
  const marker: Marker = { name: giveName(follow), follow };
  return marker;
}

function addMarker(follower: Promise<unknown>): string {
  const { name, follow } = spareMarker ?? newMarker();
  spareMarker = undefined;
  void follow(follower);
  return name;
}

/** The running code below `above`, and its awaiters. */
export function traceHere(scope: MarkedScope, above: (...args: never[]) => unknown = traceHere): Trace {
  markerName(scope);
  return captureFrames(above);
}

/**
 * Calls `look` in a microtask whose stack goes on into the awaiters of the promise that `resolve` belongs to. That
 * promise is left as it is.
 */
export function amongAwaiters(resolve: (value: never) => void, look: () => void): void {
  void react(
    react(settled, () => (look(), NEVER)),
    resolve as () => void,
  );
}

async function testEngine(): Promise<void> {
  tracesWork = true;
  await react(settled, () => (tracesWork = captureFrames(captureFrames).some(isAwaiter)));
}

/** Whether the engine has async stack traces. It says yes until a microtask after it is first asked. */
export function engineTraces(): boolean {
  if (tracesWork === undefined) void testEngine();
  return tracesWork!;
}

/** Gives the trace of a wait's awaiters. */
export function traceWait(scope: MarkedScope, resolve: (value: never) => void, use: (awaiters: Trace) => void): void {
  // Without traces too it answers in a microtask, since the order of a turn depends on that.
  if (engineTraces()) markerName(scope);
  amongAwaiters(resolve, () => use(engineTraces() ? captureFrames(captureFrames).filter(isAwaiter) : []));
}

function isAwaiter(frame: NodeJS.CallSite): boolean {
  return frame.isAsync?.() === true;
}

export function isMainLine(trace: Trace, { body }: MarkedScope): boolean {
  const marker = typeof body === "string" ? trace.findLastIndex((frame) => frame.getFunctionName() === body) : -1;
  return marker >= 0 && !trace.some((frame, index) => index < marker && isPromiseAny(frame));
}

/** It drops a rejection unless every branch has one. */
function isPromiseAny(frame: NodeJS.CallSite): boolean {
  return frame.getFunctionName() === "any" && frame.getLineNumber() === null && frame.isAsync();
}

function isProgram(frame: NodeJS.CallSite): boolean {
  return frame.getLineNumber() !== null && frame.getFileName()?.startsWith("node:") !== true;
}

function isCalled(frame: NodeJS.CallSite): boolean {
  return isProgram(frame) && frame.isAsync?.() !== true;
}

/**
 * Whether the trace's awaiters are waiting for the running function itself. They are if it has just been resumed, or
 * is Node's own code. A function that it calls has the same awaiters in its trace, but may never be awaited.
 */
export function isResumedFunction(trace: Trace): boolean {
  const top = trace.findIndex((frame) => frame.getFileName() !== "node:internal/promise_hooks");
  return trace.findLastIndex(isCalled) <= top;
}

/** Whether a function is running that no other awaits. */
export function isLastOfLine(trace: Trace): boolean {
  return trace.some(isCalled) && !trace.some(isAwaiter);
}

/**
 * Whether an error has just been thrown into a generator. An async function that was compiled for ES2016 is one, and
 * has no async traces. The frame is the engine's own `throw`, whatever the compiler calls its helpers.
 */
export function isThrownIntoGenerator(trace: Trace): boolean {
  return trace.some((frame) => frame.getLineNumber() === null && frame.getFunctionName() === "throw");
}
