/** What a `net.Server` has in place of a listening TCP handle. */
import { captureAsyncContext } from "../../core/current.ts";
import type { Acceptor, Channel, Endpoint } from "../../drivers/driver.ts";
import { codeOf, errnoOf } from "../../drivers/system-error.ts";
import { SimulatedListener } from "../network/connecting.ts";
import type { Machine } from "../network/fabric.ts";
import type { SimulatedChannel } from "../network/simulated-channel.ts";
import { report, StreamLink } from "./stream-handle.ts";
import type { World } from "./world.ts";

/** libuv's flags for binding. */
const IPV6_ONLY = 1;
const REUSE_PORT = 2;

export class ListenerHandle implements Acceptor {
  /** Node sets it. */
  onconnection: ((errno: number, handle: object) => void) | undefined;
  /** Node asks this for the address of a TCP server, and takes a handle without it for a Unix socket's. */
  readonly getsockname: ((out: object) => number) | undefined;
  readonly #world: World;
  readonly #machine: Machine;
  readonly #wanted: Endpoint;
  readonly #flags: number;
  readonly #asyncContext = captureAsyncContext();
  #listeners: SimulatedListener[] = [];

  constructor(world: World, wanted: Endpoint, flags: number) {
    this.#world = world;
    this.#machine = world.machine;
    this.#wanted = wanted;
    this.#flags = flags;
    if (typeof wanted !== "string") this.getsockname = (out) => report(this.#listeners[0]?.endpoint, out);
  }

  listen(backlog: number): number {
    if (!this.#world.live) return errnoOf("ENETDOWN");
    const options = { backlog, reusePort: (this.#flags & REUSE_PORT) !== 0 };
    const add = (endpoint: Endpoint): Endpoint => {
      const listener = new SimulatedListener(this.#machine, endpoint, options, this);
      this.#listeners.push(listener);
      listener.start();
      return listener.endpoint;
    };
    try {
      const bound = add(this.#wanted);
      const takesIPv4 = typeof bound !== "string" && bound.host === "::" && (this.#flags & IPV6_ONLY) === 0;
      if (takesIPv4) add({ host: "0.0.0.0", port: bound.port });
      return 0;
    } catch (error) {
      return errnoOf(codeOf(error)!);
    }
  }

  accepted(channel: Channel): void {
    this.#world.deliver(this.#asyncContext, () => {
      if (!this.#world.live) return;
      if (this.#listeners.length === 0 || !this.#machine.up) return (channel as SimulatedChannel).sever();
      const { handle } = new StreamLink(this.#world, this.#machine, channel as SimulatedChannel);
      this.onconnection!(0, handle);
    });
  }

  acceptFailed(): void {}

  close(): void {
    for (const listener of this.#listeners.splice(0)) listener.close();
  }

  fchmod(): number {
    return 0;
  }

  ref(): void {}

  unref(): void {}
}
