// Serves an application and prints its port. usage: server.js APP listen|serveHttp|pool [DRIVER]
import type { AddressInfo } from "node:net";
import { type App, type AppName, apps, type plainServer } from "./apps.ts";

const [name, style, driver] = process.argv.slice(2) as [AppName, string, ("node" | "epoll")?];
const address = { host: "127.0.0.1", port: 0 };
const { server, listen = (options) => server.listen(options) }: App = await apps[name]();
server.on("listening", () => console.log(String((server.address() as AddressInfo).port)));

if (style === "listen") {
  await listen(address);
} else {
  // Imported here, so that the peer runs with no trace of the library.
  const { LoopPool, run, serveHttp, threadFunction } = await import("asyncio-ts");
  await run(
    async () => {
      if (style === "serveHttp") return serveHttp(server, address);
      const job = threadFunction<typeof plainServer>(new URL("./apps.js", import.meta.url), "plainServer");
      const pool = new LoopPool({ size: 2 });
      const pooled = await pool.serveHttp(job, address);
      console.log(String(pooled.addresses[0]!.port));
      await pooled.serveForever();
    },
    { driver },
  );
}
