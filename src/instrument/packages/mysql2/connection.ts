/** Every request on a connection, of whatever form, passes through `addCommand` while its caller is still running. */
import { Call } from "../../base/call.ts";
import type { Patches } from "../../base/patches.ts";
import { inScope, outsideScopes } from "../../base/scopes.ts";
import { statementIdentity } from "../../sql/statement.ts";
import { belongsToKnex, watchConnecting } from "./connecting.ts";
import { type Command, type Connection, type ConnectionClass, textOf } from "./internals.ts";
import { dialectOf, policyOf, setsAutocommit } from "./policy.ts";
import { callersCallback, Reply } from "./reply.ts";
import { Session, sessions } from "./session.ts";
import { Turn, turnOf } from "./turn.ts";

/** `connection.execute()` while it runs. It adds two commands, a preparation and an execution, which are one call. */
let executing: { connection: Connection; preparation?: Command } | undefined;

function beginCall(command: Command): Call | undefined {
  const text = textOf(command);
  if (text !== undefined) return Call.begin("the query", () => statementIdentity(text, command.parameters));
  if (typeof command.query !== "string" || !policyOf(command.query, "mysql").mayRefuse) return undefined;
  return Call.begin("preparing the statement", () => statementIdentity(command.query, "prepare"));
}

export function patchConnections(Connection: ConnectionClass, patches: Patches): void {
  const { prototype } = Connection;

  function admit(connection: Connection, command: Command, preparation: Command | undefined): void {
    const text = textOf(command);
    const call = beginCall(command);
    const session = sessions.get(connection);
    if (call !== undefined || preparation !== undefined || (text !== undefined && session?.failure !== undefined)) {
      const owner = session ?? new Session(Connection, connection);
      const { policy } = new Turn(owner, command, call, preparation);
      if (call === undefined || policy.mayRefuse) return;
      if (policy.steps.includes("begin") || setsAutocommit(text!, dialectOf(connection))) {
        owner.watchOpener(Call.begin("the transaction")!);
      }
    } else if (text !== undefined) {
      if (inScope()) new Reply(command);
    } else if (inScope() && command.onResult) {
      command.onResult = callersCallback(command.onResult);
    }
  }

  patches.wrap(prototype, "addCommand", (addCommand) => {
    return function (command) {
      if (!inScope() && sessions.get(this)?.failure === undefined) return addCommand.call(this, command);
      const pair = executing?.connection === this ? executing : undefined;
      if (pair !== undefined && pair.preparation === undefined && typeof command.query === "string") {
        return (pair.preparation = command);
      }
      executing = undefined;
      if (this.threadId === null && !this._command && !this.config.isServer) watchConnecting(this);
      else admit(this, command, pair?.preparation);
      return outsideScopes(() => addCommand.call(this, command));
    };
  });

  patches.wrap(prototype, "execute", (execute) => {
    return function (...args) {
      const outer = executing;
      executing = Call.begin("the query") === undefined ? undefined : { connection: this };
      try {
        return execute.apply(this, args);
      } finally {
        executing = outer;
      }
    };
  });

  patches.wrap(prototype, "connect", (connect) => {
    return function (callback) {
      if (!inScope() || typeof callback !== "function" || belongsToKnex(this)) return connect.call(this, callback);
      return connect.call(this, callersCallback(callback));
    };
  });

  // The socket of a connection that the program opened has inherited the scope in which it did that.
  patches.wrap(prototype, "handlePacket", (handlePacket) => {
    return function (packet) {
      if (inScope()) outsideScopes(() => handlePacket.call(this, packet));
      else handlePacket.call(this, packet);
    };
  });
  patches.wrap(prototype, "_notifyError", (notifyError) => {
    return function (error) {
      outsideScopes(() => {
        for (const command of [this._command, ...this._commands.toArray()])
          if (command) turnOf(command)?.connectionLost();
        notifyError.call(this, error);
      });
    };
  });

  // Each of these ends the session's transaction with a rollback.
  for (const name of prototype.reset ? (["changeUser", "reset"] as const) : (["changeUser"] as const)) {
    patches.wrap(prototype as Required<Connection>, name, (restart) => {
      return function (...args) {
        const command = restart.apply(this, args);
        const session = sessions.get(this);
        if (command === undefined || session === undefined) return command;
        const { onResult } = command;
        command.onResult = (...results) => {
          if (!results[0]) session.failure = undefined;
          onResult?.apply(command, results);
        };
        return command;
      };
    });
  }

  // With `pipelining`, a KILL could hit a statement that was written behind its own.
  if (prototype._isSessionNeutral === undefined) return;
  patches.wrap(prototype as Required<Connection>, "_isSessionNeutral", (isSessionNeutral) => {
    return function (command) {
      return turnOf(command) === undefined && isSessionNeutral.call(this, command);
    };
  });
}
