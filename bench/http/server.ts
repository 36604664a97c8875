// Serves an application and prints its port. usage: server.js APP listen|storage|serveHttp|serveFetch|pool [DRIVER]
import { AsyncLocalStorage } from "node:async_hooks";
import type { Server } from "node:http";
import type { AddressInfo } from "node:net";
import { type App, type AppName, apps, honoApp, type plainServer } from "./apps.ts";

const [name, style, driver] = process.argv.slice(2) as [AppName, string, ("node" | "epoll")?];
const address = { host: "127.0.0.1", port: 0 };
const printPort = ({ port }: { port: number }): void => console.log(String(port));

async function makeApp(): Promise<App> {
  const app: App = await apps[name]();
  app.server.on("listening", () => printPort(app.server.address() as AddressInfo));
  return app;
}

/** The least that any tracing does. */
function storeForEachRequest(server: Server): void {
  const storage = new AsyncLocalStorage<object>();
  const [listener] = server.listeners("request") as [(request: unknown, response: unknown) => void];
  server.off("request", listener).on("request", (request, response) => storage.run({}, listener, request, response));
}

if (style === "listen" || style === "storage") {
  const { server, fastify } = await makeApp();
  if (style === "storage") storeForEachRequest(server);
  if (fastify === undefined) server.listen(address);
  else await fastify.listen(address);
} else {
  // Imported here, so that the peers run with no trace of the library.
  await import("asyncio-ts/auto");
  const { LoopPool, run, serveFetch, serveHttp, threadFunction } = await import("asyncio-ts");
  const options = { ...address, timeout: "5s" } as const;
  const serve = async (): Promise<void> => {
    if (style === "serveFetch") return serveFetch((await honoApp()).fetch, { ...options, onListen: printPort });
    if (style === "serveHttp") {
      const { server, fastify } = await makeApp();
      return serveHttp(fastify ?? server, options);
    }
    const job = threadFunction<typeof plainServer>(new URL("./apps.js", import.meta.url), "plainServer");
    const pooled = await new LoopPool({ size: 2 }).serveHttp(job, options);
    printPort(pooled.addresses[0]!);
    return pooled.serveForever();
  };
  await run(serve, { driver });
}
