import type { Case, Client, Contender, Figure, Pace } from "../case.ts";
import { type Load, TLS_LOAD } from "../clients/load.ts";
import { ownClient } from "../clients/own.ts";
import { STEADY_WRK, steadyWrk, wrk } from "../clients/wrk.ts";
import { bunServer } from "../commands.ts";
import { server } from "../contenders.ts";
import { compute, ROUNDS_IN_A_MILLISECOND } from "../threads/jobs.ts";
import type { AppName } from "./apps.ts";

interface Traffic {
  load: Load;
  path: string;
  upload?: number;
  pace: Pace;
}

const PACE: Pace = { warmUp: 3, slice: 0.1, rounds: 15 };
/** For loads whose time goes to the kernel, and not to code that V8 has yet to compile. */
const BULK_PACE: Pace = { warmUp: 1, slice: 0.15, rounds: 11 };
/** Long enough that the first request of each connection is far below a hundredth of all. */
const LATENCY_SECONDS = 0.45;
const SMALL: Traffic = { load: { connections: 100 }, path: "/", pace: PACE };
const ONE: Traffic = { load: { connections: 1 }, path: "/", pace: PACE };
const DOWNLOAD: Traffic = { load: { connections: 10 }, path: "/download", pace: BULK_PACE };
const UPLOAD: Traffic = { ...DOWNLOAD, path: "/upload", upload: 1 << 20 };

/** With no flag and no setting of the environment, as a reader would run it. */
function app(name: AppName, how: string[], unpinned = false): Contender {
  return server((node) => [node, "build/bench/http/server.js", name, ...how], { unpinned });
}

function caseOf(id: string, title: string, traffic: Traffic, rest: Pick<Case, "contenders" | "figures">): Case {
  const { load, path, upload, pace } = traffic;
  const fresh = wrk(load, path, upload);
  const forLatency: Client = { ...fresh, rounds: 3, drive: (port) => fresh.drive(port, LATENCY_SECONDS) };
  const clients = [steadyWrk(load, path, upload), forLatency];
  const figures = rest.figures.map((figure) => ({ ...figure, client: figure.by === "p99" ? "wrk" : STEADY_WRK }));
  return { id: `http-${id}`, title, unit: "rate", pace, clients, contenders: rest.contenders, figures };
}

function againstListen(ours: string, row: Figure["row"], target: Figure["target"]): Figure[] {
  return [
    { ours, peer: "listen", row, target },
    { ours, peer: "listen", row, by: "p99" },
    { ours, row, by: "cpu" },
    { ours: "listen", row, by: "cpu" },
  ];
}

function underServeHttp(id: string, title: string, name: AppName, traffic: Traffic): Case {
  const row: Figure["row"] = ["http", title];
  return caseOf(id, title, traffic, {
    contenders: {
      serveHttp: app(name, ["serveHttp"]),
      listen: app(name, ["listen"]),
      storage: app(name, ["storage"]),
      epoll: app(name, ["serveHttp", "epoll"]),
      portable: app(name, ["serveHttp", "node"]),
    },
    figures: [
      ...againstListen("serveHttp", row, [undefined, 0.95]),
      { ours: "storage", peer: "listen", row, before: 24 },
      { ours: "serveHttp", peer: "storage", row, before: 24, target: 0.95 },
      { ours: "epoll", peer: "listen" },
      { ours: "portable", peer: "listen" },
    ],
  });
}

function underServeFetch(id: string, label: string, traffic: Traffic, target: Figure["target"]): Case {
  const row: Figure["row"] = ["fetch", label];
  const withBun = traffic === SMALL;
  return caseOf(`fetch${id}`, `Hono under serveFetch: ${label}`, traffic, {
    contenders: { serveFetch: app("hono", ["serveFetch"]), listen: app("hono", ["listen"]), Bun: server(bunServer) },
    figures: [
      ...againstListen("serveFetch", row, target),
      { ours: "serveFetch", peer: "Bun", ...(withBun && { row, target: [0.8, 0.95] }) },
    ],
  });
}

const UNPINNED: Load = { connections: 32, unpinned: true };
const COMPUTE = ["GET /compute HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n", String(compute(ROUNDS_IN_A_MILLISECOND))] as const;

export const httpCases: Case[] = [
  underServeHttp("fastify", "Fastify", "fastify", SMALL),
  underServeHttp("hono", "Hono", "hono", SMALL),
  // Express answers so few requests a second that V8 takes longer to compile it.
  underServeHttp("express", "Express", "express", { ...SMALL, pace: { ...PACE, warmUp: 5 } }),
  underServeHttp("node", "`node:http`", "node", SMALL),
  underServeHttp("tls", "HTTPS", "https", { load: TLS_LOAD, path: "/", pace: PACE }),
  underServeHttp("node-one", "One connection", "node", ONE),
  underServeHttp("node-download", "1 MB responses", "node", DOWNLOAD),
  underServeHttp("node-upload", "1 MB uploads", "node", UPLOAD),
  underServeFetch("", "100 connections", SMALL, [1.4, 1.7]),
  underServeFetch("-one", "One connection", ONE, 1),
  underServeFetch("-download", "1 MB responses", DOWNLOAD, 1),
  underServeFetch("-upload", "1 MB uploads", UPLOAD, 1),
  {
    id: "http-pool",
    title: "node:http, 1 ms of CPU a request",
    unit: "rate",
    pace: { warmUp: 1, slice: 0.35, rounds: 3 },
    clients: [ownClient(UNPINNED, { exchanges: [[...COMPUTE]], http: true }), wrk(UNPINNED, "/compute")],
    contenders: { "LoopPool of 2": app("node", ["pool"], true), "one loop": app("node", ["serveHttp"], true) },
    figures: [
      {
        ours: "LoopPool of 2",
        peer: "one loop",
        target: 1.6,
        row: ["jobs", "CPU-bound HTTP requests, `LoopPool` of 2", "one loop"],
      },
    ],
  },
];
