import { inspect } from "node:util";
import { creationSites } from "./call-site.ts";
import type { Future } from "../future.ts";
import type { Handle } from "../handle.ts";
import type { Task } from "../task.ts";

/** What an exception handler is told. Only `message` is always there. */
export interface ExceptionContext {
  /** What happened, in words. */
  message: string;
  /** What was thrown. Test for it with `in`: `undefined` can be thrown too. */
  exception?: unknown;
  /** The future concerned, such as one whose exception nobody retrieved. */
  future?: Future<unknown>;
  /** The task concerned. */
  task?: Task<unknown>;
  /** The scheduled callback concerned. */
  handle?: Handle;
  /** The transport concerned. */
  transport?: object;
  /** The protocol concerned, such as one whose callback threw. */
  protocol?: object;
  /** In debug mode, the user's frames where the subject of the report was created. */
  sourceTraceback?: string;
  /** In debug mode, the user's frames where the callback concerned was scheduled. */
  handleTraceback?: string;
  /** In debug mode, the user's frames at the wait concerned. */
  waitTraceback?: string;
  [detail: string]: unknown;
}

/** Adds where the subjects of a report were created, as far as debug mode recorded it. */
export function withTracebacks(context: ExceptionContext, runningHandle: Handle | undefined): ExceptionContext {
  const siteOf = (subject: object | undefined): string | undefined => subject && creationSites.get(subject)?.format();
  const sourceTraceback = siteOf(context.task ?? context.future ?? context.handle ?? context.transport);
  const handleTraceback = siteOf(context.handle ?? runningHandle);
  return { ...(sourceTraceback && { sourceTraceback }), ...(handleTraceback && { handleTraceback }), ...context };
}

export function formatContext(context: ExceptionContext): string {
  const { message, exception, sourceTraceback, handleTraceback, waitTraceback, ...details } = context;
  const lines = [`asyncio-ts: ${message}`];
  if (details.future === details.task) delete details.future;
  for (const [key, value] of Object.entries(details)) {
    if (value !== undefined) lines.push(`  ${key}: ${describe(value)}`);
  }
  if (waitTraceback) lines.push("  waiting:", waitTraceback);
  if (sourceTraceback) lines.push("  created:", sourceTraceback);
  if (handleTraceback && handleTraceback !== sourceTraceback) lines.push("  scheduled:", handleTraceback);
  if ("exception" in context) lines.push(inspect(exception));
  return lines.join("\n");
}

function describe(value: unknown): string {
  const method = (value as { toString?: (this: unknown) => string } | null)?.toString;
  const describesItself = typeof value === "object" && method !== undefined && method !== Object.prototype.toString;
  return describesItself ? method.call(value) : inspect(value, { depth: 0, breakLength: Infinity });
}
