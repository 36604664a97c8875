/**
 * Decides when a virtual clock must wait for real work, and warns when the two get in each other's way.
 *
 * Work that will end holds the clock. So does a socket, child or timer, while some task waits for what the library
 * cannot see into. But that work may itself be waiting for the clock, so a long hold lets the clock follow real time:
 * no deadline then comes sooner than it would outside a simulation.
 */
import { formatSeconds } from "../../base/duration.ts";
import { warnOnce } from "../../base/warnings.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { Task } from "../../core/task.ts";
import { realTime } from "../../scheduler/clock.ts";
import { isPromiseFuture } from "../../tasks/promises/promise-future.ts";
import {
  ADVICE,
  busyThreads,
  clientTraffic,
  describe,
  type Kind,
  leadOnlyTo,
  type RealThing,
  secondsOf,
} from "./real-things.ts";
import { type Inspector, RealWork } from "./real-work.ts";

/** All in real seconds. */
const WAIT_LIMITS = {
  /** For sockets, before the clock follows real time. */
  sockets: 3,
  /** The same, for any other work. */
  work: 10,
  /** For sockets between the simulation's own clients and servers, which carry no traffic, before it fails. */
  circle: 4,
  /** For an interval, an unref'd timer or a borrowed connection to wake a task, before a deadlock is declared. */
  background: 3,
  /** The same, for a foreign promise, which code outside the simulation may yet resolve. */
  promise: 0.5,
  /** For children and threads, when the simulation closes them at its end. */
  closing: 10,
};

/** For what is already on its way, such as a close or bytes on loopback, and shows in no handle. */
const POLLS_BEFORE_A_JUMP = 4;

function waitsOutside(task: Task<unknown>): boolean {
  const waits = task.waits();
  return (
    waits.length === 0 ||
    waits.some(
      ({ blocker }) => [...(blocker!.dependencies?.() ?? [])].some(isPromiseFuture) || blocker!.waitsOutside === true,
    )
  );
}

function only(things: readonly RealThing[], ...kinds: Kind[]): RealThing[] {
  return things.filter(({ kind }) => kinds.includes(kind));
}

/** The clock may go on, up to `until`; or the simulation cannot, for this `reason`. */
export type Verdict = { until: number } | { reason: string };

const FREE: Verdict = { until: Infinity };
const WAIT: Verdict = { until: -Infinity };

export class RealWorld {
  readonly work: RealWork;
  readonly #loop: LoopCore;
  /** Empty if the simulation intercepts already. */
  readonly #advice: string;
  readonly #trafficAtStart: Map<object, number | undefined> | undefined;
  #hold: { since: number; virtualStart: number; quietSince: number; callbacks: number } | undefined;
  #socketsHaveStalled = false;
  #stuckSince: number | undefined;
  #polls = 0;
  /** Those that were busy before, or have been waited for long enough. */
  #threadsIgnored = busyThreads();

  constructor(loop: LoopCore, intercepts: boolean, inspect: Inspector) {
    this.#loop = loop;
    this.#advice = intercepts ? "" : ` ${ADVICE}`;
    this.#trafficAtStart = intercepts ? undefined : clientTraffic();
    this.work = new RealWork(loop, inspect);
  }

  /** The loop has run. */
  loopRan(): void {
    this.#stuckSince = undefined;
    this.#polls = 0;
  }

