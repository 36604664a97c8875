import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import type { Client } from "../case.ts";
import { need } from "../commands.ts";
import { once, outputOf, type Program, withProgram } from "../processes.ts";
import { type Load, startClient } from "./load.ts";

const hasWrk = once(() => outputOf("wrk", "--version") !== undefined);

const urlOf = (load: Load, port: number, path: string): string =>
  `${load.tls ? "https" : "http"}://127.0.0.1:${port}${path}`;

function startWrk(load: Load, script: string, url: string, ...args: (string | number)[]): Program {
  need(hasWrk(), "wrk");
  const flags = ["-t1", `-c${load.connections}`, "-d1h", "--timeout", "20s", "-s", `bench/clients/${script}`];
  return startClient(["wrk", ...flags, url, ...args], load);
}

/** It connects anew for each sample, and fails on any bad answer. `upload` is the size of each request's body. */
export function wrk(load: Load, path: string, upload = 0): Client {
  return {
    name: "wrk",
    outside: true,
    async drive(port, seconds) {
      const url = urlOf(load, port, path);
      return withProgram(startWrk(load, "wrk.lua", url, upload), async (program) => {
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

export const STEADY_WRK = "wrk, staying connected";
/** After a longer pause, the server may have closed the connections. */
const LONGEST_PAUSE_MS = 3000;
const CONNECTING_MS = 150;

/**
 * One wrk for each server, which is paused between samples. Short samples then add up to one long run of wrk, in which
 * making the connections is no part of the cost. The pauses would spoil its latencies, so it gives none.
 */
export function steadyWrk(load: Load, path: string, upload = 0): Client {
  const sessions = new Map<number, { program: Program; pausedAt: number }>();
  const fileOf = (port: number): string => `build/bench/requests-${port}`;
  const countAt = (port: number): number => readFileSync(fileOf(port)).readDoubleLE();

  async function leave(port: number): Promise<void> {
    await sessions.get(port)?.program.end();
    sessions.delete(port);
    rmSync(fileOf(port), { force: true });
  }

  async function resume(port: number): Promise<Program> {
    const session = sessions.get(port);
    if (session !== undefined && performance.now() - session.pausedAt < LONGEST_PAUSE_MS) {
      session.program.signal("SIGCONT");
      return session.program;
    }
    await leave(port);
    mkdirSync("build/bench", { recursive: true });
    writeFileSync(fileOf(port), Buffer.alloc(8));
    const program = startWrk(load, "wrk-count.lua", urlOf(load, port, path), upload, fileOf(port));
    await program.line(/^ready$/);
    return setTimeout(CONNECTING_MS, program);
  }

  return {
    name: STEADY_WRK,
    outside: true,
    leave,
    async drive(port, seconds) {
      const program = await resume(port);
      const [before, began] = [countAt(port), performance.now()];
      await setTimeout(seconds * 1000);
      const [requests, now] = [countAt(port) - before, performance.now()];
      program.signal("SIGSTOP");
      sessions.set(port, { program, pausedAt: now });
      return { value: (1000 * requests) / (now - began), requests };
    },
  };
}
