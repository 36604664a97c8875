/** What networking needs of a loop, and the resolving of addresses. */
import dns from "node:dns/promises";
import type { Coroutine } from "../core/coroutine.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { familyOf } from "../drivers/address.ts";
import type { Address, Driver, Family } from "../drivers/driver.ts";
import { systemError } from "../drivers/system-error.ts";
import { abandonable } from "../tasks/ensure-future.ts";
import { type GivenAddress, requireAddress, requireFamily } from "../transports/addresses.ts";

/** One of the addresses that `loop.getAddrInfo` finds. */
export interface AddressInfo extends Address {
  /** Whether `host` is IPv4 or IPv6. */
  family: Family;
}

/** The public loop, whose method a program may replace. */
interface Resolver {
  getAddrInfo(host: string, port: number, options?: { family?: Family | null }): Coroutine<AddressInfo[]>;
}

const networks = new WeakMap<LoopCore, Network>();

/** A loop's driver and resolver. Every loop is made with one. */
export class Network {
  readonly loop: LoopCore;
  readonly resolver: Resolver;
  readonly #makeDriver: () => Driver;
  #driver: Driver | undefined;

  static of(loop: LoopCore): Network {
    return networks.get(loop)!;
  }

  constructor(loop: LoopCore, resolver: Resolver, makeDriver: () => Driver) {
    this.loop = loop;
    this.resolver = resolver;
    this.#makeDriver = makeDriver;
    networks.set(loop, this);
  }

  /** Loaded on first use. */
  get driver(): Driver {
    if (this.#driver === undefined) this.loop.requireOpen();
    return (this.#driver ??= this.#makeDriver());
  }

  /** In place of the one that it would load. */
  useDriver(driver: Driver): void {
    this.#driver = driver;
  }
}

/** The network of the calling generator's loop. */
export function currentNetwork(): Network {
  return Network.of(currentStrand().scope.loop);
}

export function* getAddrInfo(driver: Driver, address: GivenAddress, family: Family | undefined): Steps<AddressInfo[]> {
  const { host, port } = requireAddress(address, "the address", 0);
  if (family !== undefined) requireFamily(family);
  const literal = familyOf(host);
  if (literal !== undefined && (family ?? literal) !== literal)
    throw new RangeError(`${host} is not an IPv${family} address`);
  const hosts = literal === undefined ? yield* driver.lookUp(host, family) : [host];
  return hosts.map((each) => ({ host: each, port, family: familyOf(each)! }));
}

export function* getNameInfo(address: GivenAddress): Steps<{ host: string; service: string }> {
  const { host, port } = requireAddress(address, "the address", 0);
  const found = yield* abandonable(dns.lookupService(host, port));
  return { host: found.hostname, service: found.service };
}

/** Through the loop's own method, so that a program can replace the resolver. */
export function* resolve(network: Network, { host, port }: Address, family: Family | undefined): Steps<AddressInfo[]> {
  const found = yield* perform(() => network.resolver.getAddrInfo(host, port, { family }));
  if (found.length === 0) throw systemError("ENOTFOUND", "getaddrinfo", { host, port });
  return found;
}
