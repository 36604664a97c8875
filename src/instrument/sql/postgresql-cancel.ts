/**
 * Stops a running statement with PostgreSQL's CancelRequest, and finds out whether its connection may be used again.
 *
 * A request names a connection, not a statement, and has no reply. So one that is still on its way when the statement
 * ends could stop the next one. The connection is safe only when every request's own connection has closed, and:
 *
 * - one request was sent, and it is what the statement failed of; or
 * - no proxy stands before the server. The server closes after it has signalled the session, which ignores a signal
 *   while it is idle. A proxy may close first and deliver later.
 */
import { existsSync } from "node:fs";
import net from "node:net";
import type { Duplex } from "node:stream";
import tls, { type ConnectionOptions } from "node:tls";
import { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } from "../../base/real-timers.ts";
import { outsideScopes } from "../base/scopes.ts";

/** Milliseconds before the first request. A quick statement ends by itself, and a new one reaches the server. */
const FIRST_PAUSE = 10;
/** Milliseconds before each further request: the server ignores one that comes before the statement has started. */
const LATER_PAUSES = [150, 300];
/** Milliseconds until the verdict, at most: less than the second after which a cancelled scope is reported as late. */
const TIME_LIMIT = 800;
/** The limit is counted in ticks, so that a stall of this process, as when many deadlines fall at once, is only one. */
const TICK = 50;
/** Milliseconds for which a request may still try to stop a statement whose connection has been given up. */
const LINGER = 5000;

const SSL_REQUEST = 80877103;
const CANCEL_REQUEST = 80877102;

/** How a connection reached its server. */
export interface Route {
  /** Opens a socket to the same place. It may still be connecting if it is a `net.Socket`. See `socketTo`. */
  open(): Duplex | Promise<Duplex>;
  /** What the connection gave to `tls.connect`, less the socket. With `direct` there is no SSLRequest. */
  tls?: { options: ConnectionOptions; direct: boolean } | undefined;
  /** The file of its Unix socket. */
  path?: string | undefined;
  /** Its own TCP port. */
  localPort?: number | undefined;
}

/** One session. Keep the object for as long as the connection, since what is learnt of its route is kept with it. */
export interface Backend {
  readonly route: Route;
  readonly processId: number;
  readonly secretKey: number | Uint8Array;
  /** Runs a SELECT on the connection, ahead of whatever is queued, and gives its one value as text. */
  selectText(sql: string): Promise<unknown>;
}

/** Connects to the address that `socket` is connected to, or to `path`. A host's name may stand for several servers. */
export function socketTo(socket: { remoteAddress?: string; remotePort?: number }, path?: string): Duplex {
  if (path !== undefined) return net.connect({ path });
  const { remoteAddress: host, remotePort: port } = socket;
  if (host === undefined || port === undefined) throw new Error("the connection has no address");
  return net.connect({ host, port, noDelay: true });
}

function packet(code: number, ...fields: (number | Uint8Array)[]): Buffer {
  const parts = [0, code, ...fields].map((field) => {
    if (typeof field !== "number") return field;
    const bytes = Buffer.alloc(4);
    bytes.writeInt32BE(field | 0);
    return bytes;
  });
  const whole = Buffer.concat(parts);
  whole.writeInt32BE(whole.length);
  return whole;
}

/** One CancelRequest, on a connection of its own. */
class CancelRequest {
  /** Whether the key has been written. Until then it can be withdrawn without a trace. */
  sent = false;
  readonly #sockets: Duplex[] = [];
  readonly #onClose: () => void;
  #closed = false;

  constructor(backend: Backend, onClose: () => void) {
    this.#onClose = onClose;
    this.#send(backend).catch(() => this.close());
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const socket of this.#sockets) socket.destroy();
    this.#onClose();
  }

