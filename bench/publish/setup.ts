/** What the figures were measured on, and with. */
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { cpus, release, type } from "node:os";
import { BUN, PYTHONS } from "../commands.ts";
import { outputOf } from "../processes.ts";

const PACKAGES = { Fastify: "fastify", Hono: "hono", Express: "express", Effect: "effect", BullMQ: "bullmq" };

export function describeMachine(): string {
  const isVirtual = type() === "Linux" && /\bhypervisor\b/.test(readFileSync("/proc/cpuinfo", "utf8"));
  const system = `${type()} ${/^\d+\.\d+/.exec(release())?.[0]}`;
  return `${cpus().length}${isVirtual ? " virtual" : ""} ${cpus()[0]!.model.trim()} cores with ${system}`;
}

/** Of those peers and clients that are installed. */
export function findVersions(): Record<string, string> {
  const [python, withUvloop] = [PYTHONS.asyncio(), PYTHONS.uvloop()];
  const manifest = (name: string): string => readFileSync(`node_modules/${name}/package.json`, "utf8");
  const texts = {
    ...Object.fromEntries(
      Object.entries(PACKAGES).map(([title, name]) => [
        title,
        (JSON.parse(manifest(name)) as { version: string }).version,
      ]),
    ),
    Bun: outputOf(BUN, "--version"),
    CPython: python && outputOf(python, "--version"),
    uvloop: withUvloop && outputOf(withUvloop, "-c", "import uvloop; print(uvloop.__version__)"),
    Redis: outputOf("redis-server", "--version"),
    wrk: outputOf("wrk", "--version"),
  };
  return Object.fromEntries(
    Object.entries(texts).flatMap(([name, text]) => {
      const version = /\d+\.\d+\.\d+/.exec(text ?? "")?.[0];
      return version === undefined ? [] : [[name, version]];
    }),
  );
}

export function digestOfBuild(): string {
  const hash = createHash("sha256");
  const files = readdirSync("dist", { recursive: true, encoding: "utf8" }).filter((file) => file.endsWith(".js"));
  for (const file of files.sort()) hash.update(readFileSync(`dist/${file}`));
  return hash.digest("hex").slice(0, 12);
}
