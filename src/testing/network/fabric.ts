/** The state that a simulated network's hosts share: who is where, who can reach whom, and how long it takes. */
import { ContextVar } from "../../core/context.ts";
import { type Duration, toSeconds } from "../../base/duration.ts";
import { show } from "../../base/errors.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import { anyAddress, familyOf } from "../../drivers/address.ts";
import type { Address, Endpoint, Family } from "../../drivers/driver.ts";
import { systemError } from "../../drivers/system-error.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { EventLog } from "../event-log.ts";

/** For the `network` option of `simulate`, and for `network.configure`. */
export interface NetworkOptions {
  /** One way. With a range, each packet gets its own, so datagrams can overtake each other. 1 ms by default. */
  latency?: Duration | { min: Duration; max: Duration } | null;
  /** The share of datagrams that are lost, from 0 to 1. */
  datagramLoss?: number | null;
  /** Whether reads are cut at random places. They are by default when there is a seed. */
  splitReads?: boolean | null;
}

const KNOWN_OPTIONS: OptionNames<NetworkOptions> = { latency: true, datagramLoss: true, splitReads: true };

/** A socket, as far as a crash or a reset is concerned. */
export interface Severable {
  readonly peerMachine?: Machine;
  sever(): void;
  /** A partition has begun or ended somewhere. */
  reviewReach?(): void;
}

const FIRST_EPHEMERAL_PORT = 49_152;

function isLoopback(host: string): boolean {
  return host === "::1" || host.startsWith("127.");
}

/** One life of a host, from its start to its crash. */
export class Machine {
  readonly name: string;
  readonly address: string;
  readonly #sockets = new Set<Severable>();
  #up = true;
  /** By kind and port, or path. */
  readonly #bindings = new Map<string, { host: string; socket: unknown; shared: boolean }[]>();
  #portsGiven = 0;

  constructor(name: string, address: string) {
    this.name = name;
    this.address = address;
  }

  get up(): boolean {
    return this.#up;
  }

  get sockets(): ReadonlySet<Severable> {
    return this.#sockets;
  }

  goDown(): void {
    this.#up = false;
  }

  socketOpened(socket: Severable): void {
    this.#sockets.add(socket);
  }

  socketClosed(socket: Severable): void {
    this.#sockets.delete(socket);
  }

