import type { FileHandle } from "node:fs/promises";
import type { Socket as NodeSocket } from "node:net";
import { BaseLoop } from "../core/base-loop.ts";
import type { Clock } from "../scheduler/clock.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { requireFunction, RuntimeError } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { Driver, DriverName, Family } from "../drivers/driver.ts";
import { type ClientOptions, LocalClients } from "../net/clients.ts";
import {
  connectAcceptedSocket,
  type Connection,
  CONNECTION_OPTIONS,
  type ConnectionOptions,
  createConnection,
  createUnixConnection,
  UNIX_CONNECTION_OPTIONS,
  type UnixConnectionOptions,
} from "../net/connect.ts";
import { createDatagramEndpoint, type DatagramEndpointOptions } from "../net/datagram-endpoint.ts";
import type { DatagramTransport } from "../transports/datagram-transport.ts";
import {
  listenOnTcp,
  listenOnUnix,
  requireOptions,
  SERVER_OPTIONS,
  type ServerOptions,
  UNIX_SERVER_OPTIONS,
  type UnixServerOptions,
} from "../net/listen.ts";
import { type AddressInfo, getAddrInfo, getNameInfo, type GivenAddress, type Port } from "../net/network.ts";
import type { DatagramProtocol, Protocol } from "../transports/protocol.ts";
import { sendFile, type SendFileOptions } from "../transports/send-file.ts";
import type { Server } from "../net/server.ts";
import type { Socket } from "../net/raw/socket.ts";
import { checkOptionsWithTls, type ServerTlsOptions, type StartTlsOptions, upgrade } from "../net/tls.ts";
import type { Transport } from "../transports/transport.ts";
import { createDriver, type DriverChoice, forcedDriver } from "./choose-driver.ts";

/** The loop's connections, servers, datagrams and names. */
export abstract class NetworkLoop extends BaseLoop {
  readonly #choice: DriverChoice | undefined;
  #driver: Driver | undefined;

  /** @internal */
  constructor(clock: Clock, driver: DriverChoice | undefined) {
    const choice = forcedDriver(driver);
    super(clock);
    this.#choice = choice;
    if (driver === undefined) return;
    try {
      void this.driver; // A driver that was asked for by name and cannot work is an error now, not at first use.
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Which driver moves this loop's bytes. */
  get driverName(): DriverName {
    return this.driver.name;
  }

  /** @internal Loaded on first use. */
  get driver(): Driver {
    if (this.#driver === undefined) this.requireOpen();
    return (this.#driver ??= createDriver(this, this.#choice));
  }

  /** @internal */
  set driver(driver: Driver) {
    this.#driver = driver;
  }

  /**
   * Listens on TCP, and calls `factory` for the protocol of each connection.
   *
   * If cancelled: nothing is left listening.
   */
  createServer(factory: () => Protocol, options: ServerOptions): Coroutine<Server> {
    return this.own(() => {
      checkOptionsWithTls("createServer", options, SERVER_OPTIONS);
      return listenOnTcp(this, this.#clients(factory, options), options);
    });
  }

  /**
   * As `createServer`, on a Unix socket.
   *
   * If cancelled: nothing is left listening.
   */
  createUnixServer(factory: () => Protocol, options: UnixServerOptions): Coroutine<Server> {
    return this.own(() => {
      checkOptionsWithTls("createUnixServer", options, UNIX_SERVER_OPTIONS);
      return listenOnUnix(this, this.#clients(factory, options), options);
    });
  }

  /**
   * Connects over TCP, and calls `factory` for the protocol.
   *
   * If cancelled: every socket that it opened is closed.
   */
  createConnection<P extends Protocol & object>(
    factory: () => P,
    options: ConnectionOptions,
  ): Coroutine<Connection<P>> {
    return this.own(() => {
      checkOptionsWithTls("createConnection", options, CONNECTION_OPTIONS);
      return createConnection(this, factory, options);
    });
  }

  /**
   * As `createConnection`, to a Unix socket.
   *
   * If cancelled: the socket is closed.
   */
  createUnixConnection<P extends Protocol & object>(
    factory: () => P,
    options: UnixConnectionOptions,
  ): Coroutine<Connection<P>> {
    return this.own(() => {
      checkOptionsWithTls("createUnixConnection", options, UNIX_CONNECTION_OPTIONS);
      return createUnixConnection(this, factory, options);
    });
  }

  /**
   * Takes over a socket that was accepted elsewhere.
   *
   * If cancelled: the socket is closed.
   */
  connectAcceptedSocket<P extends Protocol & object>(
    factory: () => P,
    socket: Socket | NodeSocket,
    options?: ServerTlsOptions | null,
  ): Coroutine<Connection<P>> {
    return this.own(() => connectAcceptedSocket(this, factory, socket, options ?? {}));
  }

  /**
   * Opens a UDP socket.
   *
   * If cancelled: no socket is left open.
   */
  createDatagramEndpoint<P extends DatagramProtocol & object>(
    factory: () => P,
    options?: DatagramEndpointOptions | null,
  ): Coroutine<{ transport: DatagramTransport; protocol: P }> {
    return this.own(() => createDatagramEndpoint(this, factory, options ?? {}));
  }

  /**
   * Upgrades `transport` to TLS in place, gives it `protocol`, and gives it back. The protocol must drop any
   * plaintext that it has buffered.
   *
   * If cancelled: the connection is aborted, as it is if the handshake fails.
   */
  startTls(transport: Transport, protocol: Protocol, options?: StartTlsOptions | null): Coroutine<Transport> {
    return this.own(function* () {
      yield* upgrade(transport, options ?? {}, undefined, protocol);
      return transport;
    });
  }

  /**
   * Writes a file, or part of one, to `transport` with flow control, and gives the number of bytes written. Nothing
   * else may write meanwhile.
   *
   * If cancelled: part of the file may have been sent. The transport stays open.
   */
  sendFile(transport: Transport, file: string | URL | FileHandle, options?: SendFileOptions | null): Coroutine<number> {
    return this.own(() => sendFile(transport, file, options ?? {}));
  }

  /**
   * The addresses of a name. The loop resolves every name through this method, so a program can replace it.
   *
   * If cancelled: the answer is dropped.
   */
  getAddrInfo(host: string, port?: Port | null, options?: { family?: Family | null } | null): Coroutine<AddressInfo[]> {
    checkOptions("getAddrInfo", options, { family: true });
    return this.own(() => getAddrInfo(this.driver, { host, port: port ?? 0 }, options?.family ?? undefined));
  }

  /**
   * The name of an address and the service of its port.
   *
   * If cancelled: the answer is dropped.
   */
  getNameInfo(address: GivenAddress): Coroutine<{ host: string; service: string }> {
    return this.own(() => getNameInfo(address));
  }

  /** @internal A coroutine that makes things for this loop, and so must not run on another. */
  own<T>(steps: () => Steps<T>): Coroutine<T> {
    return fromSteps(this.#checked(steps));
  }

  *#checked<T>(steps: () => Steps<T>): Steps<T> {
    this.requireOpen();
    const { task, loop } = currentStrand().scope;
    if (loop !== this && task?.done() === false) {
      throw new RuntimeError(`${task.label()} used a loop other than its own: use getRunningLoop()`);
    }
    return yield* steps();
  }

  #clients(factory: () => Protocol, options: ClientOptions): LocalClients {
    requireFunction(factory, "a protocol factory");
    return new LocalClients(this, factory, requireOptions(options));
  }
}
