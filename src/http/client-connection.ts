/** What an HTTP server and each of its connections know of one another, whoever parses the requests. */
import type { Socket } from "node:net";
import type { Scope } from "../core/scope.ts";

/** Seconds for which a client that was active a moment ago may go on sending, not knowing that the server has ended. */
export const TIME_TO_NOTICE = 0.25;
/** Seconds that a new connection has to begin its request. Its client could not tell that a retry is safe. */
const TIME_TO_BEGIN = 0.25;
/** A client that pauses for longer between its requests is not waited for at shutdown. In seconds. */
const LONGEST_PAUSE = 1;

export interface ClientConnection {
  readonly pace: ClientPace;
  /** Node knows better which of its sockets are `betweenRequests`, since it answers some requests itself. */
  isIdle(betweenRequests: Set<Socket>): boolean;
  /** The server is closing, so its newest response is to be its last. */
  windDown(): void;
  /** What has been written is still sent. */
  close(): void;
  drop(): void;
}

export interface ConnectionOwner {
  readonly lateWaits: Scope;
  readonly cancelOnDisconnect: boolean;
  readonly closing: boolean;
  readonly endsUpgrades: boolean;
  readonly connections: number;
  /** It has no exchange open any more, and the server is closing. */
  turnedIdle(connection: ClientConnection): void;
  connectionClosed(connection: ClientConnection): void;
  taskBegan(): void;
  taskEnded(): void;
}

/** When a client sent its requests, which says how long a server that is closing should expect another. */
export class ClientPace {
  /** When it connected, until its first request. */
  unusedSince: number | undefined;
  idleSince = -Infinity;
  /** The seconds for which it was idle before its newest request. */
  #pause = 0;

  constructor(now: number) {
    this.unusedSince = now;
  }

  get activeUntil(): number {
    const usualPause = this.#pause < LONGEST_PAUSE ? Math.min(2 * this.#pause, LONGEST_PAUSE) : 0;
    return this.idleSince + Math.max(TIME_TO_NOTICE, usualPause);
  }

  /** A request has come while it was idle. */
  requested(now: number): void {
    this.#pause = now - this.idleSince;
    this.unusedSince = undefined;
  }

  /** Until then, a request may be on its way. Only a new connection is waited for past `latest`. */
  expectsRequestUntil(latest: number): number {
    return this.unusedSince === undefined ? Math.min(this.activeUntil, latest) : this.unusedSince + TIME_TO_BEGIN;
  }
}
