/** A connection that the program opens itself. Those of a pool are opened in no scope. */
import { nextTick, setImmediate } from "../../../base/real-timers.ts";
import { Call } from "../../base/call.ts";
import { outsideScopes } from "../../base/scopes.ts";
import { closeConnection, type Connection } from "./internals.ts";
import { hasWaitingWork } from "./turn.ts";

const ofKnex = new WeakSet<Connection>();

/**
 * Call it in `connect()`. Unless its pool is instrumented too, Knex connects in the scope of one waiter, and gives a
 * failure to whichever is first in its queue.
 */
export function belongsToKnex(connection: Connection): boolean {
  if (new Error().stack?.includes("acquireRawConnection") === true) ofKnex.add(connection);
  return ofKnex.has(connection);
}

/** Call it in the connection's constructor. Connecting is stopped only if somebody waits for that, and nobody for more. */
export function watchConnecting(connection: Connection): void {
  const isAwaited = (): boolean =>
    connection.threadId === null &&
    !connection._closing &&
    connection.listenerCount("connect") > 0 &&
    connection.listenerCount("error") > 0 &&
    !hasWaitingWork({ connection });
  // By then the caller has added its listeners, and the server's greeting has not been read.
  nextTick(() => {
    if (!isAwaited() || ofKnex.has(connection)) return;
    const { socketPath, host, port } = connection.config;
    const call = Call.begin("connecting", () => `mysql ${socketPath ?? `${host}:${port}`}`);
    if (call === undefined) return;
    const fail = (): void => void (isAwaited() && closeConnection(connection, call.fail()));
    if (call.refusal() !== undefined) return void outsideScopes(() => setImmediate(fail));
    call.watchWhileHeld(connection, fail);
    connection._command?.once("end", () => call.end());
  });
}
