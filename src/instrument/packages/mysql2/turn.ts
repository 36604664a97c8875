/**
 * One statement's turn on its connection. It takes over the command's `execute`, and so keeps the connection until it
 * says that it is done: nothing else is written while a KILL is unsettled, and this library's own queries fit in.
 *
 * | Stopped while | What happens                                                                                      |
 * | ------------- | ------------------------------------------------------------------------------------------------- |
 * | queued        | It fails at once and is never sent. In its turn it only marks the transaction, if there is one.   |
 * | running       | It is killed. The call fails once the connection is known to be safe, or has been closed, since   |
 * |               | a pool such as Knex's lends the connection again straight afterwards.                             |
 *
 * In MySQL a failed statement leaves its transaction able to commit. So once `Session.failure` is set, every statement
 * on the connection gets a `Turn`, whoever makes it, and none may commit.
 */
import { clearInterval, clearTimeout, setInterval } from "../../../base/real-timers.ts";
import type { Call } from "../../base/call.ts";
import { inCallersScope } from "../../base/scopes.ts";
import { classify } from "../../sql/statement.ts";
import { type Command, type Packet, textOf } from "./internals.ts";
import { KillRequest } from "./kill.ts";
import { releaseOfLocks } from "./locks.ts";
import { dialectOf, maySucceedWhenKilled, PLAIN_WORK, type Policy, policyOf } from "./policy.ts";
import { mayBeginUnseen, readsDiagnostics, remedyFor } from "./policy.ts";
import { Reply } from "./reply.ts";
import type { Exchange, Script, Session } from "./session.ts";

/**
 * A statement that is being stopped is given up after this many steps of 100 ms: at a second, its scope would give a
 * warning. A stall of this process counts as one step, so that overload does not make it close sound connections.
 */
const STEPS_OF_WAITING = 9;
/** The server has rolled the whole transaction back, which the program needs to know. */
const DEADLOCK = 1213;
const TURN = Symbol("turn");

export function turnOf(command: Command): Turn | undefined {
  return (command as { [TURN]?: Turn })[TURN];
}

/** Whether somebody still waits for a statement that is queued on the connection, other than to clean up. */
export function hasWaitingWork({ connection }: Pick<Session, "connection">): boolean {
  return connection._commands.toArray().some((command) => {
    const text = textOf(command);
    return text !== undefined && turnOf(command)?.isStopped !== true && policyOf(text, dialectOf(connection)).mayRefuse;
  });
}

export class Turn {
  isStopped = false;
  readonly policy: Policy;
  readonly #session: Session;
  readonly #command: Command;
  readonly #text: string;
  readonly #call: Call | undefined;
  /** The first half of `connection.execute()`, which is kept out of the queue. */
  readonly #preparation: Command | undefined;
  readonly #reply: Reply;
  readonly #script: Script;
  #exchange: Exchange | undefined = undefined;
  #phase: "queued" | "starting" | "preparing" | "running" | "ended" = "queued";
  #endedInError = false;
  /** Whether a transaction that is open afterwards was begun by a procedure, so that the program knows nothing of it. */
  #ownsTransaction = false;
  #kill: KillRequest | undefined = undefined;
  #limit: NodeJS.Timeout | undefined = undefined;

