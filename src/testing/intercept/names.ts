/** `node:dns`, and what a host says of itself, answered from the simulation's hosts. */
import dns, { type LookupOptions } from "node:dns";
import { createRequire } from "node:module";
import type os from "node:os";
import { captureAsyncContext } from "../../core/current.ts";
import type { Family } from "../../drivers/driver.ts";
import { errnoOf } from "../../drivers/system-error.ts";
import { lookupBinding, type Request, resolverPrototype } from "./node-internals.ts";
import { patch } from "./patch.ts";
import type { World } from "./world.ts";

function answer(world: World, request: Request, ...outcome: unknown[]): 0 {
  const { machine } = world;
  world.deliver(captureAsyncContext(), () => machine.up && request.oncomplete(...outcome));
  return 0;
}

function getAddrInfo(world: World, _original: unknown, request: Request, host: string, family: number): 0 {
  const address = world.fabric.lookUpIn(host, (family || undefined) as Family | undefined);
  return address === undefined ? answer(world, request, errnoOf("EAI_NONAME")) : answer(world, request, 0, [address]);
}

/** The promise forms hold their own reference to Node's binding, so they are sent through the callback forms. */
function lookUp(_world: World, _original: unknown, host: string, options: LookupOptions = {}): Promise<unknown> {
  return new Promise((resolve, reject) =>
    dns.lookup(host, options, (error, address, family) =>
      error ? reject(error) : resolve(Array.isArray(address) ? address : { address, family }),
    ),
  );
}

function lookUpService(_world: World, _original: unknown, address: string, port: number): Promise<unknown> {
  return new Promise((resolve, reject) =>
    dns.lookupService(address, port, (error, hostname, service) =>
      error ? reject(error) : resolve({ hostname, service }),
    ),
  );
}

function nameAt(world: World, address: string): string | undefined {
  if (address === "127.0.0.1" || address === "::1") return "localhost";
  return [...world.fabric.machines.values()].find((machine) => machine.address === address)?.name;
}

function getNameInfo(world: World, _original: unknown, request: Request, address: string, port: number): 0 {
  const name = nameAt(world, address);
  return name === undefined
    ? answer(world, request, errnoOf("EAI_NONAME"))
    : answer(world, request, 0, name, String(port));
}

/** A host has one A record, and no other. */
function query(kind: string): (world: World, original: unknown, request: Request, name: string) => 0 {
  return (world, _original, request, name) => {
    const found = kind === "getHostByAddr" ? nameAt(world, name) : world.fabric.lookUpIn(name, 4);
    if (found === undefined) return answer(world, request, "ENOTFOUND");
    if (kind === "getHostByAddr") return answer(world, request, 0, [found]);
    return kind === "queryA" ? answer(world, request, 0, [found], [0]) : answer(world, request, "ENODATA");
  };
}

function interfaces({ machine }: World): ReturnType<typeof os.networkInterfaces> {
  const ipv4 = { family: "IPv4", netmask: "255.0.0.0", mac: "00:00:00:00:00:00" } as const;
  return {
    lo: [{ ...ipv4, address: "127.0.0.1", cidr: "127.0.0.1/8", internal: true }],
    eth0: [{ ...ipv4, address: machine.address, cidr: `${machine.address}/8`, internal: false }],
  };
}

export function hookNames(): void {
  // The default import is only a view of the module.
  const system = createRequire(process.execPath)("node:os") as typeof os;
  patch(system, "hostname", (world) => world.machine.name);
  patch(system, "networkInterfaces", interfaces);
  patch(lookupBinding(), "getaddrinfo", getAddrInfo);
  patch(lookupBinding(), "getnameinfo", getNameInfo);
  patch(dns.promises, "lookup", lookUp);
  patch(dns.promises, "lookupService", lookUpService);
  const resolver = resolverPrototype();
  for (const kind of Object.getOwnPropertyNames(resolver)) {
    if (kind.startsWith("query") || kind === "getHostByAddr") patch(resolver, kind, query(kind));
  }
}
