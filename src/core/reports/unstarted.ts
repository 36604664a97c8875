/**
 * Warns of a body that is never started, as in `emitter.on("x", () => lock.hold(…))`.
 *
 * Nearly every call is awaited at once, so it only passes through a short list. One that is still there when Node next
 * polls may yet be started, and is reported only when it is collected, its loop closes or the process ends.
 */
import { setImmediate } from "../../base/real-timers.ts";
import { currentScope, inheritedScope, outsideScopes } from "../current.ts";
import { DeferredReport } from "./deferred-report.ts";
import { escapeControls } from "../../base/errors.ts";
import { unwarned, warnOnce } from "../../base/warnings.ts";
import type { LoopCore } from "../loop/loop-core.ts";

export interface Unstarted {
  /** The function that made it. */
  readonly caller: string;
  startExpected: boolean;
}

const recent: Unstarted[] = [];
const reports = new WeakMap<object, DeferredReport>();
let anyReports = false;
let checkScheduled = false;

export function noteUnstarted(coroutine: Unstarted): void {
  recent.push(coroutine);
  if (checkScheduled) return;
  checkScheduled = true;
  const loop = inheritedScope()?.loop;
  outsideScopes(() => setImmediate(checkRecent, loop));
}

/** `work` has started, was closed, or was given to something that is to start it. */
export function expectStart(work: object): void {
  if (!("startExpected" in work) || work.startExpected === true) return;
  work.startExpected = true;
  while (recent.length > 0 && recent[recent.length - 1]!.startExpected) recent.pop();
  if (anyReports) reports.get(work)?.withdraw();
}

function checkRecent(makersLoop: LoopCore | undefined): void {
  checkScheduled = false;
  for (const coroutine of recent.splice(0)) {
    if (coroutine.startExpected || !unwarned("ASYNCIO_NEVER_STARTED")) continue;
    const loop = makersLoop ?? currentScope().loop;
    if (loop.debugger !== undefined) continue; // It has a report of its own, which says where.
    reports.set(
      coroutine,
      new DeferredReport(
        loop,
        coroutine,
        warnNeverStarted.bind(undefined, `${escapeControls(coroutine.caller)}() was called`),
      ),
    );
    anyReports = true;
  }
}

export function warnNeverStarted(what: string): undefined {
  warnOnce(
    "ASYNCIO_NEVER_STARTED",
    `${what} but never awaited, so its body did not run: pass it to createTask(), or await it, as in ` +
      "async () => await lock.hold(body) for a listener",
  );
}
