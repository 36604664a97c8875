// service.js KIND DATABASE UPSTREAM TUNING: an ordinary service, whose routes are the same for every kind.
import type { AddressInfo } from "node:net";
import { createInterface } from "node:readline";

export type Kind = "serveHttp" | "noTimeout" | "plain" | "timeouts" | "underPressure";

const [kind, host, upstream, tuningText] = process.argv.slice(2) as [Kind, string, string, string];
const tuning = Number(tuningText);
const isOurs = kind === "serveHttp" || kind === "noTimeout";
const DEADLINE_MS = 1000;

if (isOurs) await import("asyncio-ts/auto");
const { default: Fastify } = await import("fastify");
const { default: pg } = await import("pg");
const { sql } = await import("drizzle-orm");
const { drizzle } = await import("drizzle-orm/node-postgres");

const limits = kind === "timeouts" ? { statement_timeout: DEADLINE_MS, connectionTimeoutMillis: tuning } : {};
const pool = new pg.Pool({ host, user: "bench", database: "postgres", max: 10, ...limits });
const db = drizzle(pool);
const app = Fastify(kind === "timeouts" ? { handlerTimeout: DEADLINE_MS } : {});

if (kind === "underPressure") {
  const { default: underPressure } = await import("@fastify/under-pressure");
  // The event loop is never busy here, so its usual checks turn nobody away. It has to be told about the pool.
  const aboutThePool = { healthCheck: async () => pool.waitingCount < tuning, healthCheckInterval: 5 };
  await app.register(underPressure, { maxEventLoopDelay: 100, maxEventLoopUtilization: 0.9, ...aboutThePool });
}

const query = (): Promise<unknown> => db.execute(sql`SELECT pg_sleep(0.05)`);
app.get("/orders", async () => {
  await query();
  await query();
  return { orders: [] };
});
app.get("/quote", async () => {
  await query();
  return await (await fetch(upstream)).json();
});

app.server.on("listening", () => console.log((app.server.address() as AddressInfo).port));
createInterface(process.stdin).on("line", () => (gc!(), console.log(process.memoryUsage().heapUsed)));

const address = { host: "127.0.0.1", port: 0 };
if (isOurs) {
  const { run, serveHttp } = await import("asyncio-ts");
  await run(serveHttp(app, { ...address, timeout: kind === "serveHttp" ? DEADLINE_MS / 1000 : null }));
} else {
  await app.listen(address);
}
