/**
 * Queries that the program made itself: cursors, streams of rows, COPY in both directions, and any other object with
 * `submit`. Their servers may be waiting for the client, where a cancel request does nothing. They are recognised by
 * their members, and one that is not recognised gets the cancel request alone.
 */
import type { EventEmitter } from "node:events";
import type { Readable, Writable } from "node:stream";
import { setImmediate } from "../../../base/real-timers.ts";
import { inCallersScope } from "../../base/scopes.ts";
import { type Callback, type Connection, ignore, override, type Query } from "./internals.ts";
import { type Origin, type Rules, STATEMENT, Statement, statementOf } from "./statement.ts";

const HANDLERS = [
  "handleRowDescription",
  "handleDataRow",
  "handlePortalSuspended",
  "handleEmptyQuery",
  "handleCommandComplete",
  "handleCopyInResponse",
  "handleCopyData",
  "handleError",
  "handleReadyForQuery",
] as const;

type HandlerName = (typeof HANDLERS)[number];
type Handler = (...args: unknown[]) => unknown;

interface Cursor extends Query {
  state: string;
  connection: object | null;
  /** The callbacks of the read under way, and of those behind it. */
  _cb: Callback | null;
  _queue: unknown[];
  read: Handler;
  close: Handler;
}

interface CopyIn extends Query, Writable {
  chunks: unknown[];
  _gotCopyInResponse: boolean;
  /** Set once the end of the data has been sent. */
  cb_ReadyForQuery: unknown;
}

interface CopyOut extends Query, Readable {
  /** Null once the data has ended. Until then it reads the socket in pg's place, while `_drained`. */
  _buffer: unknown;
  _drained: boolean;
  _forward(): void;
}

/** Node throws an `error` event that has no listener, also one that a listener passes on to another stream. */
function ignoreIfUnhandled(emitter: Partial<EventEmitter>, error: Error): void {
  const { emit } = emitter;
  if (typeof emit !== "function") return;
  override(emitter, "emit", (event: string | symbol, ...args: unknown[]) => {
    try {
      return emit.call(emitter, event, ...args);
    } catch (thrown) {
      if (thrown !== error) throw thrown;
      return false;
    }
  });
}

class Submitted extends Statement {
  readonly #inScope = inCallersScope((run: () => unknown) => run());
  #raised = false;

  override get endsByItself(): boolean {
    return false;
  }

  override attach(query: Query, connection: Connection): void {
    this.query = query;
    this.connection = connection;
    const isHooked = STATEMENT in query;
    override(query as { [STATEMENT]?: Statement }, STATEMENT, this);
    if (isHooked) return;
    const handlers = query as unknown as Record<HandlerName, Handler | undefined>;
    for (const name of HANDLERS) {
      const handler = handlers[name];
      if (typeof handler !== "function") continue;
      override(handlers, name, (...args) => (statementOf(query) as Submitted).#receive(name, handler, args));
    }
  }

  /** A message of the server has come for it since it was told to stop. */
  protected messageAfterStop(_name: HandlerName): void {}

  protected override deliver(error: Error): void {
    ignoreIfUnhandled(this.query as Partial<EventEmitter>, error);
    this.#inScope(() => this.raise(error));
  }

  protected raise(error: Error): void {
    this.query.handleError(error, this.connection);
  }

  #receive(name: HandlerName, handler: Handler, args: unknown[]): void {
    const goesOn = name === "handleError" ? this.#passesError(args[0]) : this.failure === undefined;
    if (goesOn) this.#inScope(() => handler.apply(this.query, args));
    if (this.stopped && this.inFlight) this.messageAfterStop(name);
  }

  #passesError(error: unknown): boolean {
    if (error !== this.failure) return this.receiveError(error);
    const isFirst = !this.#raised;
    this.#raised = true;
    return isFirst;
  }
}

