import type { Client } from "../case.ts";
import { need } from "../commands.ts";
import { once, succeeds, withProgram } from "../processes.ts";
import { type Load, startClient } from "./load.ts";

const isInstalled = once(() => succeeds("redis-benchmark", "--version"));

/** Sends each command for an equal number of requests. It ends with an error at a reply that is one, or is not RESP. */
export function redisBenchmark(load: Load, commands: string[][], pipeline = 1): Client {
  const flags = ["-c", load.connections, "-P", pipeline, "-k", load.reconnect ? 0 : 1, "--csv"];
  if (load.tls) flags.push("--tls", "--insecure");
  const fewest = 5 * load.connections * pipeline;
  /** It takes a number of requests and not a time, so each slice is sized by the server's last. */
  const lastRates = new Map<number, number>();

  async function secondsFor(requests: number, command: string[], port: number): Promise<number> {
    const words = ["redis-benchmark", "-h", "127.0.0.1", "-p", port, "-n", requests, ...flags, ...command];
    const [, rate] = await withProgram(startClient(words, load), (program) => program.line(/^"[^"]*","([\d.]+|inf)"/));
    // Its clock counts milliseconds.
    return rate === "inf" ? 0.001 : requests / Number(rate);
  }

  return {
    name: "redis-benchmark",
    outside: true,
    async drive(port, seconds) {
      need(isInstalled(), "redis-benchmark");
      for (let requests = 0; ;) {
        const wanted = Math.max(fewest, ((lastRates.get(port) ?? 0) * seconds) / commands.length);
        const each = pipeline * Math.ceil(wanted / pipeline);
        let elapsed = 0;
        for (const command of commands) elapsed += await secondsFor(each, command, port);
        const value = (each * commands.length) / elapsed;
        lastRates.set(port, value);
        requests += each * commands.length;
        // A much shorter slice would mostly time the connecting.
        if (elapsed >= seconds / 2) return { value, requests };
      }
    },
  };
}

export function respRequest(words: string[]): string {
  return `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join("")}`;
}
