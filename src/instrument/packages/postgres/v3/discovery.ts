/** Version 3 shows a query neither its pool's options, nor its connection, nor its socket. These find them, with no I/O. */
import type net from "node:net";
import { queueMicrotask, setImmediate } from "../../../../base/real-timers.ts";
import { observeSockets } from "../reach.ts";
import type { PoolOptions } from "../route.ts";
import { type Connection, type Query3, TICKET } from "./internals.ts";

/** A helper such as `sql(columns)` is given the options as its query is built. This adds one that adds no text. */
export function learnOptions(query: Query3, builderPrototype: object, learn: (options: PoolOptions) => void): void {
  function addHelper(): void {
    const { strings, args } = query;
    const build = (_text: string, _values: unknown, _types: unknown, options: PoolOptions): string => {
      learn(options);
      return "";
    };
    // The package reads this last, and then goes on with the query as it was.
    const restore = (): string => (Object.assign(query, { strings, args }), "");
    query.strings = Object.defineProperty([...strings], strings.length, { get: restore });
    query.args = [...(query.tagged ? args : []), Object.assign(Object.create(builderPrototype) as object, { build })];
  }
  const settle = (value: unknown): void => void Object.defineProperty(query, "cancelled", { value, writable: true });
  // It is read just before the query is built.
  Object.defineProperty(query, "cancelled", {
    get() {
      settle(null);
      if (!query[TICKET]!.isWithdrawn) addHelper();
      return null;
    },
    set: settle,
  });
}

/**
 * Finds the socket of the connection that is writing a query now. It writes in an immediate, which will run between one
 * that is set here and one that the returned function sets. A long statement is written at once, and is missed.
 */
function watchForSocket(): (see: (socket: net.Socket) => void) => void {
  let tell: ((socket: net.Socket) => void) | undefined;
  let stopObserving: (() => void) | undefined;
  let isOpen = true;
  setImmediate(() => tell && (stopObserving = observeSockets("write", (socket) => (tell!(socket), true))));
  queueMicrotask(() => (isOpen = false));
  return (see) => {
    if (!isOpen) return;
    [isOpen, tell] = [false, see];
    setImmediate(() => stopObserving?.());
  };
}

/**
 * Calls `onWritten` as the query's `onexecute`. The package would skip that for a cursor, and for a statement whose
 * parameters it must ask about, which it tells by reading `describeFirst` a second time, after it has built the query.
 */
export function revealConnection(query: Query3, onWritten: (connection: Connection) => unknown): void {
  const ticket = query[TICKET]!;
  let describeFirst: unknown;
  let reads = 0;
  let showCursor: (() => void) | undefined;
  let findSocket: ReturnType<typeof watchForSocket> | undefined;
  Object.defineProperty(query, "describeFirst", {
    get() {
      if (++reads !== 2 || query.options.simple === true) return describeFirst;
      const { cursorFn } = query;
      if (cursorFn === undefined) return false;
      query.cursorFn = undefined;
      showCursor = () => void ((query.cursorFn = cursorFn), (showCursor = undefined));
      queueMicrotask(() => showCursor?.());
      return false;
    },
    set(value: unknown) {
      describeFirst = value;
      if (reads === 0 && (ticket.session?.wantsSocket() ?? true)) findSocket = watchForSocket();
    },
    configurable: true,
  });
  query.options.onexecute = (connection) => {
    showCursor?.();
    const hasRoom = onWritten(connection);
    findSocket?.(ticket.session!.socketTaker());
    return hasRoom;
  };
}
