import { setTimeout } from "node:timers/promises";
import type { Client } from "../case.ts";
import { need } from "../commands.ts";
import { once, outputOf, withProgram } from "../processes.ts";
import { type Load, startClient } from "./load.ts";

const hasWrk = once(() => outputOf("wrk", "--version") !== undefined);

/** `upload` is the size of each request's body. */
export function wrk(load: Load, path: string, upload = 0): Client {
  return {
    name: "wrk",
    outside: true,
    async drive(port, seconds) {
      need(hasWrk(), "wrk");
      const flags = ["-t1", `-c${load.connections}`, "-d60s", "--timeout", "20s", "-s", "bench/clients/wrk.lua"];
      const url = `${load.tls ? "https" : "http"}://127.0.0.1:${port}${path}`;
      return withProgram(startClient(["wrk", ...flags, url, upload], load), async (program) => {
        await program.line(/begun$/);
        // Its own duration is in whole seconds. Interrupted, it stops at the next tenth and reports as usual.
        await setTimeout(seconds * 1000);
        program.signal("SIGINT");
        const [requests, elapsed, p99, failures] = (await program.line(/^result\t(.*)/))[1]!.split("\t").map(Number);
        if (failures !== 0) throw new Error(`wrk counted ${failures} failures in ${requests} requests to ${url}`);
        return { value: requests! / elapsed!, p99, requests: requests! };
      });
    },
  };
}
