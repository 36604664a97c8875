// Plays one scenario under a server's own listen(), and under serveHttp on each driver, and compares the records: the
// bytes that each client got, how its connection ended, and every event on the server, sockets, requests and responses.
// A scenario waits for events and never for time, so that its record is the same on a busy machine.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { createServer, IncomingMessage, ServerResponse } from "node:http";
import { Server as HttpsServer } from "node:https";
import { connect, Socket } from "node:net";
import { before } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect as connectTls } from "node:tls";
import { createTask, serveHttp } from "asyncio-ts";
import { onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";
import { ca } from "../support/programs.js";

const TIMEOUT_MS = 1000 * Number(process.env.TEST_TIMEOUT ?? 20);
/** How often these come depends on how the kernel cut the bytes. */
const UNRECORDED = new Set(["data", "readable", "pause", "resume", "drain", "socket", "newListener", "removeListener"]);

export const digest = (bytes) => `${bytes.length} bytes, ${createHash("md5").update(bytes).digest("hex")}`;

/** The text of a request's head. */
export function head(line, ...headers) {
  return [line.includes(" HTTP/") ? line : `${line} HTTP/1.1`, "Host: test", ...headers, "", ""].join("\r\n");
}

function describeArgument(value) {
  if (value instanceof Error) return [[value.code ?? value.message, value.syscall].filter(Boolean).join(" in ")];
  return typeof value === "boolean" ? [String(value)] : [];
}

/** Sees every event without listening for it, since a listener changes what Node does. */
function beforeEmit(emitter, observe) {
  const { emit } = emitter;
  emitter.emit = function (event, ...args) {
    if (typeof event === "string" && !UNRECORDED.has(event)) observe(event, args);
    return emit.call(this, event, ...args);
  };
}

class Client {
  chunks = [];
  ending = "open";

  constructor(socket, when) {
    Object.assign(this, { socket, when });
    socket.on("data", (chunk) => this.chunks.push(chunk));
    socket.on("end", () => this.#ends("FIN")).on("error", () => this.#ends("reset"));
  }
  #ends(how) {
    if (this.ending === "open") this.ending = how;
  }
  get text() {
    return Buffer.concat(this.chunks).toString("latin1");
  }
  send(data) {
    return new Promise((resolve) => this.socket.write(data, "latin1", resolve));
  }
  receives(text, times = 1) {
    return this.when(() => this.text.split(text).length > times, `the client to get ${JSON.stringify(text)}`);
  }
  async ask(data, text) {
    const times = this.text.split(text).length;
    await this.send(data);
    await this.receives(text, times);
  }
  ended() {
    return this.when(() => this.ending !== "open", "the server to end the connection");
  }
  reset() {
    this.#ends("left");
    this.socket.resetAndDestroy();
  }
  /** For a client that leaves at no exact byte. */
  forget() {
    this.forgotten = true;
  }
  record() {
    if (this.forgotten) return {};
    const text = this.text.replace(/^(date: ).*GMT/gim, "$1now");
    return { got: text.length > 4000 ? digest(text) : text, ending: this.ending };
  }
}

/** What a scenario is given. */
class Stage {
  notes = [];
  serverEvents = [];
  /** The server's sockets, and the events of each with those of its requests and responses, in order of arrival. */
  sockets = [];
  logs = [];
  clients = [];
  servers = [];
  /** The tasks that run serveHttp, and promises of their ends. */
  serving = [];
  tasks = [];
  #requests = new Map();
  #secured = 0;
  #deadline = performance.now() + TIMEOUT_MS;

  constructor(underServeHttp) {
    this.underServeHttp = underServeHttp;
  }

  note = (...values) => void this.notes.push(values);

  when = async (condition, what = String(condition)) => {
    while (!(await condition())) {
      if (performance.now() > this.#deadline)
        assert.fail(`gave up waiting for ${what}; so far: ${JSON.stringify(this.record(), null, 1)}`);
      await delay(1);
    }
  };

  /** Waits for a promise, but not for ever. */
  finishes = async (promise) => {
    let done = false;
    const watched = Promise.resolve(promise).finally(() => (done = true));
    await Promise.all([watched, this.when(() => done, "the scenario to finish")]);
  };

  /** Waits for an event such as "socket close" or "req0 aborted". */
  saw = (event, connection = 0) =>
    this.when(() => this.logs[connection]?.some((each) => each.startsWith(event)), event);

  #observe(server) {
    this.servers.push(server);
    beforeEmit(server, (event, args) => {
      const [request, response] = [IncomingMessage, ServerResponse].map((type) => args.find((x) => x instanceof type));
      const socket = request?.socket ?? args.find((each) => each instanceof Socket);
      if (event === "connection") this.logs[this.sockets.push(socket) - 1] = [];
      if (event === "secureConnection") this.#secured++;
      const log = this.logs[this.sockets.indexOf(socket)] ?? this.serverEvents;
      const recordAs = (name) => (event, args) => log.push([name, event, ...args.flatMap(describeArgument)].join(" "));
      recordAs("server")(event, args);
      if (event === "connection") beforeEmit(socket, recordAs("socket"));
      if (request === undefined) return;
      const number = this.#requests.get(socket) ?? 0;
      this.#requests.set(socket, number + 1);
      beforeEmit(request, recordAs(`req${number}`));
      if (response !== undefined) beforeEmit(response, recordAs(`res${number}`));
    });
  }

  /** Makes a server listen, or throws what prevents it. */
  listen = (server, address = LOOPBACK) => {
    if (!this.servers.includes(server)) this.#observe(server);
    this.server = server;
    return new Promise((resolve, reject) => {
      server.once("listening", () => resolve(server.off("error", reject))).once("error", reject);
      if (!this.underServeHttp) return void server.listen(address);
      this.serving.push(createTask(serveHttp(server, address)));
      this.tasks.push(this.serving.at(-1).then(() => {}, reject));
    });
  };

  serve = (handler, options = {}) => this.listen(createServer(options, handler));

  /** Connects to the latest server. The client does not close when the server does, so each end is seen alone. */
  dial = async ({ accepted = true, ...options } = {}) => {
    const address = this.server.address();
    const target = typeof address === "string" ? { path: address } : { host: LOOPBACK.host, port: address.port };
    const before = this.sockets.length;
    const settings = { ...target, noDelay: true, allowHalfOpen: true, ...options };
    const secure = this.server instanceof HttpsServer;
    const socket = secure ? connectTls({ ...settings, ca, servername: "localhost" }) : connect(settings);
    const client = new Client(socket, this.when);
    this.clients.push(client);
    await this.when(() => !client.socket.connecting && (!accepted || this.sockets.length > before), "a connection");
    if (secure) await this.when(() => this.#secured > before, "a handshake");
    return client;
  };

  /** Clients that write in the same turn are all read in the same poll. */
  crowd = async (count) => {
    const clients = [];
    while (clients.length < count) clients.push(await this.dial());
    return clients;
  };

  /** Closes a server, and waits until it may listen again. */
  close = async (server) => {
    await new Promise((resolve) => server.close(resolve));
    if (!this.servers.some((each) => each.listening)) await Promise.all(this.tasks);
  };

  async finish() {
    for (const client of this.clients) {
      client.socket.end().resume();
      await this.when(() => client.socket.closed, "the client's socket to close");
    }
    for (const connection of this.logs.keys()) await this.saw("socket close", connection);
    for (const server of this.servers) if (server.listening) await this.close(server);
    await Promise.all(this.tasks);
    await delay(1);
  }

  abandon() {
    for (const socket of [...this.sockets, ...this.clients.map((client) => client.socket)]) socket.destroy();
    for (const server of this.servers) if (server.listening) server.close();
  }

  record() {
    const byEmitter = (log) => {
      const events = {};
      for (const [name, ...words] of log.map((line) => line.split(" "))) (events[name] ??= []).push(words.join(" "));
      return events;
    };
    return structuredClone({
      clients: this.clients.map((client) => client.record()),
      notes: this.notes,
      eachEmitter: this.logs.map(byEmitter),
      interleaved: this.logs,
      // serveHttp calls close() as it ends, so a server that is closed already says so once more.
      server: this.serverEvents.filter(
        (event, i, all) => event !== "server close" || /listening|drop/.test(all[i - 1]),
      ),
    });
  }
}

export async function play(scenario, underServeHttp) {
  const stage = new Stage(underServeHttp);
  try {
    await stage.finishes(scenario(stage));
    await stage.finish();
    return stage.record();
  } finally {
    stage.abandon();
  }
}

/**
 * Defines the tests of `scenarios`, by name. Each is a function of a Stage, or `{ play, ignore, skip }`, where `ignore`
 * names the parts of the record that vary under Node itself.
 */
export function sameAsListen(scenarios) {
  const all = Object.entries(scenarios).map(([name, each]) => ({ name, ...(each.play ? each : { play: each }) }));
  const expected = new Map();
  // Outside any loop, so that the library has no part in what is expected. A failure is that of its own scenario's tests.
  before(async () => {
    for (const { play: scenario } of all.filter(({ skip }) => !skip))
      await expected
        .set(scenario, play(scenario, false))
        .get(scenario)
        .catch(() => {});
  });
  onDrivers(REAL_DRIVERS, (it) => {
    for (const { name, play: scenario, ignore = [], skip } of all) {
      const compared = (record) =>
        Object.fromEntries(Object.entries(record).filter(([part]) => !ignore.includes(part)));
      const compare = async () =>
        assert.deepEqual(compared(await play(scenario, true)), compared(await expected.get(scenario)));
      it(name, compare, { skip });
    }
  });
}
