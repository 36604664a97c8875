/** Keeps a released client from the pool's next caller until nothing is left of a cancellation on it. */
import { clearInterval, setInterval } from "../../../base/real-timers.ts";
import { outsideScopes } from "../../base/scopes.ts";
import { ignore } from "./internals.ts";
import type { Session } from "./session.ts";
import type { Statement } from "./statement.ts";

/** Milliseconds that the server has to finish a stopped statement and the cleaning up. Then the connection is closed. */
const TIME_LIMIT = 5000;

function mayBeAffected({ stopped, droppedBehind, call, endsByItself }: Statement): boolean {
  return stopped || droppedBehind !== undefined || (call !== undefined && endsByItself);
}

function needsCleanup(session: Session): boolean {
  const { client, state } = session;
  if (session.hasEnded) return false;
  if (session.wasGivenUp) return true;
  if (!client._queryable || client._ending) return false;
  if (session.hasStrayRequest || session.isCancelling || state.needsRollback) return true;
  return state.lockToRelease !== undefined || (!session.isQuiet && session.statements.some(mayBeAffected));
}

/** See `Preparation`. */
export function prepareForNextCaller(session: Session, ready: () => void): boolean {
  if (!needsCleanup(session)) return false;
  outsideScopes(() => cleanUp(session, ready));
  return true;
}

function cleanUp(session: Session, ready: () => void): void {
  const { client, state } = session;
  let isCleaning = false;
  // The last caller may have left statements that were not cancelled. They take as long as they take.
  const onlyOursRemains = (): boolean => isCleaning || session.statements.every(({ stopped }) => stopped);
  const limit = setInterval(() => onlyOursRemains() && session.giveUp(), TIME_LIMIT).unref();

  function finish(): void {
    session.onQuiet = undefined;
    clearInterval(limit);
    client.off("error", ignore);
    ready();
  }

  function clean(): void {
    const { lockToRelease } = state;
    if (state.needsRollback) {
      session.run("ROLLBACK", (error) => error && session.giveUp());
    } else if (lockToRelease !== undefined) {
      session.releaseLocks((released) =>
        released || lockToRelease === "possible" ? state.locksReleased() : session.giveUp(),
      );
    } else {
      return finish();
    }
    isCleaning = true;
    session.resume();
  }

  session.onQuiet = () => {
    if (session.hasEnded) finish();
    else if (session.hasStrayRequest || !client._queryable || client._ending) session.giveUp();
    else clean();
  };
  // Until the pool has it back, nobody else listens.
  client.on("error", ignore);
  if (session.hasStrayRequest && onlyOursRemains()) session.giveUp();
  else if (session.isQuiet) session.onQuiet();
}
