/** What `asyncio-ts/auto` costs calls that are never cancelled. */
import type { Case, Contender, Entrant } from "../case.ts";
import { script } from "../commands.ts";
import { timedBy } from "../contenders.ts";
import { type Server, startPostgres } from "../postgres.ts";
import { Program } from "../processes.ts";

type Subject = "pg" | "fetch";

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
