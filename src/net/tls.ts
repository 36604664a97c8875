/** TLS handshakes. The connection is handed to `node:tls`, and comes back as a channel. */
import type { Duplex } from "node:stream";
import tls, { type ConnectionOptions, type TlsOptions, type TLSSocket } from "node:tls";
import { setImmediate } from "../base/real-timers.ts";
import { isError } from "../base/realm.ts";
import { type Duration, formatSeconds, toSeconds } from "../base/duration.ts";
import { CancelledError, show, TimeoutError } from "../base/errors.ts";
import { Latch } from "../core/latch.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import { familyOf, formatEndpoint } from "../drivers/address.ts";
import type { Channel, Endpoint } from "../drivers/driver.ts";
import type { Names } from "../drivers/node/socket-channel.ts";
import { ignore } from "../drivers/node/stream-channel.ts";
import { TlsChannel } from "../drivers/node/tls-channel.ts";
import { systemError } from "../drivers/system-error.ts";
import { LONGEST_NODE_DELAY } from "../scheduler/clock.ts";
import { sleep } from "../tasks/sleep.ts";
import { type Protocol, Transport } from "../transports/transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

export interface TlsTimeouts {
  /** How long the TLS handshake may take. 60 s by default. */
  tlsHandshakeTimeout?: Duration | null;
  /** How long `close()` may take to send what is left and get the peer's TLS close_notify. 30 s by default. */
  tlsShutdownTimeout?: Duration | null;
}

export interface ClientTlsOptions extends TlsTimeouts {
  /** `true`, or the options of `tls.connect`. The server's certificate and name are verified by default. */
  tls?: boolean | ConnectionOptions | null;
  /** The name to ask for and to verify. By default the host. */
  serverHostname?: string | null;
}

export interface ServerTlsOptions extends TlsTimeouts {
  /** The options of `tls.createServer`, such as `key` and `cert`. */
  tls?: TlsOptions | false | null;
}

export interface StartTlsOptions extends TlsTimeouts {
  /** The options of `tls.connect`, or for a server those of `tls.createServer`. `true` by default, for a client. */
  tls?: true | ConnectionOptions | TlsOptions | null;
  /** Whether this end is the server of the handshake. By default only the writer of an accepted connection is. */
  serverSide?: boolean | null;
  /** For a client: the name to ask for and to verify. By default the host that it connected to. */
  serverHostname?: string | null;
}

const TIMEOUTS: OptionNames<TlsTimeouts> = { tlsHandshakeTimeout: true, tlsShutdownTimeout: true };
export const SERVER_TLS_OPTIONS: OptionNames<ServerTlsOptions> = { tls: true, ...TIMEOUTS };
export const CLIENT_TLS_OPTIONS: OptionNames<ClientTlsOptions> = { ...SERVER_TLS_OPTIONS, serverHostname: true };
const START_TLS_OPTIONS: OptionNames<StartTlsOptions> = { ...CLIENT_TLS_OPTIONS, serverSide: true };

/** As `checkOptions`, except that to ignore Python's name for `tls` would send secrets in the clear. */
export function checkOptionsWithTls(caller: string, options: unknown, known: Readonly<Record<"tls", true>>): void {
  if (typeof options === "object" && options !== null && "ssl" in options)
    throw new TypeError("the option is called tls, not ssl");
  checkOptions(caller, options, known);
}

type Done = (outcome: TLSSocket | Error) => void;

/** One side's way of shaking hands. */
export class Tls {
  readonly shutdownTimeout: number;
  readonly #handshakeTimeout: number;
  /** Gives the TLS socket, if it is known before the handshake ends. */
  readonly #begin: (raw: Duplex, done: Done) => TLSSocket | undefined;

  constructor(timeouts: TlsTimeouts, begin: (raw: Duplex, done: Done) => TLSSocket | undefined) {
    this.#handshakeTimeout = positive(timeouts.tlsHandshakeTimeout ?? 60, "tlsHandshakeTimeout");
    this.shutdownTimeout = positive(timeouts.tlsShutdownTimeout ?? 30, "tlsShutdownTimeout");
    this.#begin = begin;
  }

  /** `early` is input that has already been read. It is taken as ciphertext, so injected plaintext fails the handshake. */
  *secure(loop: LoopCore, channel: Channel, early: Buffer[] = [], lender?: Transport): Steps<Channel> {
    const names = { peername: channel.info("peername"), sockname: channel.info("sockname") } as Names;
    const raw = channel.detach().on("error", ignore);
    raw.allowHalfOpen = false; // A peer that hangs up during the handshake must end it.
    const ended = new Latch(() => `TLS handshake with ${formatEndpoint(names.peername ?? "")}`);
    let outcome: Channel | Error | undefined;
    const done: Done = (result) => {
      if (outcome === undefined)
        outcome = isError(result) ? result : new TlsChannel(loop.scheduler, result, raw, names);
      else if (!isError(result)) result.destroy();
      raw.allowHalfOpen = true;
      ended.open();
    };
    lender?.lendToHandshake(() => done(systemError("ECONNABORTED", "startTls")));
    const limit = this.#handshakeTimeout;
    const timer = loop.facade.callLater(limit, () =>
      done(new TimeoutError(`the TLS handshake timed out after ${formatSeconds(limit)}`)),
    );
    let socket: TLSSocket | undefined;
    try {
      for (const chunk of early.toReversed()) if (chunk.length > 0) raw.unshift(chunk);
      socket = this.#begin(raw, done);
      yield* ended;
      if (isError(outcome)) throw outcome;
      return outcome!;
    } catch (error) {
      if (!isError(outcome)) outcome?.destroy();
      socket?.destroy();
      raw.destroy();
      throw error;
    } finally {
      ended.close();
      timer.cancel();
    }
  }
}

