/** One small application in each framework, after its first example. Each is imported only when used. */
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import type { FastifyInstance } from "fastify";
import type { Hono } from "hono";
import { credentials } from "../servers/credentials.ts";
import { compute, ROUNDS_IN_A_MILLISECOND } from "../threads/jobs.ts";

export interface App {
  server: Server;
  fastify?: FastifyInstance;
}

const LARGE = Buffer.alloc(1 << 20, "x");
const greeting = (): { hello: string } => ({ hello: "world" });

function answer(request: IncomingMessage, response: ServerResponse): void {
  if (request.url === "/download") return void response.end(LARGE);
  if (request.url === "/compute") return void response.end(String(compute(ROUNDS_IN_A_MILLISECOND)));
  if (request.url === "/upload") {
    let size = 0;
    return void request.on("data", (chunk: Buffer) => (size += chunk.length)).on("end", () => response.end(`${size}`));
  }
  response.setHeader("content-type", "application/json");
  response.end(JSON.stringify(greeting()));
}

/** Also a job for `LoopPool`. */
export function plainServer(): Server {
  return createServer(answer);
}

export async function honoApp(): Promise<Hono> {
  const app = new (await import("hono")).Hono();
  app.get("/", (context) => context.json(greeting()));
  app.get("/download", (context) => context.body(LARGE));
  app.post("/upload", async (context) => context.text(`${(await context.req.arrayBuffer()).byteLength}`));
  return app;
}

export const apps = {
  node: async () => ({ server: plainServer() }),
  https: async () => ({ server: (await import("node:https")).createServer(credentials(), answer) }),
  async fastify() {
    const fastify = (await import("fastify")).default().get("/", async () => greeting());
    return { server: fastify.server, fastify };
  },
  async hono() {
    const { createAdaptorServer } = await import("@hono/node-server");
    return { server: createAdaptorServer(await honoApp()) as Server };
  },
  async express() {
    const app = (await import("express")).default();
    app.get("/", (_request, response) => void response.json(greeting()));
    return { server: createServer(app) };
  },
} satisfies Record<string, () => Promise<App>>;

export type AppName = keyof typeof apps;
