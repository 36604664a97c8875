// link.js TIMEOUT NEXT: one service of a chain. NEXT is the URL of the next service, or else a PostgreSQL's folder.
// It prints the time at which each of its handlers has stopped.
import "asyncio-ts/auto";
import type { AddressInfo } from "node:net";
import { run, serveHttp } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import Fastify from "fastify";
import pg from "pg";

const [timeout, next] = process.argv.slice(2) as [string, string];
const header = "x-timeout-ms";
const isLast = !next.startsWith("http:");
const pool = new pg.Pool({ host: next, user: "bench", database: "postgres" });
if (!isLast) instrument({ sendTimeout: { header, to: [next] } });

const app = Fastify().get("/", async () => {
  try {
    return isLast ? await pool.query("SELECT pg_sleep(30)") : await (await fetch(next)).text();
  } finally {
    console.log(Date.now());
  }
});
app.server.on("listening", () => console.log((app.server.address() as AddressInfo).port));
await run(serveHttp(app, { host: "127.0.0.1", port: 0, timeout: Number(timeout), timeoutHeader: header }));
