/** Our own load generator, load.c. */
import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import type { Client } from "../case.ts";
import { need } from "../commands.ts";
import { once, succeeds, withProgram } from "../processes.ts";
import { type Load, startClient } from "./load.ts";

export interface Script {
  /** In ASCII. Each connection repeats one of them. */
  exchanges: [request: string, reply: string][];
  /** Each reply is the body of an HTTP response. */
  http?: boolean;
  /** How many requests an exchange holds. */
  pipeline?: number;
}

const PROGRAM = "build/bench/load";
const STYLES = { epoll: [], io_uring: ["ring"], spinning: ["spin"] };

const compiled = once(() => {
  mkdirSync(dirname(PROGRAM), { recursive: true });
  const compile = (...flags: string[]): boolean =>
    succeeds("cc", "-O2", "bench/clients/load.c", "-o", PROGRAM, ...flags);
  return compile("-DWITH_TLS", "-lssl", "-lcrypto") ? "with TLS" : compile() ? "plain" : undefined;
});
const hasRing = once(() => succeeds(PROGRAM, "has-ring"));

export function ownClient(load: Load, script: Script, style: keyof typeof STYLES = "epoll"): Client {
  const { exchanges, http, pipeline = 1 } = script;
  const switches = Object.entries({ http, tls: load.tls, reconnect: load.reconnect });
  const options = [...switches.flatMap(([name, isOn]) => (isOn ? [name] : [])), ...STYLES[style]];
  return {
    name: style,
    outside: false,
    async drive(port, seconds) {
      need(compiled() !== undefined, "a C compiler on Linux");
      need(!load.tls || compiled() === "with TLS", "OpenSSL's headers");
      need(style !== "io_uring" || hasRing(), "io_uring");
      return withProgram(startClient([PROGRAM, port, load.connections, seconds, ...options], load), async (program) => {
        program.endInput(exchanges.map(([ask, reply]) => `${ask.length} ${reply.length}\n${ask}${reply}`).join(""));
        const [, rate, p99, count] = (await program.line(/^(\S+) (\S+) (\d+)$/)).map(Number);
        return { value: rate! * pipeline, p99, requests: count! * pipeline };
      });
    },
  };
}
