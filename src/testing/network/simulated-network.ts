import { copyContext } from "../../core/context.ts";
import { requireFunction, RuntimeError, show } from "../../base/errors.ts";
import type { Task, TaskOptions } from "../../core/task.ts";
import type { Work } from "../../core/work.ts";
import { type BridgeOptions, type BridgeSettings, checkBridge } from "../bridge/options.ts";
import { type Fabric, type Machine, type NetworkOptions, pairOf } from "./fabric.ts";
import { requireHost } from "../../transports/addresses.ts";

type OpenBridge = (machine: Machine, settings: BridgeSettings) => void;

/**
 * A named machine. Tasks that run on it, and the tasks that they create, use its address and its ports. With
 * `intercept`, a task of any host but "main" that is still on a plain promise 9 s after the work has ended is dropped
 * as cancelled, without its `finally`.
 */
export class SimulatedHost {
  /** The name that other hosts can connect to. */
  readonly name: string;
  /** The IP address that the name resolves to. */
  readonly address: string;
  readonly #fabric: Fabric;
  readonly #openBridge: OpenBridge;
  readonly #services: (() => unknown)[] = [];
  readonly #bridges: BridgeSettings[] = [];

  /** @internal */
  constructor(fabric: Fabric, name: string, openBridge: OpenBridge) {
    this.#fabric = fabric;
    this.#openBridge = openBridge;
    this.name = name;
    this.address = fabric.machine(name).address;
  }

  /** Runs `work` as a task on this host. */
  createTask<T>(work: Work<T>, options?: Omit<TaskOptions, "context"> | null): Task<T> {
    const fabric = this.#fabric;
    const machine = this.#liveMachine();
    const context = copyContext();
    context.run(() => fabric.currentMachine.set(machine));
    return fabric.loop.facade.createTask(work, { name: this.name, ...options, context });
  }

  /** Runs `service` as a task on this host, now and after every restart. */
  start<T>(service: Extract<Work<T>, () => unknown>): Task<T> {
    requireFunction(service, "a host's service");
    const task = this.createTask<T>(service);
    this.#services.push(service);
    return task;
  }

  /**
   * Has a real PostgreSQL or Redis answer on a port of this host, now and after every restart. Virtual time stands still
   * while it works, and the seed decides the order in which statements reach it. Its data outlives the run.
   */
  bridge(options: BridgeOptions): void {
    const settings = checkBridge(options);
    this.#openBridge(this.#liveMachine(), settings);
    this.#bridges.push(settings);
  }

  /**
   * Resets the host's connections, drops its unsent bytes and cancels its tasks. Their cleanup has no network. For a
   * silent death, partition it first. With `intercept`, it also loses Node's timers and sockets, whose listeners hear
   * nothing. A task that waits for one of those ends as cancelled, without its `finally`.
   */
  crash(): void {
    const { currentMachine, loop } = this.#fabric;
    const machine = this.#fabric.machine(this.name);
    if (this.name === "main") throw new RuntimeError('the host "main" runs the simulation, so it cannot crash');
    if (!machine.up) return;
    this.#fabric.eventLog.add(`${this.name} crashed`);
    machine.goDown();
    this.#fabric.anyCrash = true;
    for (const task of loop.tasks)
      if (task.getContext().get(currentMachine) === machine) task.cancel("its host crashed");
    for (const socket of [...machine.sockets]) socket.sever();
  }

  /** Crashes the host if it is up, and starts its services afresh. */
  restart(): void {
    this.crash();
    this.#fabric.eventLog.add(`${this.name} restarted`);
    this.#fabric.reboot(this.name);
    for (const settings of this.#bridges) this.#openBridge(this.#liveMachine(), settings);
    for (const service of this.#services) this.createTask(service);
  }

  #liveMachine(): Machine {
    const machine = this.#fabric.machine(this.name);
    if (!machine.up) throw new RuntimeError(`the host ${show(this.name)} has crashed: restart() it first`);
    return machine;
  }
}

/** One or several hosts of a simulation, or their names. */
type Hosts = string | SimulatedHost | readonly (string | SimulatedHost)[];

/**
 * The controls of a simulation's network. The simulation's own work runs on the host "main". A connection holds 256 KiB
 * in flight before the writer is held back. A connect across a partition times out after 127 s.
 */
export class SimulatedNetwork {
  readonly #fabric: Fabric;
  readonly #openBridge: OpenBridge;
  readonly #hosts = new Map<string, SimulatedHost>();

  /** @internal */
  constructor(fabric: Fabric, openBridge: OpenBridge) {
    this.#fabric = fabric;
    this.#openBridge = openBridge;
  }

  /** The host of this name, made on first use. From then on its name resolves. */
  host(name: string): SimulatedHost {
    if (!this.#hosts.has(name))
      this.#hosts.set(name, new SimulatedHost(this.#fabric, requireHost(name, "a host's name"), this.#openBridge));
    return this.#hosts.get(name)!;
  }

  /** Changes the given options from now on. */
  configure(options: NetworkOptions): void {
    this.#fabric.configure(options);
  }

  /** Cuts the two sides off from each other. Datagrams are lost; streams and connects stall until `heal`. */
  partition(side: Hosts, otherSide: Hosts): void {
    this.#fabric.partition(this.#pairs(side, otherSide));
    this.#fabric.eventLog.add(`a partition began ${this.#between(side, otherSide)}`);
  }

  /** Ends the partition between two sides, or with no arguments every partition. */
  heal(side?: Hosts, otherSide?: Hosts): void {
    this.#fabric.heal(side === undefined ? undefined : this.#pairs(side, otherSide!));
    this.#fabric.eventLog.add(
      side === undefined ? "every partition healed" : `the partition healed ${this.#between(side, otherSide!)}`,
    );
  }

  /** Resets every connection between the two sides: both ends get ECONNRESET at once. */
  reset(side: Hosts, otherSide: Hosts): void {
    const pairs = new Set(this.#pairs(side, otherSide, true));
    this.#fabric.eventLog.add(`the network reset the connections ${this.#between(side, otherSide)}`);
    for (const { name, sockets } of this.#fabric.machines.values()) {
      for (const socket of [...sockets])
        if (socket.peerMachine && pairs.has(pairOf(name, socket.peerMachine.name))) socket.sever();
    }
  }

  #between(side: Hosts, otherSide: Hosts): string {
    return `between ${this.#names(side).join(", ")} and ${this.#names(otherSide).join(", ")}`;
  }

  #pairs(side: Hosts, otherSide: Hosts, withSelf = false): string[] {
    const [left, right] = [this.#names(side), this.#names(otherSide)];
    return left.flatMap((a) => right.filter((b) => withSelf || a !== b).map((b) => pairOf(a, b)));
  }

  #names(hosts: Hosts): string[] {
    const known = this.#fabric.machines;
    return [hosts].flat().map((host) => {
      const name = host instanceof SimulatedHost ? host.name : host;
      if (known.has(name)) return name;
      throw new RangeError(`there is no host ${show(name)}; there are ${[...known.keys()].join(", ")}`);
    });
  }
}
