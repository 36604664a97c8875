import type { Case } from "../cases.ts";
import { type Contender, script } from "../contenders.ts";
import type { AppName } from "./apps.ts";
import { bunServer, type HttpLoad, underWrk } from "./wrk.ts";

const TITLES: Record<AppName, string> = { node: "node:http", fastify: "Fastify", hono: "Hono", express: "Express" };
const STANDARD: HttpLoad = { connections: 100, path: "/" };
const COMPUTE: HttpLoad = { connections: 32, path: "/compute", unpinned: true };

const served = (load: HttpLoad, app: AppName, ...how: string[]): Contender =>
  underWrk(script("http/server", app, ...how), load);

function standard(app: AppName, target: number): Case {
  return {
    id: `http-${app}`,
    title: `${TITLES[app]}, 100 connections`,
    unit: "rate",
    contenders: {
      serveHttp: served(STANDARD, app, "serveHttp"),
      listen: served(STANDARD, app, "listen"),
      epoll: served(STANDARD, app, "serveHttp", "epoll"),
      portable: served(STANDARD, app, "serveHttp", "node"),
      ...(app === "node" && { Bun: underWrk(bunServer, STANDARD) }),
    },
    ratios: [
      ["serveHttp", "listen", target],
      ["epoll", "listen"],
      ["portable", "listen", 0.95],
      ["Bun", "listen"],
      ["serveHttp", "Bun"],
    ],
  };
}

/** Loads with nothing to batch. The two lightest applications show a loss most. */
function noSlower(id: string, title: string, load: HttpLoad): Case[] {
  return (["node", "fastify"] as const).map((app) => ({
    id: `http-${app}-${id}`,
    title: `${TITLES[app]}, ${title}`,
    unit: "rate",
    contenders: { serveHttp: served(load, app, "serveHttp"), listen: served(load, app, "listen") },
    ratios: [["serveHttp", "listen", 0.95]],
  }));
}

export const httpCases: Case[] = [
  standard("node", 1.4),
  standard("fastify", 1.7),
  standard("hono", 1.7),
  standard("express", 1.3),
  ...noSlower("one", "one connection", { connections: 1, path: "/" }),
  ...noSlower("download", "10 connections, 1 MB responses", { connections: 10, path: "/download" }),
  ...noSlower("upload", "10 connections, 1 MB uploads", { connections: 10, path: "/upload", upload: 1 << 20 }),
  {
    id: "http-pool",
    title: "node:http with 1 ms of CPU a request",
    unit: "rate",
    contenders: {
      "LoopPool of 2": served(COMPUTE, "node", "pool"),
      "one loop": served(COMPUTE, "node", "serveHttp"),
    },
    ratios: [["LoopPool of 2", "one loop", 1.6]],
  },
];
