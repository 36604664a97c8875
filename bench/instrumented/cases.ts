/** What `asyncio-ts/auto` costs calls that are never cancelled. */
import { chmodSync, chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Case, Contender, Entrant } from "../case.ts";
import { need, script } from "../commands.ts";
import { timedBy } from "../contenders.ts";
import { once, Program, succeeds } from "../processes.ts";

type Subject = "pg" | "fetch";

interface Server {
  address: string;
  stop(): Promise<void>;
}

const DEBIAN_POSTGRES = "/usr/lib/postgresql";
const NOBODY = 65534;

const scratchFolder = once(() => {
  const folder = mkdtempSync(join(tmpdir(), "aio-bench-"));
  chmodSync(folder, 0o711);
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
});

/** On a Unix socket, the fastest route, where the client's own costs show most. */
async function startPostgres(): Promise<Server> {
  const version = existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES).at(-1) : undefined;
  const program = (name: string): string => (version ? join(DEBIAN_POSTGRES, version, "bin", name) : name);
  need(succeeds(program("postgres"), "--version"), "PostgreSQL");
  const folder = mkdtempSync(join(scratchFolder(), "pg-"));
  // It refuses to run as root.
  const isRoot = process.getuid?.() === 0;
  if (isRoot) chownSync(folder, NOBODY, NOBODY);
  const asUser = isRoot ? ["setpriv", `--reuid=${NOBODY}`, `--regid=${NOBODY}`, "--clear-groups"] : [];
  const inFolder = ["-c", 'cd "$0" && LC_ALL=C exec "$@" 2>&1', folder, ...asUser];
  const made = succeeds("sh", ...inFolder, program("initdb"), "-D", "data", "-U", "bench", "-A", "trust", "--no-sync");
  need(made, "an initdb that works");
  const server = new Program(["sh", ...inFolder, program("postgres"), "-D", "data", "-k", folder, "-h", "", "-F"]);
  await server.line(/ready to accept connections/);
  const stop = async (): Promise<void> => {
    server.signal("SIGINT");
    await server.line(/is shut down/);
    await server.end();
  };
  return { address: folder, stop };
}

async function startHttp(node: string): Promise<Server> {
  const server = new Program(script("instrumented/origin")(node));
  return { address: `http://127.0.0.1:${await server.number()}/`, stop: () => server.end() };
}

/** A new process for each sample. It prints a line now and then, since it takes longer than one may be waited for. */
function measuredOnce(start: () => Program): Entrant {
  const sample: Entrant["sample"] = async () => {
    const program = start();
    try {
      for (;;) {
        const [line] = await program.line(/^(?:working|-?\d[\d.e+-]*)$/);
        if (line !== "working") return { value: Number(line) };
      }
    } finally {
      await program.end();
    }
  };
  return { sample, stop: async () => {} };
}

function caller(
  subject: Subject,
  side: "auto" | "plain",
  workload: "throughput" | "leftovers",
  size: number,
): Contender {
  return async (node) => {
    const server = await (subject === "pg" ? startPostgres() : startHttp(node));
    const start = (): Program =>
      new Program(script("instrumented/caller", workload, size, subject, side, server.address)(node));
    const entrant = workload === "throughput" ? await timedBy(start()) : measuredOnce(start);
    return { ...entrant, stop: () => entrant.stop().then(() => server.stop()) };
  };
}

function casesOf(subject: Subject, calls: string, label: string): Case[] {
  return [
    {
      id: `auto-${subject}`,
      title: `Speed of ${calls} under a deadline, against the same without \`auto\``,
      unit: "rate",
      pace: { warmUp: 3, slice: 0.25, rounds: 10, starts: 3 },
      contenders: {
        auto: caller(subject, "auto", "throughput", 200),
        plain: caller(subject, "plain", "throughput", 200),
      },
      figures: [{ ours: "auto", peer: "plain", target: 0.95, row: ["instrumented", label, "the same without `auto`"] }],
    },
    {
      id: `auto-${subject}-heap`,
      title: `Heap left by each of a million ${calls} in one scope`,
      unit: "bytes",
      pace: { warmUp: 0, slice: 0, rounds: 1 },
      contenders: { auto: caller(subject, "auto", "leftovers", 1e6) },
      figures: [{ ours: "auto", target: 1 }],
    },
  ];
}

export const instrumentedCases: Case[] = [
  ...casesOf("pg", "pg queries", "pg queries"),
  ...casesOf("fetch", "fetches", "`fetch`"),
];
