declare const Bun: { serve(options: { hostname: string; port: number; fetch(): Response }): { port: number } };

const server = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => Response.json({ hello: "world" }) });
console.log(String(server.port));
export {};
