/**
 * A fetch handler as an HTTP service. A server of Node's binds the address, does the TLS handshakes and takes the
 * upgrades. The library reads and answers every other connection itself.
 */
import http, { type Server, type ServerOptions } from "node:http";
import https from "node:https";
import type { Socket } from "node:net";
import { callInScope } from "../../core/current.ts";
import type { Scope } from "../../core/scope.ts";
import type { Steps } from "../../core/strand.ts";
import type { Channel } from "../../drivers/driver.ts";
import { SocketChannel } from "../../drivers/node/socket-channel.ts";
import { Network } from "../../net/network.ts";
import { LONGEST_NODE_DELAY } from "../../scheduler/clock.ts";
import { HttpService } from "../http-service.ts";
import { FetchConnection, type FetchServer } from "./fetch-connection.ts";
import type { FetchApp } from "./handler-call.ts";
import { replaceResponse } from "./light-response.ts";
import { requestMaker } from "./make-request.ts";
import { serveOverNodeHttp } from "./over-node-http.ts";
import { findParser, type Llhttp, type RequestHead } from "./parser.ts";
import type { FetchHandler, FetchSettings } from "./settings.ts";

/** Node looks for slow clients this often, in seconds, unless its limits are short. */
const CHECK_INTERVAL = 30;

const milliseconds = (seconds: number): number =>
  seconds === Infinity ? 0 : Math.min(Math.ceil(seconds * 1000), LONGEST_NODE_DELAY - 1000);

export function nodeServerFor({ tls, onUpgrade, maxHeaderSize, ...limits }: FetchSettings): Server {
  const options: ServerOptions = {
    headersTimeout: milliseconds(limits.headersTimeout),
    requestTimeout: milliseconds(limits.requestTimeout),
    keepAliveTimeout: milliseconds(limits.keepAliveTimeout),
    connectionsCheckingInterval: milliseconds(Math.min(CHECK_INTERVAL, limits.headersTimeout / 20)),
    insecureHTTPParser: false,
    ...(maxHeaderSize > 0 && { maxHeaderSize }),
  };
  const server = tls === undefined ? http.createServer(options) : https.createServer({ ...tls, ...options });
  // Node would drop the headers past a count, in silence. Their size is limit enough.
  server.maxHeadersCount = 0;
  return onUpgrade === undefined ? server : server.on("upgrade", onUpgrade);
}

function headBytes({ method, target, headers, isHttp11 }: RequestHead): Buffer {
  const lines = headers.map((text, index) => (index % 2 === 0 ? `${text}: ` : `${text}\r\n`));
  return Buffer.from(`${method} ${target} HTTP/1.${Number(isHttp11)}\r\n${lines.join("")}\r\n`, "latin1");
}

export class FetchService extends HttpService {
  readonly #settings: FetchSettings;

  /** `server` is from `nodeServerFor`. */
  constructor(caller: Scope, server: Server, handler: FetchHandler, settings: FetchSettings) {
    // A request gets its deadline later, when there is a `Request` to show the `timeout` function.
    const withoutDeadlines = { ...settings.requests, timeout: Infinity, timeoutHeader: undefined };
    super(caller, { server, fastify: undefined }, withoutDeadlines);
    this.#settings = settings;
    const scheme = settings.tls === undefined ? "http" : "https";
    const app: FetchApp = { handler, settings, requests: requestMaker(), scheme };
    // A simulation logs the requests of `node:http`, and has that keep virtual time.
    const llhttp = Network.of(caller.loop).driver.name === "simulated" ? undefined : findParser();
    if (llhttp === undefined) serveOverNodeHttp(server, app);
    else this.#takeConnections(server, app, llhttp);
  }

  override *run(listen: () => void): Steps<void> {
    const restoreResponse = this.#settings.replaceResponse ? replaceResponse() : undefined;
    try {
      yield* super.run(listen);
    } finally {
      restoreResponse?.();
    }
  }

  #takeConnections(server: Server, app: FetchApp, llhttp: Llhttp): void {
    const { clients } = this;
    const event = app.scheme === "https" ? "secureConnection" : "connection";
    const nodesListeners = server.listeners(event);
    const upgrade: FetchServer["upgrade"] = (channel, head, rest) => {
      const socket = channel.detach() as Socket;
      socket.unshift(Buffer.concat([headBytes(head), ...(rest === undefined ? [] : [rest])]));
      callInScope(clients.connected(socket, false), () => {
        for (const listener of nodesListeners) listener.call(server, socket);
        socket.resume();
      });
    };
    const shared: FetchServer = { app, llhttp, clients, upgrade };
    const take = (channel: Channel): void => {
      channel.setNoDelay(true);
      clients.add(new FetchConnection(shared, channel));
    };
    if (event === "connection") clients.takeChannel = take;
    server.removeAllListeners(event).on(event, (socket: Socket) => {
      take(new SocketChannel(clients.scope.loop.scheduler, socket));
      clients.forget(socket);
    });
  }
}