  /** Lets it go on for a while, without keeping the process alive. */
  linger(): void {
    for (const socket of this.#sockets) (socket as { unref?(): void }).unref?.();
    setTimeout(() => this.close(), LINGER).unref();
  }

  async #send({ route, processId, secretKey }: Backend): Promise<void> {
    let socket = this.#own(await route.open());
    if ((socket as { connecting?: boolean }).connecting === true) await next(socket, "connect");
    if (route.tls !== undefined) {
      const { options, direct } = route.tls;
      if (!direct) {
        socket.write(packet(SSL_REQUEST));
        // The key is never sent in the clear for a connection that is encrypted.
        if (String(await next(socket, "data")) !== "S") return this.close();
      }
      socket = this.#own(tls.connect({ ...options, ...(direct && { ALPNProtocols: ["postgresql"] }), socket }));
      await next(socket, "secureConnect");
    }
    if (this.#closed) return;
    this.sent = true;
    // This side stays open: pgbouncer drops the request of a client that has gone.
    socket.resume().write(packet(CANCEL_REQUEST, processId, secretKey));
  }

  #own(socket: Duplex): Duplex {
    const close = (): void => this.close();
    this.#sockets.push(socket.on("error", close).on("end", close).on("close", close));
    if (!this.#closed) return socket;
    socket.destroy();
    throw new Error("the request was withdrawn");
  }
}

function next(socket: Duplex, event: string): Promise<unknown> {
  return new Promise((resolve) => socket.once(event, resolve));
}

/** Whether the server says that a CancelRequest stopped the statement. Its own timeouts have the same code. */
function failedOfRequest(error: unknown): boolean {
  const { code, routine = "ProcessInterrupts", message } = (error ?? {}) as Record<string, unknown>;
  return code === "57014" && routine === "ProcessInterrupts" && !/timeout/i.test(String(message));
}

const knownDirect = new WeakSet<Backend>();

async function hasNoProxy(backend: Backend): Promise<boolean> {
  const { path, localPort } = backend.route;
  // Only the server itself keeps a lock file beside its socket.
  if (path !== undefined) return existsSync(`${path}.lock`);
  if (localPort === undefined) return false;
  if (knownDirect.has(backend)) return true;
  const seen = await backend.selectText(
    "SELECT pg_catalog.concat(pg_catalog.pg_backend_pid(), ' ', pg_catalog.inet_client_port())",
  );
  if (seen === `${backend.processId} ${localPort}`) knownDirect.add(backend);
  return knownDirect.has(backend);
}

/**
 * Make one only while the statement is the last thing written to its connection, and write nothing more until
 * `onVerdict`, which is called once, in no scope, within a second, and never inside a call of this class.
 * If the connection is not `reusable` it must be closed, and the statement may still be running.
 */
export class StatementCanceller {
  readonly #backend: Backend;
  #onVerdict: ((reusable: boolean) => void) | undefined;
  #request: CancelRequest | undefined = undefined;
  #attempts = 0;
  /** How many requests were sent and have closed. */
  #sent = 0;
  #ending: { error: unknown } | undefined = undefined;
  #pause: NodeJS.Timeout;
  readonly #limit: NodeJS.Timeout;

  constructor(backend: Backend, onVerdict: (reusable: boolean) => void, firstPause: number = FIRST_PAUSE) {
    this.#backend = backend;
    this.#onVerdict = onVerdict;
    this.#pause = outsideScopes(() => setTimeout(() => this.#attempt(), firstPause));
    let ticksLeft = TIME_LIMIT / TICK;
    const tick = (): void => void (--ticksLeft === 0 && setImmediate(() => this.#decide(false)));
    this.#limit = outsideScopes(() => setInterval(tick, TICK));
  }

  /** Whether the statement failed with `error` because of this, so that its caller should get the cancellation. */
  caused(error: unknown): boolean {
    return (this.#sent > 0 || this.#request?.sent === true) && (error as { code?: unknown } | null)?.code === "57014";
  }

  /** Call it at the statement's ReadyForQuery, with its error if it had one. */
  statementEnded(error?: unknown): void {
    if (this.#ending !== undefined) return;
    this.#ending = { error };
    clearTimeout(this.#pause);
    outsideScopes(() => {
      if (this.#request === undefined) this.#judge();
      else if (!this.#request.sent) this.#request.close();
    });
  }

  /** Call it if the connection closes first. There is then no verdict. The statement may outlive its connection. */
  connectionClosed(): void {
    if (this.#onVerdict === undefined) return;
    const isDue = this.#attempts === 0 && this.#ending === undefined;
    outsideScopes(() => {
      if (isDue) this.#attempt();
      this.#finish();
    });
  }

  #attempt(): void {
    this.#attempts++;
    const request = new CancelRequest(this.#backend, () => {
      this.#request = undefined;
      if (request.sent) this.#sent++;
      if (this.#onVerdict === undefined) return;
      const pause = LATER_PAUSES[this.#attempts - 1];
      if (this.#ending !== undefined) this.#judge();
      else if (pause !== undefined) this.#pause = setTimeout(() => this.#attempt(), pause);
    });
    this.#request = request;
  }

  /** The statement has ended, and no request is open. */
  #judge(): void {
    if (this.#onVerdict === undefined) return;
    const accountedFor = this.#sent === 0 || (this.#sent === 1 && failedOfRequest(this.#ending!.error));
    const decide = (reusable: boolean): void => this.#decide(reusable);
    Promise.resolve()
      .then(() => accountedFor || (this.#onVerdict !== undefined && hasNoProxy(this.#backend)))
      .then(decide, () => decide(false));
  }

  #decide(reusable: boolean): void {
    const onVerdict = this.#onVerdict;
    if (onVerdict === undefined) return;
    this.#finish();
    onVerdict(reusable);
  }

  #finish(): void {
    this.#onVerdict = undefined;
    clearTimeout(this.#pause);
    clearInterval(this.#limit);
    if (this.#ending === undefined) this.#request?.linger();
    else this.#request?.close();
  }
}
