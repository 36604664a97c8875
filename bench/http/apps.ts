/** One small application in each framework. Each is imported only when used, so that it weighs on no other. */
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { credentials } from "../servers/credentials.ts";
import { compute, ROUNDS_IN_A_MILLISECOND } from "../threads/jobs.ts";

export interface App {
  server: Server;
  /** The framework's own way to listen, where that is more than the server's. */
  listen?: (address: { host: string; port: number }) => unknown;
}

const LARGE = Buffer.alloc(1 << 20, "x");
const greeting = (): object => ({ hello: "world" });

function measureBody(request: IncomingMessage, done: (size: number) => void): void {
  let size = 0;
  request.on("data", (chunk: Buffer) => (size += chunk.length)).on("end", () => done(size));
}

function answer(request: IncomingMessage, response: ServerResponse): void {
  if (request.url === "/download") return void response.end(LARGE);
  if (request.url === "/upload") return measureBody(request, (size) => response.end(String(size)));
  if (request.url === "/compute") return void response.end(String(compute(ROUNDS_IN_A_MILLISECOND)));
  response.setHeader("content-type", "application/json");
  response.end(JSON.stringify(greeting()));
}

/** Also a job for `LoopPool`. */
export function plainServer(): Server {
  return createServer(answer);
}

export const apps = {
  node: async () => ({ server: plainServer() }),
  https: async () => ({ server: (await import("node:https")).createServer(credentials(), answer) }),
  async fastify() {
    const app = (await import("fastify")).default();
    app.addContentTypeParser("application/octet-stream", (_request, body, done) =>
      measureBody(body, (size) => done(null, size)),
    );
    app.get("/", async () => greeting());
    app.get("/download", async () => LARGE);
    app.post("/upload", async (request) => String(request.body));
    await app.ready();
    return { server: app.server, listen: (address) => app.listen(address) };
  },
  async hono() {
    const [{ Hono }, { createAdaptorServer }] = [await import("hono"), await import("@hono/node-server")];
    const app = new Hono().get("/", (context) => context.json(greeting()));
    return { server: createAdaptorServer(app) as Server };
  },
  async express() {
    const app = (await import("express")).default();
    app.get("/", (_request, response) => void response.json(greeting()));
    return { server: createServer(app) };
  },
} satisfies Record<string, () => Promise<App>>;

export type AppName = keyof typeof apps;
