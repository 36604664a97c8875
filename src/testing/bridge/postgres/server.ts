/**
 * Brings a real PostgreSQL to rest after each request, in the same state every time.
 *
 * At rest, every session is idle or waits for a lock of another. Left to itself, the server would decide three things by
 * real time, so the bridge decides them:
 *
 * - Which of several waiters goes first. Where one release would wake two, the later one is withdrawn: it is cancelled,
 *   rolled back by itself, and sent again once the first has run on. Its client sees only a statement that came later.
 * - Which session a deadlock fails. The bridge cancels one at once, and gives it the server's error for a deadlock.
 * - When `lock_timeout` or `statement_timeout` ends a wait. The bridge does that in the same way, on the virtual clock.
 *
 * Where it cannot, it says that the run may not replay.
 */
import { escapeControls } from "../../../base/errors.ts";
import { realTime } from "../../../scheduler/clock.ts";
import type { Journal } from "../journal.ts";
import type { Client, Server } from "../parts.ts";
import type { Remote } from "../remote.ts";
import { conflict, cycleThrough, isSameWait, mayWakeTogether } from "./locks.ts";
import type { Notice } from "./messages.ts";
import { Monitor, type Wait } from "./monitor.ts";
import { PostgresSession, type SessionOwner } from "./session.ts";
import { goesOnAfterRelease, mayRelease, signalsSessions } from "./sql.ts";

/** Real seconds for one statement, on a server that still answers the monitor. */
const STATEMENT_LIMIT = 10;
/** Milliseconds before a look at the locks, at first and at most. They change only how long a run takes. */
const FIRST_PAUSE = 2;
const LONGEST_PAUSE = 50;
/** Milliseconds for a session to act on a signal that another sent it. */
const SIGNAL_PAUSE = 500;

const DEADLOCK = { C: "40P01", M: "deadlock detected", R: "DeadLockReport" };
const LOCK_TIMEOUT = { C: "55P03", M: "canceling statement due to lock timeout" };
const STATEMENT_TIMEOUT = { M: "canceling statement due to statement timeout" };

const never = (): boolean => false;
const namesOf = (sessions: readonly PostgresSession[]): string =>
  sessions.map(({ client }) => client.name).join(" and ");

export class PostgresServer implements Server, SessionOwner {
  readonly remote: Remote;
  readonly journal: Journal;
  readonly monitor: Monitor;
  signalled = false;
  /** In the order in which they connected. No order here comes from process ids. */
  #sessions: PostgresSession[] = [];
  /** Those that have a statement, in the order in which those began. */
  #active: PostgresSession[] = [];
  /** Pairs of waiters that may wake together, of which neither could be withdrawn. */
  #rivals: [PostgresSession, PostgresSession][] = [];
  #mayHaveNotified = false;
  #metOutsider = false;

  constructor(remote: Remote, journal: Journal) {
    this.remote = remote;
    this.journal = journal;
    this.monitor = new Monitor(remote);
  }

  accept(client: Client): PostgresSession {
    const session = new PostgresSession(client, this);
    this.#sessions.push(session);
    return session;
  }

