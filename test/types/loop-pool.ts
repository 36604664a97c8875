// The job of pool.serveHttp may be a plain or an async function, and takes no arguments.
import type { Server } from "node:http";
import type { Server as HttpsServer } from "node:https";
import * as aio from "asyncio-ts";

declare const pool: aio.LoopPool;
declare const url: URL;

export const servers: aio.Coroutine<aio.Server>[] = [
  pool.serveHttp(aio.threadFunction<() => Server>(url), { port: 0 }),
  pool.serveHttp(aio.threadFunction<() => Promise<HttpsServer>>(url), { port: 0, grace: "1s" }),
  pool.serveHttp(aio.threadFunction(url), { port: 0, cancelOnDisconnect: true }),
  // @ts-expect-error -- nobody would give it its argument
  pool.serveHttp(aio.threadFunction<(name: string) => Server>(url), { port: 0 }),
];