function positive(duration: Duration, name: string): number {
  const seconds = toSeconds(duration);
  if (seconds <= 0) throw new RangeError(`${name} must be more than 0, not ${show(duration)}`);
  return seconds;
}

function wantsTls(options: { tls?: unknown; serverHostname?: unknown } & TlsTimeouts): boolean {
  if (options.tls === true || (typeof options.tls === "object" && options.tls !== null)) return true;
  if (options.tls != null && options.tls !== false)
    throw new TypeError(`tls must be true or options, not ${show(options.tls)}`);
  const stray = (["serverHostname", "tlsHandshakeTimeout", "tlsShutdownTimeout"] as const).find(
    (name) => options[name] != null,
  );
  if (stray !== undefined) throw new RangeError(`${stray} has no meaning without the tls option`);
  return false;
}

export function clientTls(options: ClientTlsOptions, host: string | undefined): Tls | undefined {
  if (!wantsTls(options)) return undefined;
  const given = typeof options.tls === "object" ? options.tls : undefined;
  const name = options.serverHostname ?? given?.servername ?? host;
  if (!name && given?.rejectUnauthorized !== false && given?.checkServerIdentity === undefined) {
    throw new RangeError("TLS needs a serverHostname here, to verify the server's certificate against");
  }
  const servername = name && familyOf(name) === undefined ? name : undefined;
  return new Tls(options, (raw, done) => {
    const socket = tls.connect({ ...given, socket: raw, host: name, servername });
    return socket.on("error", done).once("secureConnect", () => done(socket.off("error", done)));
  });
}

/** Node does not say which connection a handshake belongs to. If these fields ever go, handshakes fail; none is let through. */
export function wrappedBy(socket: TLSSocket): Duplex | undefined {
  const { _parent, _handle } = socket as { _parent?: Duplex | null; _handle?: { _parentWrap?: { stream?: Duplex } } };
  return _parent ?? _handle?._parentWrap?.stream;
}

export function serverTls(options: ServerTlsOptions): Tls | undefined {
  if (!wantsTls(options)) return undefined;
  const given = options.tls as TlsOptions;
  if (!(given.cert || given.pfx || given.SNICallback || given.pskCallback)) {
    throw new TypeError("a TLS server needs its identity: tls: { key, cert }");
  }
  // A server that never listens: it does SNI, ALPN and client certificates exactly as Node's own do.
  // Its timeout is out of reach, because the loop's clock decides.
  const server = tls.createServer({ ...given, handshakeTimeout: LONGEST_NODE_DELAY });
  const waiting = new WeakMap<object, Done>();
  const conclude = (socket: TLSSocket, outcome: TLSSocket | Error): void => {
    const raw = wrappedBy(socket);
    const done = raw && waiting.get(raw);
    if (done === undefined || isError(outcome)) socket.destroy();
    if (raw !== undefined) waiting.delete(raw);
    done?.(outcome);
  };
  server.on("secureConnection", (socket) => conclude(socket, socket));
  server.on("tlsClientError", (error, socket) => conclude(socket, error));
  return new Tls(options, (raw, done) => {
    waiting.set(raw, done);
    // Reported late, so that Node's own error, which says more, comes first.
    raw.once("close", () => waiting.has(raw) && setImmediate(done, systemError("ECONNRESET", "read")));
    server.emit("connection", raw);
    return undefined;
  });
}

/** Upgrades a transport in place. `takeUnread` gives the input that the protocol has buffered and not used. */
export function* upgrade(
  transport: Transport,
  options: StartTlsOptions,
  takeUnread?: () => Buffer,
  protocol?: Protocol,
): Steps<void> {
  if (!(transport instanceof Transport) || !transport.channel.readable || !transport.channel.writable) {
    throw new TypeError(`startTls() takes the transport of a connection, not ${show(transport)}`);
  }
  checkOptionsWithTls("startTls", options, START_TLS_OPTIONS);
  transport.requireUnreserved("startTls()");
  const withTls = { ...options, tls: options.tls ?? true };
  const peer = transport.info("peername") as Endpoint | undefined;
  const tls = options.serverSide
    ? serverTls(withTls as ServerTlsOptions)
    : clientTls(withTls as ClientTlsOptions, transport.dialled ?? (typeof peer === "object" ? peer.host : undefined));
  if (tls === undefined) throw new TypeError("startTls() needs tls: true, or TLS options");
  transport.reserveFor("startTls()");
  transport.suspend();
  const unread = takeUnread ? [takeUnread()] : [];
  try {
    yield* sleep(0); // A read that is already under way delivers first.
    yield* transport.untilSent(0);
    const early = [...unread, ...transport.takeHeldInput()];
    if (!options.serverSide && early.some((chunk) => chunk.length > 0)) {
      const message = "the server sent plaintext that was not read before startTls(), which may be an injection";
      throw Object.assign(systemError("EPROTO", "startTls"), { message });
    }
    const secured = yield* tls.secure(transport.loop, transport.channel, early, transport);
    if (transport.lost) {
      secured.destroy();
      throw systemError("ECONNABORTED", "startTls");
    }
    if (protocol != null) transport.setProtocol(protocol);
    transport.resumeOn(secured, tls.shutdownTimeout);
    transport.resumeReading();
  } catch (error) {
    transport.lose(isError(error) && !(error instanceof CancelledError) ? error : undefined);
    throw error;
  } finally {
    transport.endReservation();
  }
}
