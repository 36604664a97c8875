import type { Case, Client, Contender, Figure, Pace } from "../case.ts";
import { type Load, TLS_LOAD, TLS_SLICES } from "../clients/load.ts";
import { ownClient } from "../clients/own.ts";
import { wrk } from "../clients/wrk.ts";
import { bunServer, type Command, script, withSteadyMalloc } from "../commands.ts";
import { server } from "../contenders.ts";
import { compute, ROUNDS_IN_A_MILLISECOND } from "../threads/jobs.ts";
import type { AppName } from "./apps.ts";

const TITLES: Record<AppName, string> = {
  node: "`node:http`",
  https: "`node:https`",
  fastify: "Fastify",
  hono: "Hono",
  express: "Express",
};
const PACE: Pace = { warmUp: 3, slice: 0.25, rounds: 5 };
/** For loads whose time goes to the kernel or to arithmetic, and not to code that V8 has yet to compile. */
const BULK_PACE: Pace = { warmUp: 1, slice: 0.25, rounds: 3 };
const MEGABYTE = 1 << 20;
const GREETING = JSON.stringify({ hello: "world" });
const LISTEN = "its `listen()`";

const app = (name: AppName, ...how: string[]): Command => script("http/server", name, ...how);
const titleOf = (name: AppName, load: string): string => `${TITLES[name].replaceAll("`", "")}, ${load}`;

function clients(load: Load, path: string, reply: string, upload = 0): Client[] {
  const head = `${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n`;
  const body = `Content-Type: application/octet-stream\r\nContent-Length: ${upload}\r\n\r\n${"x".repeat(upload)}`;
  const request = upload > 0 ? `POST ${head}${body}` : `GET ${head}\r\n`;
  return [ownClient(load, { exchanges: [[request, reply]], http: true }), wrk(load, path, upload)];
}

function bothWays(name: AppName, start: (command: Command) => Contender = server): Case["contenders"] {
  return { serveHttp: start(app(name, "serveHttp")), listen: start(app(name, "listen")) };
}

/** Without a label it has no row. */
function againstListen(ours: string, label?: string, target?: number, by?: "p99"): Figure {
  return { ours, peer: "listen", by, target, row: label === undefined ? undefined : ["http", label, LISTEN] };
}

function standard(name: AppName, target: number, others: Case["contenders"] = {}, figures: Figure[] = []): Case {
  const title = TITLES[name];
  const showsDrivers = name === "fastify";
  return {
    id: `http-${name}`,
    title: titleOf(name, "100 connections"),
    unit: "rate",
    // Express answers so few requests a second that V8 takes longer to compile it.
    pace: name === "express" ? { ...PACE, warmUp: 5 } : PACE,
    clients: clients({ connections: 100 }, "/", GREETING),
    contenders: {
      ...others,
      ...bothWays(name),
      epoll: server(app(name, "serveHttp", "epoll")),
      portable: server(app(name, "serveHttp", "node")),
    },
    figures: [
      againstListen("serveHttp", title, target),
      againstListen("serveHttp", `${title}, 99th percentile`, 1, "p99"),
      againstListen("epoll", showsDrivers ? `${title}, without io_uring` : undefined),
      againstListen("portable", showsDrivers ? `${title}, portable driver` : undefined, 0.95),
      ...figures,
    ],
  };
}

/** Loads with nothing to batch. The lightest application shows a loss most, so it has the rows. */
function unbatched(name: "node" | "fastify"): Case[] {
  const label = (load: string): string | undefined => (name === "node" ? `${TITLES[name]}, ${load}` : undefined);
  const bulk = (id: string, load: string, loadClients: Client[]): Case => ({
    id: `http-${name}-${id}`,
    title: titleOf(name, `10 connections, ${load}`),
    unit: "rate",
    pace: BULK_PACE,
    clients: loadClients,
    contenders: bothWays(name, (command) => server(withSteadyMalloc(command))),
    figures: [againstListen("serveHttp", label(load), 0.95)],
  });
  return [
    {
      id: `http-${name}-one`,
      title: titleOf(name, "one connection"),
      unit: "rate",
      pace: PACE,
      clients: clients({ connections: 1 }, "/", GREETING),
      contenders: bothWays(name),
      figures: [
        againstListen("serveHttp", label("one connection"), 0.95),
        againstListen("serveHttp", label("one connection, 99th percentile"), undefined, "p99"),
      ],
    },
    bulk("download", "1 MB responses", clients({ connections: 10 }, "/download", "x".repeat(MEGABYTE))),
    bulk("upload", "1 MB uploads", clients({ connections: 10 }, "/upload", String(MEGABYTE), MEGABYTE)),
  ];
}

export const httpCases: Case[] = [
  standard("fastify", 2),
  standard("hono", 2),
  standard("express", 1.3),
  standard("node", 1.4, { Bun: server(bunServer) }, [
    { ours: "serveHttp", peer: "Bun", target: 0.8, row: ["http", TITLES.node, "`Bun.serve`"] },
    { ours: "Bun", peer: "listen" },
  ]),
  {
    id: "http-tls",
    title: titleOf("https", "10 connections"),
    unit: "rate",
    pace: { ...PACE, ...TLS_SLICES },
    clients: clients(TLS_LOAD, "/", GREETING),
    contenders: bothWays("https"),
    figures: [againstListen("serveHttp", `${TITLES.https}, 10 connections`)],
  },
  ...unbatched("node"),
  ...unbatched("fastify"),
  {
    id: "http-pool",
    title: titleOf("node", "1 ms of CPU a request"),
    unit: "rate",
    pace: { ...BULK_PACE, slice: 0.35 },
    clients: clients({ connections: 32, unpinned: true }, "/compute", String(compute(ROUNDS_IN_A_MILLISECOND))),
    contenders: {
      "LoopPool of 2": server(app("node", "pool"), { unpinned: true }),
      "one loop": server(app("node", "serveHttp"), { unpinned: true }),
    },
    figures: [
      {
        ours: "LoopPool of 2",
        peer: "one loop",
        target: 1.6,
        row: ["http", "1 ms of CPU a request, `LoopPool` of 2", "one loop"],
      },
    ],
  },
];