  /** Make it in the caller's scope, before the command's turn. */
  constructor(session: Session, command: Command, call?: Call, preparation?: Command) {
    const { connection } = session;
    const text = textOf(command);
    this.#session = session;
    this.#command = command;
    this.#text = text ?? "";
    this.#call = call;
    this.#preparation = preparation;
    this.policy = text === undefined ? PLAIN_WORK : policyOf(text, dialectOf(connection));
    this.#reply = new Reply(command);
    const execute = command.execute.bind(command);
    this.#script = this.#take((packet) => {
      // If it ends with no packet, it could not be sent.
      this.#endedInError = packet?.isError() ?? true;
      return execute(packet, connection);
    });
    command.execute = (packet) => this.#advance(packet);
    (command as { [TURN]?: Turn })[TURN] = this;
    if (preparation !== undefined) {
      const onPrepared = inCallersScope(preparation.onResult!);
      preparation.onResult = (...args) => this.isStopped || onPrepared(...args);
    }
    if (this.policy.mayRefuse && call?.refusal() !== undefined) this.#stop();
    else if (this.policy.mayRefuse || this.policy.mayKill) call?.watch(() => this.#stop());
  }

  /** Call it just before mysql2 reports that the connection has failed. */
  connectionLost(): void {
    if (this.#limit !== undefined) this.#lose();
    else if (this.#command.onResult) this.#call?.end();
    // mysql2 tells only callbacks, so a stream would wait for good.
    else if (this.policy.mayRefuse) this.#call?.watchWhileHeld(this.#command, () => this.#reply.fail(this.#call!));
  }

  #advance(packet: Packet | undefined): boolean {
    if (this.#exchange === undefined) {
      if (packet) throw new Error("the server sent a packet while no statement was running");
    } else if (!this.#exchange(packet)) {
      return false;
    }
    for (;;) {
      const { done, value } = this.#script.next();
      this.#exchange = value ?? undefined;
      // If the connection has been closed meanwhile, it has no next command to start.
      if (done) return this.#session.connection._command === this.#command;
      if (value === undefined || !value(undefined)) return false;
    }
  }

  *#take(statement: Exchange): Script {
    const session = this.#session;
    const { mayKill } = this.policy;
    this.#phase = "starting";
    if (mayKill && this.#call !== undefined && !this.isStopped) {
      if (!session.hasBeenAsked && !readsDiagnostics(this.#text)) yield* session.locate();
      if (mayBeginUnseen(this.#text, this.policy)) this.#ownsTransaction = !(yield* session.startsInTransaction());
    }
    if (session.failure === undefined || this.isStopped) yield* this.#send(statement);
    else yield* this.#sendWithoutCommitting(statement, session.failure);
    if (this.isStopped) yield* this.#settle();
  }

  *#send(statement: Exchange): Script {
    const preparation = this.#preparation;
    if (preparation !== undefined && !this.isStopped) {
      this.#phase = "preparing";
      yield (packet) => preparation.execute(packet, this.#session.connection);
    }
    if (this.isStopped) return;
    this.#phase = "running";
    if (!this.policy.mayKill) this.#call?.end();
    yield statement;
    this.#phase = "ended";
    this.#call?.end();
  }

  *#sendWithoutCommitting(statement: Exchange, failure: string): Script {
    const session = this.#session;
    // mysql2 gives an execution a `start` of its own when its preparation has failed, and has told the caller.
    const isSkipped = Object.hasOwn(this.#command, "start");
    const remedy = isSkipped ? "run" : remedyFor(this.#text, this.policy, dialectOf(session.connection));
    if (remedy === "run" || remedy === "run-rollback") {
      yield* this.#send(statement);
      if (remedy === "run-rollback" && !this.#endedInError) session.failure = undefined;
      return;
    }
    if (remedy === "roll-back-and-run" || remedy === "empty-and-run") {
      yield* session.rollBack(remedy === "empty-and-run");
      if (!session.isClosed) return yield* this.#send(statement);
    }
    if (this.isStopped) return;
    this.#call?.end();
    if (remedy === "close") session.close("a statement would have committed a cancelled transaction");
    if (remedy === "roll-back-and-fail") yield* session.rollBack(this.policy.steps.at(-1) === "begin");
    if (remedy === "empty-run-and-fail") {
      this.#reply.hold();
      yield* session.rollBack(true);
      if (!session.isClosed) yield* this.#send(statement);
      if (!(yield* session.isInTransaction(false))) session.failure = undefined;
    }
    const outcome = remedy === "fail" ? "must be rolled back before a statement that may commit" : "was rolled back";
    const error = new Error(`the transaction ${outcome}, since a statement in it did not complete: ${failure}`);
    this.#reply.fail(Object.assign(error, { code: "ERR_TRANSACTION_CANCELLED", sqlState: "40000" }));
  }

  #stop(): void {
    const session = this.#session;
    const { connection, target } = session;
    this.isStopped = true;
    session.unsettled++;
    if (this.#phase === "queued") {
      // A COMMIT fails once the ROLLBACK that replaces it is done.
      if (!this.#isCommit() || session.isClosed) this.#reply.fail(this.#call!);
      return;
    }
    if (connection._fatalError || connection._command !== this.#command) return this.#reply.fail(this.#call!);
    this.#reply.hold();
    let steps = STEPS_OF_WAITING;
    this.#limit = setInterval(() => --steps === 0 && this.#giveUp(), 100);
    if (target !== undefined && this.#phase !== "starting" && !connection._pipelinedCount) {
      const isSeveral = mayBeginUnseen(this.#text, this.policy) || classify(this.#text, dialectOf(connection)).isBatch;
      this.#kill = new KillRequest(session.Connection, target, isSeveral, () => this.#onKillSettled());
    }
    if (connection._paused) connection.resume();
  }

  /** Whether it would commit a transaction that an earlier statement began. */
  #isCommit(): boolean {
    return this.policy.steps.find((step) => step === "commit" || step === "begin") === "commit";
  }

  /** Whether the statement ran to an end that the KILL did not cause. */
  #hasOwnOutcome(): boolean {
    const { hasGaps, isReplaced, heldError } = this.#reply;
    if (this.#phase !== "ended" || hasGaps || isReplaced) return false;
    if (this.#kill?.wasSent !== true) return true;
    if (this.#endedInError) return heldError?.errno === DEADLOCK;
    return !maySucceedWhenKilled(this.#text, dialectOf(this.#session.connection));
  }

  *#settle(): Script {
    const session = this.#session;
    const kill = this.#kill;
    kill?.withdraw();
    while (kill?.isOutstanding === true) {
      // Not before now, since a write that went on to commit must be reported as a success.
      if (kill.isLost) this.#giveUp();
      yield undefined;
    }
    const wasKilled = kill?.wasSent === true;
    const stands = this.#hasOwnOutcome();
    if (!stands) yield* this.#undo(wasKilled);
    else if (wasKilled) yield* session.isInTransaction(true);
    session.unsettled--;
    this.#report(stands && !(session.isClosed && this.policy.steps.includes("lock")));
  }

  /** Makes sure that nothing of a stopped statement lasts: no commit of its transaction, and no lock that it took. */
  *#undo(wasKilled: boolean): Script {
    const session = this.#session;
    const { steps } = this.policy;
    const wasSent = this.#phase === "ended";
    if (yield* session.isInTransaction(wasKilled)) {
      session.failure ??= this.#call!.error().message;
      if (wasSent ? steps.includes("commit") || this.#ownsTransaction : this.#isCommit()) {
        this.#endTimeLimit();
        yield* session.rollBack(steps.at(-1) === "begin");
      }
      if (session.failure !== undefined) guardQueue(session);
    }
    // LOCK TABLES, alone, holds nothing after an error.
    const isOnlyLockTables = /^\s*lock\s[^;]*(?:;\s*)?$/i.test(this.#text) && this.#endedInError;
    if (!wasSent || !steps.includes("lock") || isOnlyLockTables) return;
    const release = releaseOfLocks(this.#text, this.#command.parameters ?? [], dialectOf(session.connection));
    if (release === undefined || (yield* session.ask(release)).error !== undefined) {
      session.close("a stopped statement may have taken a lock");
    }
  }

  #onKillSettled(): void {
    const { connection } = this.#session;
    if (this.#kill!.endsSession) return this.#giveUp();
    if (this.#exchange !== undefined || connection._command !== this.#command) return;
    if (connection._paused) connection.resume();
    connection.handlePacket();
  }

  #giveUp(): void {
    const session = this.#session;
    if (this.#limit === undefined) return;
    if (this.#kill?.isOutstanding !== true && hasWaitingWork(session)) {
      // No KILL is on its way, so the others can wait for the statement, as they would have without the cancellation.
      this.#kill?.withdraw();
      return this.#report(this.#hasOwnOutcome());
    }
    this.#lose();
    session.close("a statement that was cancelled could not be confirmed to have stopped");
  }

  /** The connection is closed, or is about to be. A lock that the statement took goes with it. */
  #lose(): void {
    this.#kill?.linger();
    clearTimeout(this.#command.queryTimeout ?? undefined);
    this.#report(this.#hasOwnOutcome() && !this.policy.steps.includes("lock"));
  }

  #report(stands: boolean): void {
    this.#endTimeLimit();
    if (!stands && this.#phase !== "ended") this.#call!.unconfirmed();
    if (stands) this.#reply.pass();
    else this.#reply.fail(this.#call!);
  }

  #endTimeLimit(): void {
    clearInterval(this.#limit);
    this.#limit = undefined;
  }
}

/** Gives a `Turn` to each statement that was queued before the transaction failed, and has none. */
function guardQueue(session: Session): void {
  for (const command of session.connection._commands.toArray()) {
    if (textOf(command) !== undefined && turnOf(command) === undefined) new Turn(session, command);
  }
}
