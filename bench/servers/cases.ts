import type { Case, Client, Contender, Figure, Pace } from "../case.ts";
import { type Load, TLS_LOAD, TLS_SLICES } from "../clients/load.ts";
import { ownClient, type Script } from "../clients/own.ts";
import { redisBenchmark, respRequest } from "../clients/redis-benchmark.ts";
import { type Command, plainCServer, python, script, withSteadyMalloc } from "../commands.ts";
import { server } from "../contenders.ts";

const PACE: Pace = { warmUp: 1, slice: 0.2, rounds: 5 };
const STANDARD: Load = { connections: 100 };
const [NET, FOR_AWAIT] = ["`node:net`", "`node:net`, `for await`"];

export const ourEcho = (...args: string[]): Command => script("servers/asyncio-ts", ...args);
export const nodeEcho = (...args: string[]): Command => script("servers/node", ...args);

/** A Redis command of about that size. Its echo is a valid reply, so redis-benchmark can load an echo server. */
function echoCommand(bytes: number): string[] {
  return ["ECHO", "0123456789".repeat(bytes).slice(0, bytes - 23)];
}

export function echoScript(bytes: number): Script {
  const message = respRequest(echoCommand(bytes));
  return { exchanges: [[message, message]] };
}

export function echoClients(load: Load, bytes: number): Client[] {
  return [ownClient(load, echoScript(bytes)), redisBenchmark(load, [echoCommand(bytes)])];
}

function fourStyles(start: (command: Command) => Contender, ...variant: string[]): Case["contenders"] {
  return {
    protocols: start(ourEcho("protocols", ...variant)),
    callbacks: start(nodeEcho("callbacks", ...variant)),
    streams: start(ourEcho("streams", ...variant)),
    "for await": start(nodeEcho("forAwait", ...variant)),
  };
}

/** Only streams have a row: they are what people write, and the slower of the two. */
function noSlower(label: string, peerLabel = FOR_AWAIT): Figure[] {
  return [
    { ours: "protocols", peer: "callbacks", target: 0.95 },
    { ours: "streams", peer: "for await", target: 0.95, row: ["sockets", label, peerLabel] },
  ];
}

export const echoCases: Case[] = [
  {
    id: "echo",
    title: "Echo, 100 connections, 1 KiB",
    unit: "rate",
    pace: PACE,
    clients: [...echoClients(STANDARD, 1024), ownClient(STANDARD, echoScript(1024), "io_uring")],
    contenders: {
      uvloop: server(python("uvloop", "protocols")),
      ...fourStyles(server),
      "uvloop streams": server(python("uvloop", "streams")),
      "epoll streams": server(ourEcho("streams", "epoll")),
      "portable streams": server(ourEcho("streams", "node")),
      generators: server(ourEcho("generators")),
      "epoll protocols": server(ourEcho("protocols", "epoll")),
      "portable protocols": server(ourEcho("protocols", "node")),
      "plain C": server(plainCServer),
      "CPython streams": server(python("asyncio", "streams")),
    },
    figures: [
      { ours: "streams", peer: "for await", target: 2.2, row: ["sockets", "Echo, streams", FOR_AWAIT] },
      { ours: "streams", peer: "uvloop streams", target: 1.3, row: ["sockets", "Echo, streams", "uvloop's streams"] },
      { ours: "protocols", peer: "callbacks", target: 2.2, row: ["sockets", "Echo, protocols", NET] },
      { ours: "protocols", peer: "uvloop", target: 1.2, row: ["sockets", "Echo, protocols", "uvloop"] },
      { ours: "protocols", peer: "plain C", row: ["sockets", "Echo, protocols", "a plain epoll server in C"] },
      { ours: "epoll streams", peer: "for await", row: ["sockets", "Without io_uring, streams", FOR_AWAIT] },
      {
        ours: "portable streams",
        peer: "for await",
        target: 0.95,
        row: ["sockets", "Portable driver, streams", FOR_AWAIT],
      },
      { ours: "epoll protocols", peer: "callbacks" },
      { ours: "portable protocols", peer: "callbacks", target: 0.95 },
      { ours: "plain C", peer: "callbacks" },
    ],
  },
  {
    id: "echo-one",
    title: "Echo, one connection",
    unit: "rate",
    pace: PACE,
    clients: echoClients({ connections: 1 }, 1024),
    contenders: fourStyles(server),
    figures: [
      { ours: "streams", peer: "for await", target: 1, row: ["sockets", "One connection, streams", FOR_AWAIT] },
      { ours: "protocols", peer: "callbacks", target: 1, row: ["sockets", "One connection, protocols", NET] },
    ],
  },
  {
    id: "echo-large",
    title: "Echo, 10 connections, 100 KiB",
    unit: "rate",
    pace: PACE,
    clients: echoClients({ connections: 10 }, 102_400),
    contenders: fourStyles((command) => server(withSteadyMalloc(command))),
    figures: noSlower("100 KiB messages, streams"),
  },
  {
    id: "echo-tls",
    title: "Echo over TLS, 10 connections, 1 KiB",
    unit: "rate",
    pace: { ...PACE, ...TLS_SLICES },
    clients: echoClients(TLS_LOAD, 1024),
    contenders: fourStyles(server, "tls"),
    figures: noSlower("TLS, 10 connections, streams", "`node:tls`, `for await`"),
  },
  {
    id: "echo-connect",
    title: "Connect, one echo, close",
    unit: "rate",
    pace: PACE,
    clients: echoClients({ connections: 20, reconnect: true }, 64),
    contenders: fourStyles(server),
    figures: noSlower("Connect and close, streams"),
  },
];

export const poolCase: Case = {
  id: "thread-serve",
  title: "A server with 1 ms of CPU a request",
  unit: "rate",
  pace: { warmUp: 1, slice: 0.4, rounds: 3 },
  clients: echoClients({ connections: 32, unpinned: true }, 64),
  contenders: {
    "LoopPool of 2": server(ourEcho("computePool"), { unpinned: true }),
    "one loop": server(ourEcho("compute"), { unpinned: true }),
  },
  figures: [{ ours: "LoopPool of 2", peer: "one loop", target: 1.6 }],
};

/** The two sides differ in their load, so each brings its own client. */
function withConnections(connections: number): Contender {
  const client = ownClient({ connections }, echoScript(1024));
  return async (node) => {
    const entrant = await server(ourEcho("streams"))(node);
    return { sample: (seconds) => entrant.sample(seconds, client), stop: () => entrant.stop() };
  };
}

export const manyConnectionsCase: Case = {
  id: "scale-connections",
  title: "1,000 and 10,000 connections",
  unit: "rate",
  pace: { warmUp: 0.5, slice: 0.5, rounds: 3 },
  contenders: { small: withConnections(1000), "ten times": withConnections(10_000) },
  figures: [
    { ours: "ten times", peer: "small", target: 0.5, row: ["sockets", "10,000 connections, streams", "1,000"] },
  ],
};
