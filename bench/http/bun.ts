import { honoApp } from "./apps.ts";

declare const Bun: { serve(options: { hostname: string; port: number; fetch: unknown }): { port: number } };

const server = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: (await honoApp()).fetch });
console.log(String(server.port));