/** pg-cursor, by itself or inside pg-query-stream. */
class SubmittedCursor extends Submitted {
  get #stream(): Readable | undefined {
    return "cursor" in this.query ? (this.query as unknown as Readable) : undefined;
  }

  get #cursor(): Cursor {
    return ("cursor" in this.query ? this.query.cursor : this.query) as Cursor;
  }

  override interrupt(): boolean {
    if (this.#abortIfIdle()) return true;
    // The rows of a read that has been answered are handed over in an immediate.
    setImmediate(() => this.#abortIfIdle());
    return false;
  }

  override abort(): void {
    const cursor = this.#cursor;
    const isAwaited = this.#stream?.listenerCount("error") ?? (cursor._cb ? 1 : cursor._queue.length);
    if (isAwaited > 0 || this.failure !== undefined) return super.abort();
    const { read } = cursor;
    override(cursor, "read", (...args) => (this.call!.fail(), read.apply(cursor, args)));
    this.fail(this.call!.error());
  }

  protected override messageAfterStop(name: HandlerName): void {
    if (name === "handlePortalSuspended") this.#abortNow();
    else if (name === "handleRowDescription") this.#abortIfIdle();
  }

  protected override raise(error: Error): void {
    const cursor = this.#cursor;
    const { close, state, _cb: pendingRead } = cursor;
    // Otherwise it would wait for a ReadyForQuery that may have passed, or may never come.
    override(cursor, "close", (...args) => ((cursor.connection = null), close.apply(cursor, args)));
    // Older versions expect a connection even if they were never submitted.
    cursor.connection ??= { removeListener: ignore, sync: ignore };
    super.raise(error);
    cursor._cb = null;
    // One that has sent Sync ignores errors, although its last read is still to be answered.
    if (state === "done") pendingRead?.(error);
    this.#stream?.destroy(error);
  }

  #abortIfIdle(): boolean {
    const { state, _cb } = this.#cursor;
    return state === "idle" && !_cb && this.#abortNow();
  }

  #abortNow(): boolean {
    const { state } = this.#cursor;
    if (this.failure !== undefined || !this.inFlight || state === "done" || state === "error") return false;
    // The cursor is about to send Sync, which would commit what it wrote. After an error, that rolls back.
    this.connection.execute({ portal: "stopped by a cancellation" });
    this.abort();
    return true;
  }
}

/** Ends a stream of pg-copy-streams, whose own ways of failing leave it open or write to the connection. */
function destroyCopy(stream: CopyIn | CopyOut, error: Error): void {
  // This clears the timer of `query_timeout`.
  stream.callback?.(error);
  if (stream.destroyed) (stream as { cb_destroy?: (error: Error) => void }).cb_destroy?.(error);
  override(stream, "_destroy", (reason, done) => done(reason));
  stream.destroy(error);
}

class SubmittedCopyIn extends Submitted {
  /** Whether the end of the data is this object's to send. */
  #mustEnd = false;

  /** CopyFail is enough, unless the server is held up. */
  override get pauseBeforeRequest(): number | undefined {
    return this.#mustEnd ? 50 : undefined;
  }

  override interrupt(): boolean {
    const stream = this.query as CopyIn;
    // With all its data sent, it is like any other statement, and may still succeed.
    if (stream.cb_ReadyForQuery || this.error !== undefined) return false;
    this.#mustEnd = true;
    // One that the program has destroyed has sent its own.
    if (stream._gotCopyInResponse && !stream.destroyed) this.messageAfterStop("handleCopyInResponse");
    this.abort();
    return false;
  }

  protected override messageAfterStop(name: HandlerName): void {
    if (name === "handleCopyInResponse" && this.#mustEnd) this.connection.sendCopyFail("stopped by a cancellation");
  }

  protected override raise(error: Error): void {
    const stream = this.query as CopyIn;
    stream.chunks = [];
    destroyCopy(stream, error);
  }
}

class SubmittedCopyOut extends Submitted {
  override interrupt(): boolean {
    const stream = this.query as CopyOut;
    if (stream._buffer === null) return false;
    this.abort();
    // A server that is blocked in writing does not act on a cancel request, so the rest is read and dropped.
    override(stream, "push", () => true);
    stream._drained = true;
    stream._forward();
    return false;
  }

  protected override raise(error: Error): void {
    destroyCopy(this.query as CopyOut, error);
  }
}

function isCursor(query: Partial<Cursor> | undefined): boolean {
  return typeof query?.read === "function" && typeof query.state === "string" && Array.isArray(query._queue);
}

export function submitted(
  query: Query & { cursor?: Partial<Cursor> },
  rules: Rules,
  origin: Origin | undefined,
): Statement {
  if (isCursor(query.cursor ?? query)) return new SubmittedCursor(rules, origin);
  const [copiesIn, copiesOut] = ["_gotCopyInResponse" in query, "_forward" in query && "_drained" in query];
  if (copiesIn === copiesOut) return new Submitted(rules, origin);
  return copiesIn ? new SubmittedCopyIn(rules, origin) : new SubmittedCopyOut(rules, origin);
}