  /** Asked when every task waits. `now` is virtual. */
  mayTimePass(now: number, hasDeadline: boolean): Verdict {
    const things = this.work.survey();
    const possible = only(things, "socket", "child", "timer");
    const awaited = possible.length > 0 && (!hasDeadline || this.#anyForeignWait());
    const holders = [...only(things, "job"), ...(awaited ? possible : [])];
    if (holders.length > 0) return this.#heldBy(holders, things, now);
    this.#hold = undefined;
    if (this.#otherThreadMayAnswer()) return WAIT;
    if (this.work.usesSockets && this.#polls++ < POLLS_BEFORE_A_JUMP) return WAIT;
    return this.#closingRealResources() && this.#stuckFor() < WAIT_LIMITS.closing ? WAIT : FREE;
  }

  /** Gives how far the clock may go. */
  heldByImmediates(now: number): number {
    const verdict = this.#heldBy([{ kind: "immediate", resource: {} }], [], now);
    return "until" in verdict ? verdict.until : now;
  }

  /** Asked when time may pass, but no deadline is left. Gives what to add to the report, once it is a deadlock. */
  confirmDeadlock(): string | undefined {
    const things = this.work.survey();
    const missed = this.#describeMissed(only(things, "backgroundTimer"));
    const expected = things.length > 0 || this.#anyForeignWait();
    const limit = missed !== "" ? WAIT_LIMITS.background : expected ? WAIT_LIMITS.promise : 0;
    if (this.#stuckFor() < limit) return undefined;
    if (missed === "" && things.length === 0) return "";
    const subject = missed || describe(things);
    return `\nIt waited ${formatSeconds(limit)} of real time for ${subject}, which woke no task.${this.#advice}`;
  }

  /** For a timeout of `seconds` that has expired: what the clock may have missed on its way, as a sentence. */
  explainTimeout(seconds: number): string {
    if (!(seconds > 0) || this.#trafficAtStart === undefined) return "";
    const missed = this.#describeMissed(
      this.work.survey().filter((thing) => thing.kind !== "job" && (secondsOf(thing) ?? 0) <= seconds),
    );
    if (missed === "") return "";
    const explanation = `The virtual clock went on without waiting for ${missed}, so this timeout may be false. ${ADVICE}`;
    warnOnce("ASYNCIO_CLOCK_MISSED", `A timeout expired in a simulation. ${explanation}`);
    return `. ${explanation}`;
  }

  #describeMissed(things: RealThing[]): string {
    const before = this.#trafficAtStart;
    const borrows = before && [...clientTraffic()].some(([client, sent]) => sent !== before.get(client));
    const unowned = borrows === true && !things.some(({ kind }) => kind === "socket") && this.#anyForeignWait();
    return [describe(things), unowned ? "a real connection that was opened elsewhere" : ""].filter(Boolean).join(", ");
  }

  #heldBy(holders: RealThing[], things: RealThing[], now: number): Verdict {
    const time = realTime();
    const { callbacks } = this.work;
    const hold = (this.#hold ??= { since: time, virtualStart: now, quietSince: time, callbacks });
    if (hold.callbacks !== callbacks) hold.quietSince = time;
    hold.callbacks = callbacks;

    const sockets = holders.every(({ kind }) => kind === "socket");
    const waited = time - hold.since;
    if (sockets && time - hold.quietSince > WAIT_LIMITS.circle && leadOnlyTo(holders, only(things, "server"))) {
      const reason =
        `\nReal connections between the simulation's own clients and servers have held the clock for ` +
        `${formatSeconds(WAIT_LIMITS.circle)} of real time, and nothing has moved on them.${this.#advice}`;
      return { reason };
    }
    if (waited < (!sockets ? WAIT_LIMITS.work : this.#socketsHaveStalled ? 0 : WAIT_LIMITS.sockets)) return WAIT;
    this.#socketsHaveStalled ||= sockets;
    warnOnce(
      "ASYNCIO_CLOCK_HELD",
      `A simulation's clock has been held for ${formatSeconds(Math.floor(waited))} by ${describe(holders)}. It now ` +
        `follows real time while that lasts, so this run may not repeat.${this.#advice}`,
    );
    return { until: hold.virtualStart + waited };
  }

  /** It may as well be working for code outside the simulation, so the wait is short. */
  #otherThreadMayAnswer(): boolean {
    const busy = busyThreads();
    const more = busy > this.#threadsIgnored;
    if (more && !this.#anyForeignWait()) return false;
    if (more && this.#stuckFor() < WAIT_LIMITS.background) return true;
    this.#threadsIgnored = busy;
    return false;
  }

  #stuckFor(): number {
    return realTime() - (this.#stuckSince ??= realTime());
  }

  #closingRealResources(): boolean {
    const { resources } = this.#loop;
    return resources.shuttingDown && [...resources].some((resource) => resource.outside);
  }

  #anyForeignWait(): boolean {
    for (const task of this.#loop.tasks) if (waitsOutside(task)) return true;
    return false;
  }
}
