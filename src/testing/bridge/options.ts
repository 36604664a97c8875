import { show } from "../../base/errors.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import type { Endpoint } from "../../drivers/driver.ts";
import { requireAddress, requirePath, requirePort } from "../../transports/addresses.ts";

/**
 * For `host.bridge`.
 *
 * The seed delays each statement by up to 4 ms. Latency, partitions, resets and crashes apply as on any connection.
 * When a connection is lost, the statements that had arrived run unless they wait for a lock, and the transaction is
 * then rolled back. Sessions, locks and open transactions end with their run.
 *
 * `lock_timeout`, `statement_timeout` and the timeouts of Redis's blocking commands pass in virtual time while a
 * statement waits, and a deadline under `asyncio-ts/auto` stops such a statement. If several wait for one transaction,
 * they go on in order. The later ones are rolled back and sent again, unseen by their clients, which can skip values of
 * a sequence.
 *
 * In a deadlock, one session, chosen by the seed, gets error `40P01` at once. An `EXCEPTION` clause in PL/pgSQL cannot
 * catch that, and gives the warning `ASYNCIO_BRIDGE_DIFFERS`. Where the server's timing decided something, the warning
 * is `ASYNCIO_MAY_NOT_REPLAY`, even in a run that passes. Pipelines, `COPY`, `LISTEN`, `MULTI`, scripts and pub/sub
 * work. Redis's `MONITOR` and `CLIENT REPLY`, and replication, do not.
 *
 * The bridge opens one more connection to see who waits, and logs in as your first client did. For that it asks
 * PostgreSQL's clients for the plain password, and does SCRAM or MD5 with the server itself. Redis must allow it
 * `CLIENT ID`, `CLIENT LIST` and `CLIENT UNBLOCK`.
 *
 * The run fails if the server cannot be reached, dies, asks for TLS or is silent for 5 s of real time. It also fails if
 * a statement takes 10 s, or a request or reply has more than 64 MiB.
 */
export interface BridgeOptions {
  /** The port of the simulated host that clients connect to. */
  port: number | string;
  /** Where the real server listens, without TLS: an address, or the file of a Unix socket. */
  to: { host: string; port: number | string } | { path: string };
  /** What the server speaks. */
  protocol: "postgres" | "redis";
}

export interface BridgeSettings {
  port: number;
  to: Endpoint;
  protocol: BridgeOptions["protocol"];
}

const BRIDGE_OPTIONS: OptionNames<BridgeOptions> = { port: true, to: true, protocol: true };

export function checkBridge(options: BridgeOptions): BridgeSettings {
  if (typeof options !== "object" || options === null) {
    throw new TypeError("bridge() needs { port, to: { host, port }, protocol }");
  }
  checkOptions("host.bridge", options, BRIDGE_OPTIONS);
  const { port, to, protocol } = options;
  if (protocol !== "postgres" && protocol !== "redis") {
    throw new RangeError(`protocol must be "postgres" or "redis", not ${show(protocol)}`);
  }
  // It is not shown, since a connection string has a password in it.
  if (typeof to !== "object" || to === null) {
    throw new TypeError('to must be an object like { host: "127.0.0.1", port: 5432 }, or { path } for a Unix socket');
  }
  return {
    port: requirePort(port, 1),
    to: "path" in to ? requirePath(to.path) : requireAddress(to, "to", 1),
    protocol,
  };
}
