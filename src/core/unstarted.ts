/**
 * Warns of a body that is never started, as in `emitter.on("x", () => lock.hold(…))`.
 *
 * Nearly every call is awaited at once, so it only passes through a short list. One that is still there when Node next
 * polls may yet be started, and is reported only when it is collected, its loop closes or the process ends.
 */
import type { BaseLoop } from "./base-loop.ts";
import { currentScope, outsideScopes } from "./current.ts";
import { DeferredReport } from "./deferred-report.ts";
import { escapeControls } from "./errors.ts";
import { unwarned, warnOnce } from "./warnings.ts";

const { setImmediate } = process.getBuiltinModule("node:timers");

export interface Unstarted {
  /** The function that made it. */
  readonly caller: string;
  startExpected: boolean;
}

const young: Unstarted[] = [];
const reports = new WeakMap<object, DeferredReport>();
let anyReports = false;
/** Set while a look at `young` is scheduled. */
let reportingLoop: BaseLoop | undefined;

export function noteUnstarted(coroutine: Unstarted): void {
  young.push(coroutine);
  if (reportingLoop !== undefined) return;
  reportingLoop = currentScope().loop;
  outsideScopes(() => setImmediate(lookAtYoung));
}

/** `work` has started, was closed, or was given to something that is to start it. */
export function expectStart(work: object): void {
  if (!("startExpected" in work) || work.startExpected === true) return;
  work.startExpected = true;
  if (young[young.length - 1] === work) young.pop();
  else if (anyReports) reports.get(work)?.withdraw();
}

function lookAtYoung(): void {
  const loop = reportingLoop!;
  reportingLoop = undefined;
  for (const coroutine of young.splice(0)) {
    // Debug mode has a report of its own, which says where.
    if (coroutine.startExpected || loop.debugger !== undefined || !unwarned("ASYNCIO_NEVER_STARTED")) continue;
    reports.set(coroutine, new DeferredReport(loop, coroutine, warn.bind(undefined, coroutine.caller)));
    anyReports = true;
  }
}

function warn(caller: string): undefined {
  warnOnce(
    "ASYNCIO_NEVER_STARTED",
    `${escapeControls(caller)}() was called but never awaited, so its body did not run: await it, as in ` +
      "async () => await lock.hold(…) for a listener, or pass it to createTask(). Debug mode shows where.",
  );
}