  async begin(session: PostgresSession): Promise<void> {
    const { sql } = session.statement!.request;
    await this.#outwaitDeadlockChecks();
    // A signal must find its statement on the server.
    if (signalsSessions(sql)) for (const each of this.#withdrawn()) await this.#resend(each, false);
    const waiters = this.#waiters();
    this.#active.push(session);
    await session.send(this.#mayMeetRival());
    if (signalsSessions(sql)) await this.#awaitSignal(session, waiters);
    if (waiters.length === 0 || !goesOnAfterRelease(sql)) return;
    this.journal.warnMayNotReplay(
      "text",
      `${session.client.name} released locks and went on in one query, while others waited`,
    );
  }

  async cancelRequested(key: Buffer, sender: Client): Promise<void> {
    const target = this.#sessions.find((session) => session.hasKey(key));
    sender.log(`asked to cancel ${target ? `the statement of ${target.client.name}` : "a session that has ended"}`);
    target?.cancelCopy();
    if (target !== undefined) await this.#cancel(target, {});
  }

  async drop(session: PostgresSession): Promise<void> {
    if (session.over) return;
    if (session.inTransaction || session.statement !== undefined) session.client.log("is gone, and is rolled back");
    // The server would not notice, and would run the statement once it had the lock.
    if (session.unanswered) {
      await session.interrupt({});
      await this.#waitUntilSettled();
    }
    await session.disconnect();
    this.#mayLetGo(session);
  }

  async settle(): Promise<void> {
    const began = realTime();
    do {
      await this.#waitUntilSettled();
    } while (
      (await this.#finishAnswered()) ||
      (await this.#endDeadlock(began)) ||
      (await this.#withdrawOne()) ||
      (await this.#resendOne())
    );
    for (const session of this.#active) this.#report(session);
    for (const session of this.#sessions) {
      if (
        this.signalled ||
        session.closedByServer ||
        (session.listens && this.#mayHaveNotified && !session.inTransaction)
      )
        await session.catchUp();
    }
    this.signalled = this.#mayHaveNotified = false;
    const ended = this.#sessions.filter(({ over }) => over);
    this.#sessions = this.#sessions.filter(({ over }) => !over);
    for (const session of ended) this.#mayLetGo(session);
    if (ended.length > 0 && this.#active.length > 0) await this.settle();
  }

  async end(): Promise<void> {
    // Cancelling a statement releases its transaction's locks, so those that nobody waits for go first.
    for (let left = this.#waiters(); left.length > 0; left = this.#waiters()) {
      const isAwaited = (session: PostgresSession): boolean =>
        left.some((each) => this.#blockersOf(each).includes(session));
      await (left.findLast((session) => !isAwaited(session)) ?? left[0]!).interrupt({});
    }
    await Promise.all([this.monitor.close(), ...this.#sessions.map((session) => session.disconnect())]);
  }

  #waiters(): PostgresSession[] {
    return this.#active.filter(({ unanswered }) => unanswered);
  }

  /** It takes a waiter, and a third session for both to wait for. */
  #mayMeetRival(): boolean {
    return this.#sessions.length > 2 && this.#waiters().length > 0;
  }

  #withdrawn(): PostgresSession[] {
    return this.#active.filter(({ statement }) => statement !== undefined && statement.answer === undefined);
  }

  #blockersOf({ statement }: PostgresSession): PostgresSession[] {
    return this.#sessions.filter(({ pid }) => statement?.wait?.blockers.includes(pid || -1));
  }

  /** Waits until each statement has been answered, or waits for another session of this run. */
  async #waitUntilSettled(): Promise<void> {
    this.#active = this.#active.filter(({ statement }) => statement !== undefined);
    const isOurs = (pid: number): boolean => pid === 0 || this.#sessions.some((session) => session.pid === pid);
    const locksAreHeld = this.#sessions.some(
      (each) => (each.inTransaction || each.namesAdvisoryLocks) && !each.unanswered,
    );
    let pause = locksAreHeld ? FIRST_PAUSE : LONGEST_PAUSE;
    let seenOutsider = false;
    for (let waited = 0; ;) {
      const allWait = (): boolean => this.#waiters().every(({ statement }) => statement!.wait !== undefined);
      if (!(await this.remote.within(pause, allWait))) {
        waited += pause / 1000;
        pause = Math.min(pause * 2, LONGEST_PAUSE);
      }
      const open = this.#waiters();
      if (open.length === 0) return;
      const waits = await this.monitor.waits(
        open.map(({ pid }) => pid!),
        open.length > 1 || seenOutsider,
      );
      // The server does not show all sessions as of one moment, so only a picture that has not changed is believed.
      let steady = this.#waiters().length === open.length;
      for (const session of open) {
        const wait = waits.get(session.pid!);
        const isKnown = wait?.blockers.every(isOurs) === true;
        steady = this.#noteWait(session, isKnown ? wait : undefined) && steady;
        seenOutsider ||= wait !== undefined && !isKnown;
        // The server's own workers take other kinds of lock, and change no data.
        if (!isKnown && !this.#metOutsider && /^(transactionid|tuple|advisory)/.test(wait?.lock ?? "")) {
          this.#metOutsider = true;
          this.journal.warnMayNotReplay(
            "outsider",
            `${session.client.name} waited for a lock that was held outside the simulation`,
          );
        }
        if (!isKnown && waited > STATEMENT_LIMIT)
          throw this.#tooSlow(
            session,
            wait?.blockers.find((pid) => !isOurs(pid)),
          );
      }
      if (steady) return;
    }
  }

  /** Gives whether it waits just as it did. */
  #noteWait({ statement }: PostgresSession, wait: Wait | undefined): boolean {
    const before = statement!.wait;
    statement!.wait = wait;
    if (wait === undefined) return false;
    const now = realTime();
    if (before === undefined || !isSameWait(before, wait)) statement!.began = [statement!.seenAt, now];
    statement!.seenAt = now;
    return JSON.stringify(wait) === JSON.stringify(before);
  }

  #tooSlow({ client, statement }: PostgresSession, outsider: number | undefined): Error {
    const why =
      outsider === undefined
        ? "Virtual time stands still while the server works, so no timeout of the program's can end a slow statement or pg_sleep"
        : `It waits for a lock of process ${outsider}, which is outside the simulation: end that one's transaction`;
    const shown = escapeControls(this.journal.clean(statement!.request.shown));
    return this.remote.error(`did not answer ${client.name} in ${STATEMENT_LIMIT} s of real time: ${shown}\n${why}.`);
  }

  /** Gives whether that may have woken others, so that the server must come to rest again. */
  async #finishAnswered(): Promise<boolean> {
    this.#checkRivals();
    const answered = this.#active.filter(({ statement, unanswered }) => statement!.answer !== undefined && !unanswered);
    // The one that woke the others comes first.
    const wasWoken = ({ statement }: PostgresSession): number =>
      Number(statement!.reported !== undefined && statement!.cancelledAs === undefined);
    for (const session of answered.sort((a, b) => wasWoken(a) - wasWoken(b))) {
      const { request, answer, reported, hasSavepoint } = session.statement!;
      await session.finish();
      this.#active = this.#active.filter((each) => each !== session);
      const failed = answer!.error !== undefined;
      const mayHaveReleased = !session.inTransaction || failed || mayRelease(request.sql);
      this.#mayHaveNotified ||= mayHaveReleased;
      if (mayHaveReleased || reported !== undefined) this.#mayLetGo(session);
      // Others can wait for a savepoint's own locks only if they ran while its statement had them.
      if (session.over || (hasSavepoint && (failed || reported !== undefined || answered.length > 1))) return true;
    }
    return false;
  }

  #mayLetGo({ pid }: PostgresSession): void {
    for (const { statement } of this.#withdrawn()) if (statement!.behind.includes(pid!)) statement!.behind = [];
  }

  async #endDeadlock(began: number): Promise<boolean> {
    // The server must see a withdrawn statement to judge it.
    const hidden = this.#withdrawn().find((each) => cycleThrough(each, (from) => this.#blockersOf(from)));
    if (hidden !== undefined) return (await this.#resend(hidden, false), true);
    const waiters = this.#waiters();
    if (!waiters.some((each) => cycleThrough(each, (from) => this.#blockersOf(from)))) return false;

    const granted = await this.monitor.granted(waiters.map(({ pid }) => pid!));
    const holdersFor = (from: PostgresSession): PostgresSession[] =>
      this.#blockersOf(from).filter(({ pid }) => {
        const { lock, mode } = from.statement!.wait!;
        return granted.some((each) => each.pid === pid && each.lock === lock && conflict(each.mode, mode));
      });
    const cycle = waiters.map((each) => cycleThrough(each, holdersFor)).find((each) => each !== undefined);
    if (cycle === undefined) {
      // Some only wait in a queue, which the server reorders once deadlock_timeout has passed.
      if (realTime() - began > STATEMENT_LIMIT + this.monitor.deadlockTimeout)
        throw this.#tooSlow(waiters[0]!, undefined);
      await this.remote.within(LONGEST_PAUSE, never);
      return true;
    }
    // The server would fail the first waiter, or the last if the first has waited long. Failing a rival leaves no race.
    const rivals = cycle.filter((each) => waiters.some((other) => other !== each && this.#areRivals(each, other)));
    const victim = cycle[0]!.client.choose(rivals.length > 0 ? rivals : cycle);
    for (const session of cycle) this.#report(session);
    await this.#cancel(victim, { ...DEADLOCK, D: `${namesOf(cycle)} wait for each other.` });
    return true;
  }

  #areRivals(one: PostgresSession, other: PostgresSession): boolean {
    return mayWakeTogether([one.pid!, one.statement!.wait!], [other.pid!, other.statement!.wait!]);
  }

  async #withdrawOne(): Promise<boolean> {
    const waiters = this.#waiters();
    this.#rivals = [];
    for (const [at, later] of waiters.entries()) {
      for (const earlier of waiters.slice(0, at).filter((each) => this.#areRivals(each, later))) {
        for (const [leaves, stays] of [
          [later, earlier],
          [earlier, later],
        ] as const) {
          if (!(await this.#canWithdraw(leaves))) continue;
          await leaves.withdraw([stays.pid!, ...leaves.statement!.wait!.blockers]);
          return true;
        }
        this.#rivals.push([earlier, later]);
      }
    }
    return false;
  }

  async #canWithdraw({ statement, pid, namesAdvisoryLocks }: PostgresSession): Promise<boolean> {
    // A function may have taken a lock that outlives a rollback, and would take it again.
    if (statement!.canWithdraw && !namesAdvisoryLocks) {
      statement!.canWithdraw = !(await this.monitor.granted([pid!])).some(({ lock }) => lock.startsWith("advisory"));
    }
    return statement!.canWithdraw;
  }

  /** Until they resume, nothing has been left to chance. */
  #checkRivals(): void {
    const pair = this.#rivals.find((rivals) => {
      const ended = rivals.filter(({ statement, unanswered }) => statement !== undefined && !unanswered);
      return ended.length > 0 && ended.every(({ statement }) => statement!.cancelledAs === undefined);
    });
    if (pair === undefined) return;
    this.#rivals = [];
    this.journal.warnMayNotReplay(
      "race",
      `${namesOf(pair)} waited for the same session, and the server chose which went first`,
    );
  }

  async #resendOne(): Promise<boolean> {
    const session = this.#withdrawn().find(({ statement }) => statement!.behind.length === 0);
    if (session !== undefined) await this.#resend(session, true);
    return session !== undefined;
  }

  async #resend(session: PostgresSession, withdrawable: boolean): Promise<void> {
    await this.#outwaitDeadlockChecks();
    await session.send(withdrawable && this.#mayMeetRival());
    await this.#waitUntilSettled();
  }

  async #cancel(session: PostgresSession, as: Notice): Promise<void> {
    if (this.#withdrawn().includes(session)) await this.#resend(session, false);
    if (!session.unanswered) return;
    const { answer } = session.statement!;
    await session.interrupt(as);
    if (as.C === undefined || answer!.error?.W?.includes("PL/pgSQL") !== true) return;
    this.journal.warnDiffers(
      "handler",
      `the bridge raised error ${as.C} in PL/pgSQL, where no EXCEPTION clause for it runs`,
    );
  }

  /** Says who waits for whom, and starts the wait's own limit. */
  #report(session: PostgresSession): void {
    const statement = session.statement!;
    const blockers = this.#blockersOf(session);
    // One that is in the queue for a row waits, in the end, for whoever has the row.
    const isQueued = statement.wait!.lock.startsWith("tuple");
    const holders = isQueued ? blockers.flatMap((each) => this.#blockersOf(each)) : blockers;
    const names = namesOf(holders.length > 0 ? holders : blockers) || "a prepared transaction";
    if (names !== statement.reported) session.client.log(`waits for a lock of ${names}`);
    if (statement.reported === undefined) {
      const { lock, statement: whole } = statement.limits ?? this.monitor.limits;
      const [seconds, as] =
        lock > 0 && !(whole > 0 && whole <= lock) ? [lock, LOCK_TIMEOUT] : [whole, STATEMENT_TIMEOUT];
      if (seconds > 0) statement.stopTimer = session.client.after(seconds, () => this.#cancel(session, as));
    }
    statement.reported = names;
  }

  /** The server looks for a deadlock once in each wait. That must not fall between a cycle's forming and its end. */
  async #outwaitDeadlockChecks(): Promise<void> {
    const { deadlockTimeout } = this.monitor;
    for (const { statement } of this.#waiters()) {
      const [earliest, latest] = statement!.began;
      const left = latest + deadlockTimeout + 0.05 - realTime();
      const isNear = realTime() > earliest + deadlockTimeout / 2 && left > 0 && left < STATEMENT_LIMIT;
      if (isNear) await this.remote.within(left * 1000, never);
    }
  }

  async #awaitSignal(sender: PostgresSession, waiters: readonly PostgresSession[]): Promise<void> {
    this.signalled = true;
    await this.#waitUntilSettled();
    if (waiters.length === 0 && !/terminate/i.test(sender.statement!.request.sql)) return;
    const hasActed = (): boolean =>
      waiters.some(({ unanswered }) => !unanswered) || this.#sessions.some(({ closedByServer }) => closedByServer);
    await this.remote.within(SIGNAL_PAUSE, hasActed);
  }
}
