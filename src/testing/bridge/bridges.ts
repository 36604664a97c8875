/**
 * The bridges of one run. The simulation and the real servers take turns, which is what makes a seed replay:
 *
 * 1. The simulation runs until nothing in it can resume. Requests that are due meanwhile become jobs.
 * 2. In place of the clock's next jump, the jobs run outside it, one by one, each until its server is at rest.
 * 3. All that they did to simulated connections is then done in one callback, at the same virtual time.
 *
 * A server does not announce that a session waits, so the bridge asks every 1 to 50 ms while a statement is unanswered.
 * Bridged connections draw from the seed without regard to the length of a reply.
 */
import { Deque } from "../../base/deque.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { Channel } from "../../drivers/driver.ts";
import { SimulatedListener } from "../network/connecting.ts";
import type { Fabric, Machine } from "../network/fabric.ts";
import type { SimulatedChannel } from "../network/simulated-channel.ts";
import type { RealServers } from "../virtual-clock.ts";
import { Journal } from "./journal.ts";
import { type Dispatcher, Link } from "./link.ts";
import type { BridgeSettings } from "./options.ts";
import type { Server } from "./parts.ts";
import { PostgresServer } from "./postgres/server.ts";
import { RedisServer } from "./redis/server.ts";
import { Remote } from "./remote.ts";
import type { Transcript } from "./transcript.ts";

/** Virtual seconds. Most delays are far shorter, and a few outlast another client's round trip. */
const LONGEST_DELAY = 0.004;

const PROTOCOLS = {
  postgres: { product: "PostgreSQL", Server: PostgresServer },
  redis: { product: "Redis", Server: RedisServer },
};

export class Bridges implements Dispatcher, RealServers {
  readonly loop: LoopCore;
  readonly #fabric: Fabric;
  readonly #random: (() => number) | undefined;
  readonly #failRun: (error: unknown) => void;
  readonly #servers = new Map<string, { server: Server; remote: Remote }>();
  readonly #listeners: SimulatedListener[] = [];
  readonly #links = new Set<Link>();
  /** How many connections each host has made. */
  readonly #counts = new Map<string, number>();
  #jobs = new Deque<() => Promise<void>>();
  #effects: (() => void)[] = [];
  #journal: Journal | undefined;
  #serving: Promise<void> | undefined;
  #failed = false;

  /** Without `random`, requests are not delayed. */
  constructor(fabric: Fabric, random: (() => number) | undefined, failRun: (error: unknown) => void) {
    this.loop = fabric.loop;
    this.#fabric = fabric;
    this.#random = random;
    this.#failRun = failRun;
  }

  get journal(): Journal {
    return (this.#journal ??= new Journal(this.#fabric.eventLog, () => this.loop.facade.time()));
  }

  /** `undefined` if the run had no bridge, or one of them failed. */
  get transcript(): Transcript | undefined {
    return this.#failed ? undefined : this.#journal?.transcript;
  }

  get due(): boolean {
    return this.#jobs.size > 0;
  }

  open(machine: Machine, { port, to, protocol }: BridgeSettings): void {
    const remote = new Remote(PROTOCOLS[protocol].product, to);
    // Sessions that came by different bridges may wait for each other's locks.
    const known = this.#servers.get(remote.name);
    const server = known?.server ?? new PROTOCOLS[protocol].Server(remote, this.journal);
    if (known === undefined) this.#servers.set(remote.name, { server, remote });
    const acceptor = {
      accepted: (channel: Channel) => this.#accept(channel as SimulatedChannel, machine, server),
      acceptFailed() {},
    };
    const listener = new SimulatedListener(
      machine,
      { host: "0.0.0.0", port },
      { backlog: 0, reusePort: false },
      acceptor,
    );
    this.#listeners.push(listener);
    listener.start();
  }

  serve(spinning: boolean): Promise<void> {
    if (spinning)
      this.journal.warnMayNotReplay("spin", "code spins on setImmediate, for as long as the real server takes");
    return (this.#serving = this.#runJobs());
  }

  delay(): number {
    return this.#random === undefined ? 0 : LONGEST_DELAY * this.#random() ** 3;
  }

  choose<T>(choices: readonly T[]): T {
    return choices[Math.floor((this.#random?.() ?? 0) * choices.length)]!;
  }

  enqueue(job: () => Promise<void>): void {
    if (!this.#failed) this.#jobs.push(job);
  }

  defer(effect: () => void): void {
    this.#effects.push(effect);
  }

  forget(link: Link): void {
    this.#links.delete(link);
  }

  fail(error: unknown): void {
    if (this.#failed) return;
    this.#failed = true;
    this.#jobs = new Deque();
    this.#failRun(error);
    for (const listener of this.#listeners) listener.close();
    for (const link of this.#links) link.sever();
  }

  /** Call it outside the simulation, after its loop has closed. It throws if a server may still hold a session. */
  async end(): Promise<void> {
    this.#journal?.end();
    this.#jobs = new Deque();
    await this.#serving;
    const errors: unknown[] = [];
    for (const { server, remote } of this.#servers.values()) {
      if (this.#failed) remote.shortenTimeout();
      await server.end().catch((error: unknown) => errors.push(error));
      await remote.destroy();
    }
    if (errors.length > 0) throw errors[0];
  }

  #accept(channel: SimulatedChannel, machine: Machine, server: Server): void {
    const host = channel.peerMachine.name;
    const number = (this.#counts.get(host) ?? 0) + 1;
    this.#counts.set(host, number);
    this.#links.add(new Link(`${host}#${number}`, channel, machine, server, this));
  }

  async #runJobs(): Promise<void> {
    try {
      while (this.#jobs.size > 0) await this.#jobs.shift()();
    } catch (error) {
      this.#effects = [() => this.fail(error)];
    }
    const effects = this.#effects;
    this.#effects = [];
    if (this.loop.closed) return;
    this.loop.facade.callSoon(() => {
      for (const effect of effects) effect();
      for (const link of this.#links) link.review();
    });
  }
}
