/**
 * Finds a scope's main line through V8's async stack traces. All reliance on those is in this file.
 *
 * A trace follows a promise's awaiters upward for as long as each promise has exactly one: through `await`, `then`,
 * `Promise.all` and a live `race`. A *marker*, an async function with a name of its own, awaits the scope's body,
 * so it is in a trace exactly when that trace is of the main line. A promise that has two reactions, or that a callback
 * resolves by hand, ends the trace early. So a missing marker means "not proved", and never "no".
 */
import { hrtime } from "../../base/real-timers.ts";
import type { Scope } from "../scope.ts";

export type Trace = readonly NodeJS.CallSite[];

/**
 * How a scope's async body is known in traces: by a promise that follows it, then by a marker, then by that marker's
 * name. Each costs more than the last, so it is made only when needed.
 */
export type BodyMark = Promise<unknown> | (() => Promise<unknown>) | string;

const settled = Promise.resolve();
/** A promise that is resolved with this stays pending. */
export const NEVER: unknown = { then(): void {} };
/** Tells this copy's markers from those of another copy of the package. */
const COPY = hrtime()[1].toString(36);
let markersNamed = 0;
let engineTraces: boolean | undefined;

/** The name that stands for the scope's body in traces from now on. */
export function markerName(scope: Scope): string | undefined {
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

/** A small integer. After `Infinity`, Node 20 tries again and again to optimise code that sets the limit, and fails. */
const NO_LIMIT = 0x3fffffff;

const keepFrames = (_error: Error, frames: Trace): Trace => frames;

function capture(above: (...args: never[]) => unknown): Trace {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is only put back
  const { prepareStackTrace, stackTraceLimit } = Error;
  const holder: { stack?: unknown } = {};
  Reflect.set(Error, "prepareStackTrace", keepFrames);
  Reflect.set(Error, "stackTraceLimit", NO_LIMIT);
  Error.captureStackTrace(holder, above);
  const { stack } = holder;
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return Array.isArray(stack) ? (stack as Trace) : [];
}

/** The running code below `above`, and its awaiters. */
export function traceHere(scope: Scope, above: (...args: never[]) => unknown = traceHere): Trace {
  markerName(scope);
  return capture(above);
}

/**
 * Calls `look` in a microtask whose stack goes on into the awaiters of the promise that `resolve` belongs to. That
 * promise is left as it is.
 */
export function amongAwaiters(resolve: (value: never) => void, look: () => void): void {
  void settled.then(() => (look(), NEVER)).then(resolve as () => void);
}

async function testEngine(): Promise<void> {
  await settled.then(() => (engineTraces = capture(capture).some((frame) => frame.isAsync?.())));
}

/** Gives the trace of a wait's awaiters, or `undefined` on an engine that has no such traces. */
export function traceWait(scope: Scope, resolve: (value: never) => void, use: (trace?: Trace) => void): void {
  if (engineTraces === undefined) void testEngine();
  markerName(scope);
  amongAwaiters(resolve, () => use(engineTraces === true ? capture(capture).filter(isAwaiter) : undefined));
}

function isAwaiter(frame: NodeJS.CallSite): boolean {
  return frame.isAsync();
}

export function isMainLine(trace: Trace, { body }: Scope): boolean {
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
 * Whether the running code is awaited by the main line, and not merely called by it: an async function that is called
 * may never be awaited. That holds for the function which has just been resumed, and for Node's own code alone.
 */
export function isMainLineItself(trace: Trace, scope: Scope): boolean {
  const called = trace.findLastIndex(isCalled);
  return called <= 0 && isMainLine(trace, scope);
}

/**
 * Names a line by its outermost function, or gives "". A line keeps that through its cleanup, whereas a job that a
 * queue has just started has the queue's own functions below it.
 */
export function lineOf(trace: Trace): string {
  const root = trace.findLast(isProgram);
  if (root === undefined) return "";
  return `${root.getFileName()}:${root.getEnclosingLineNumber?.()}:${root.getEnclosingColumnNumber?.()}`;
}

/**
 * Whether an async function that was compiled to a generator has just been thrown into. It has no traces, and these
 * are the names that TypeScript and esbuild, and Babel and SWC, give the callback which does that.
 */
export function isTranspiledCatch(trace: Trace): boolean {
  const name = trace.findLast(isCalled)?.getFunctionName();
  return name === "rejected" || name === "_throw";
}
