/** Experiments that show how far the method moves a ratio. None is published. */
import type { Case, Pace } from "./case.ts";
import { casesNamed } from "./cases.ts";
import { ownClient } from "./clients/own.ts";
import { plainCServer, withSteadyMalloc } from "./commands.ts";
import { server } from "./contenders.ts";
import { digits, lowest, readingsOf } from "./figures.ts";
import { runCase } from "./report.ts";
import { type Options, sampleCase } from "./sampling.ts";
import { echoScript, nodeEcho, ourEcho } from "./servers/cases.ts";

const REPEATS = 4;

/** A server's CPU time for a request includes waking the client, except under the client that never sleeps. */
function clientsAndMalloc(echo: Case): Case {
  return {
    ...echo,
    title: "The client and glibc's thresholds, in echo",
    pace: { ...echo.pace, rounds: 3, starts: 2 },
    clients: [...echo.clients!, ownClient({ connections: 100 }, echoScript(1024), "spinning")],
    contenders: {
      protocols: server(ourEcho("protocols")),
      callbacks: server(nodeEcho("callbacks")),
      "steady malloc": server(withSteadyMalloc(nodeEcho("callbacks"))),
      "plain C": server(plainCServer),
    },
    figures: ["protocols", "steady malloc", "plain C"].map((ours) => ({ ours, peer: "callbacks" })),
  };
}

async function compareWarmUps(taskSwitch: Case, options: Options): Promise<void> {
  const figure = { ours: "generators", peer: "Effect" };
  const contenders = { generators: taskSwitch.contenders.generators!, Effect: taskSwitch.contenders.Effect! };
  const paces: Record<string, Pace> = {
    "one sample after 0.25 s": { warmUp: 0.25, slice: 0.5, rounds: 1 },
    "as published": taskSwitch.pace,
  };
  console.log("\nThe warm-up, in the switch of generators against Effect");
  for (const [name, pace] of Object.entries(paces)) {
    const ratios: string[] = [];
    for (let repeat = 0; repeat < REPEATS; repeat++) {
      const samples = await sampleCase({ ...taskSwitch, pace, contenders, figures: [figure] }, options);
      ratios.push(`${digits(lowest(readingsOf(figure, "rate", samples)), figure)}x`);
    }
    console.log(`  ${name.padEnd(26)}${ratios.join("  ")}`);
  }
}

export async function showCauses(options: Options): Promise<void> {
  await runCase(clientsAndMalloc(casesNamed(["echo"])[0]!), options);
  await compareWarmUps(casesNamed(["switch"])[0]!, options);
}