  freePort(kind: string): number {
    for (let tries = 0; tries < 65_536 - FIRST_EPHEMERAL_PORT; tries++) {
      const port = FIRST_EPHEMERAL_PORT + (this.#portsGiven++ % (65_536 - FIRST_EPHEMERAL_PORT));
      if (!this.#bindings.has(`${kind} ${port}`)) return port;
    }
    throw systemError("EADDRINUSE", "bind");
  }

  /** The address that this machine's packets to `host` come from. */
  sourceFor(host: string): string {
    return host === "::1" ? host : isLoopback(host) ? "127.0.0.1" : this.address;
  }

  requireOwn(address: Address): void {
    if (!this.#up) throw systemError("ENETDOWN", "bind", address);
    const { host } = address;
    if (host !== this.address && !isLoopback(host) && host !== anyAddress(familyOf(host)!)) {
      throw systemError("EADDRNOTAVAIL", "bind", address);
    }
  }

  /** Gives the endpoint with its port filled in, and the function that frees it. */
  bind(kind: string, wanted: Endpoint, socket: unknown, shared: boolean): [Endpoint, () => void] {
    if (typeof wanted !== "string") this.requireOwn(wanted);
    const endpoint =
      typeof wanted === "string" ? wanted : { host: wanted.host, port: wanted.port || this.freePort(kind) };
    const [key, host] = keyOf(kind, endpoint);
    const others = this.#bindings.get(key) ?? [];
    if (others.some((other) => (covers(other.host, host) || covers(host, other.host)) && !(shared && other.shared))) {
      throw systemError("EADDRINUSE", "bind", endpoint);
    }
    this.#bindings.set(key, [...others, { host, socket, shared }]);
    const free = (): void => {
      const left = this.#bindings.get(key)?.filter((each) => each.socket !== socket) ?? [];
      if (left.length > 0) this.#bindings.set(key, left);
      else this.#bindings.delete(key);
    };
    return [endpoint, free];
  }

  boundTo<T>(kind: string, endpoint: Endpoint): T[] {
    const [key, host] = keyOf(kind, endpoint);
    return (this.#bindings.get(key) ?? []).filter((each) => covers(each.host, host)).map((each) => each.socket as T);
  }
}

function keyOf(kind: string, endpoint: Endpoint): [key: string, host: string] {
  return typeof endpoint === "string" ? [`path ${endpoint}`, ""] : [`${kind} ${endpoint.port}`, endpoint.host];
}

function covers(bound: string, host: string): boolean {
  return bound === host || bound === anyAddress(familyOf(host) ?? 4);
}

export class Fabric {
  readonly loop: LoopCore;
  readonly eventLog: EventLog;
  readonly random: () => number;
  /** The latest life of each host. */
  readonly machines = new Map<string, Machine>();
  readonly currentMachine: ContextVar<Machine>;
  /** Deliveries that wait for a partition to heal. */
  readonly #blocked = new Set<() => void>();
  readonly #partitions = new Set<string>();
  anyCrash = false;
  datagramLoss = 0;
  splitReads: boolean;
  #latency = { min: 0.001, max: 0.001 };

  constructor(loop: LoopCore, eventLog: EventLog, random: () => number, seeded: boolean) {
    this.loop = loop;
    this.eventLog = eventLog;
    this.random = random;
    this.splitReads = seeded;
    this.currentMachine = new ContextVar("simulated host", { default: this.machine("main") });
  }

  configure(options: NetworkOptions): void {
    checkOptions("network.configure", options, KNOWN_OPTIONS);
    const { latency, datagramLoss, splitReads } = options;
    if (latency != null) {
      const [min, max] = (typeof latency === "object" ? [latency.min, latency.max] : [latency, latency]).map(
        toSeconds,
      ) as [number, number];
      if (!(min >= 0 && min <= max && max < Infinity))
        throw new RangeError(`latency needs 0 <= min <= max, not ${show(latency)}`);
      this.#latency = { min, max };
    }
    if (datagramLoss != null && !(datagramLoss >= 0 && datagramLoss <= 1)) {
      throw new RangeError(`datagramLoss must be from 0 to 1, not ${show(datagramLoss)}`);
    }
    this.datagramLoss = datagramLoss ?? this.datagramLoss;
    this.splitReads = splitReads ?? this.splitReads;
  }

  latency(): number {
    const { min, max } = this.#latency;
    return min === max ? min : min + this.random() * (max - min);
  }

  pick<T>(choices: T[]): T | undefined {
    return choices[choices.length > 1 ? Math.floor(this.random() * choices.length) : 0];
  }

  machine(name: string): Machine {
    const number = this.machines.size + 1;
    if (!this.machines.has(name)) this.machines.set(name, new Machine(name, `10.0.${number >> 8}.${number & 255}`));
    return this.machines.get(name)!;
  }

  /** Begins a new life of the host. */
  reboot(name: string): void {
    this.machines.set(name, new Machine(name, this.machine(name).address));
  }

  lookUp(host: string): string | undefined {
    if (familyOf(host)) return host;
    // A URL puts its host in lower case.
    const wanted = host.toLowerCase();
    if (wanted === "localhost") return "127.0.0.1";
    const machine =
      this.machines.get(host) ?? [...this.machines.values()].find(({ name }) => name.toLowerCase() === wanted);
    return machine?.address;
  }

  /** As `lookUp`, among the addresses of one family. */
  lookUpIn(host: string, family: Family | undefined): string | undefined {
    const address = family === 6 && host.toLowerCase() === "localhost" ? "::1" : this.lookUp(host);
    if (address !== undefined && (family ?? familyOf(address)) === familyOf(address)) return address;
    this.eventLog.add(`${this.currentMachine.get().name} found no host named ${host}`);
    return undefined;
  }

  route(from: Machine, to: Endpoint): Machine | undefined {
    if (typeof to === "string" || isLoopback(to.host)) return from;
    return [...this.machines.values()].find((machine) => machine.address === to.host);
  }

  partition(pairs: string[]): void {
    for (const pair of pairs) this.#partitions.add(pair);
    this.#partitionsChanged();
  }

  /** Without `pairs`, ends every partition. */
  heal(pairs: string[] | undefined): void {
    for (const pair of pairs ?? this.#partitions) this.#partitions.delete(pair);
    for (const resume of this.#blocked) this.loop.facade.callSoon(resume);
    this.#blocked.clear();
    this.#partitionsChanged();
  }

  retryAfterHealing(deliver: () => void): void {
    this.#blocked.add(deliver);
  }

  #partitionsChanged(): void {
    for (const { sockets } of this.machines.values()) for (const socket of sockets) socket.reviewReach?.();
  }

  connected(a: Machine, b: Machine): boolean {
    return this.#partitions.size === 0 || !this.#partitions.has(pairOf(a.name, b.name));
  }
}

/** For the event log. */
export function placeOn(machine: Machine, endpoint: Endpoint): string {
  return `${machine.name}:${typeof endpoint === "string" ? endpoint : endpoint.port}`;
}

export function pairOf(a: string, b: string): string {
  return JSON.stringify([a, b].sort());
}
