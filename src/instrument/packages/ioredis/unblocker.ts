/** Sends CLIENT UNBLOCK for one connection, through a second one that takes the same route. */
import net from "node:net";
import type { Socket } from "node:net";
import { clearTimeout, setTimeout } from "../../../base/real-timers.ts";
import type { Client } from "./members.ts";

/** Milliseconds for which the second connection is kept for the next cancellation. */
const KEEP_FOR = 1000;

/** Only these stay the same for the life of a connection. An id alone is some other client's on another server. */
function fingerprint(description: unknown): string | undefined {
  const fields = /^id=\d+ addr=\S+ laddr=\S+ fd=\d+/.exec(String(description));
  return fields?.[0];
}

/** A name can lead to several servers, and sentinels to another one by now, so it goes to the same address. */
function routeOf({ options }: Client, { remoteAddress, remotePort }: Socket): object {
  if (options.Connector || remoteAddress === undefined || (options.path && !options.sentinels)) return {};
  const route = { host: remoteAddress, port: remotePort, sentinels: null };
  if (options.sentinels) return { ...route, tls: (options.enableTLSForSentinelMode && options.tls) || null };
  const hasName = options.tls && options.host !== undefined && net.isIP(options.host) === 0;
  return hasName ? { ...route, tls: { servername: options.host, ...(options.tls as object) } } : route;
}

/** It does nothing but log in, and never reconnects. */
const PLAIN = {
  lazyConnect: true,
  retryStrategy: null,
  reconnectOnError: null,
  enableOfflineQueue: true,
  enableReadyCheck: false,
  enableAutoPipelining: false,
  disableClientInfo: true,
  maintNotifications: "disabled",
  himportFieldsets: undefined,
  connectionName: null,
  commandTimeout: undefined,
  socketTimeout: undefined,
  readOnly: false,
  db: 0,
};

export class Unblocker {
  readonly #client: Client;
  readonly #socket: Socket;
  /** The reply to the CLIENT INFO that was sent on the connection itself. */
  readonly #description: Promise<unknown>;
  #second: Client | undefined = undefined;
  #id: string | undefined = undefined;
  #idleTimer: NodeJS.Timeout | undefined = undefined;
  #request = 0;
  /** Whether a CLIENT UNBLOCK has been sent and not answered. It may still arrive. */
  unconfirmed = false;

  constructor(client: Client, socket: Socket, description: Promise<unknown>) {
    this.#client = client;
    this.#socket = socket;
    this.#description = description;
  }

  /**
   * Unblocks the connection if it is blocked, and if that `isWanted` still when everything is ready. It fails where the
   * server or the route does not allow it, and after `timeoutMs`.
   */
  async unblock(isWanted: () => boolean, timeoutMs: number): Promise<void> {
    clearTimeout(this.#idleTimer);
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        timer = setTimeout(() => reject(new Error(`Redis did not answer in ${timeoutMs} ms`)), timeoutMs).unref();
        this.#send(++this.#request, isWanted).then(resolve, reject);
      });
      this.#idleTimer = setTimeout(() => this.close(), KEEP_FOR).unref();
    } catch (error) {
      this.close();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  close(): void {
    this.#request++;
    clearTimeout(this.#idleTimer);
    this.#dropSecond();
  }

  #dropSecond(): void {
    const second = this.#second;
    this.#second = this.#id = undefined;
    if (second === undefined || second.status === "end") return;
    second.disconnect();
    second.stream?.destroy();
  }

  async #send(request: number, isWanted: () => boolean): Promise<void> {
    const own = fingerprint(await this.#description);
    if (own === undefined) throw new Error("CLIENT INFO does not say which connection this is");
    if (request !== this.#request || !isWanted()) return;
    if (this.#id === undefined || this.#second?.status !== "ready") {
      this.#dropSecond();
      const second = this.#client.duplicate({ ...PLAIN, ...routeOf(this.#client, this.#socket) });
      this.#second = second;
      second.on("error", () => {});
      const id = /\d+/.exec(own)![0];
      const listed = await second.call("client", "list", "id", id);
      if (fingerprint(listed) !== own) throw new Error("a second connection leads to another server");
      if (request !== this.#request) return;
      this.#id = id;
    }
    if (!isWanted()) return;
    const wasUnconfirmed = this.unconfirmed;
    this.unconfirmed = true;
    try {
      await this.#second.call("client", "unblock", this.#id, "error");
      this.unconfirmed = wasUnconfirmed;
    } catch (error) {
      if ((error as Error).name === "ReplyError") this.unconfirmed = wasUnconfirmed;
      throw error;
    }
  }
}
