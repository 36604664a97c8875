/** How each kind of contender is started and sampled. */
import { setTimeout } from "node:timers/promises";
import { type Client, type Contender, type Entrant, Missing } from "./case.ts";
import type { Command } from "./commands.ts";
import { cpuSecondsOfEndedPrograms, Program, SERVER_CORE, withProgram } from "./processes.ts";

/** Time for a server to close the connections of a slice, which would otherwise weigh on its next. */
const SETTLE_MS = 10;

/** Pauses the programs between samples, so that one contender's collector or compiler takes no time from another. */
export function takingTurns(programs: Program[], sample: Entrant["sample"]): Entrant {
  const signal = (name: NodeJS.Signals): void => programs.forEach((program) => program.signal(name));
  const canPause = process.platform !== "win32";
  return {
    async sample(seconds, client) {
      if (canPause) signal("SIGCONT");
      const taken = await sample(seconds, client);
      if (canPause) signal("SIGSTOP");
      return taken;
    },
    async stop() {
      for (const program of programs) await program.end();
    },
  };
}

/** `program` must be in `rate`, of measure.ts. */
export async function timedBy(program: Program, helpers: Program[] = []): Promise<Entrant> {
  await program.line(/^ready$/);
  return takingTurns([program, ...helpers], async (seconds) => {
    program.send(`${seconds}\n`);
    return { value: await program.number() };
  });
}

/** A process that times itself, whenever it is asked to. */
export function alone(command: Command): Contender {
  return async (node) => timedBy(new Program(command(node)));
}

/** A new process for each sample, which prints one number. */
export function oneShot(command: Command): Contender {
  return async (node) => ({
    sample: async () => ({ value: await withProgram(new Program(command(node)), (program) => program.number()) }),
    stop: async () => {},
  });
}

export function listeningOn(port: number, program: Program): Entrant {
  const clients = new Set<Client>();
  const entrant = takingTurns([program], async (seconds, client) => {
    clients.add(client!);
    const [serverBefore, clientBefore] = [program.cpuSeconds(), cpuSecondsOfEndedPrograms()];
    const { value, p99, requests } = await client!.drive(port, seconds).catch((error: unknown) => {
      if (program.complaints !== "") console.error(`The server said:\n${program.complaints}`);
      throw error;
    });
    await setTimeout(SETTLE_MS);
    const cpu = {
      server: (program.cpuSeconds() - serverBefore) / requests,
      client: (cpuSecondsOfEndedPrograms() - clientBefore) / requests,
    };
    return { value, p99, cpu };
  });
  const stop = async (): Promise<void> => {
    for (const client of clients) await client.leave?.(port);
    await entrant.stop();
  };
  return { ...entrant, stop };
}

/** A server that prints its port. It has one core, unless it is `unpinned`. */
export function server(command: Command, { unpinned = false } = {}): Contender {
  return async (node) => {
    if (process.platform !== "linux") throw new Missing("Linux");
    const program = new Program(command(node), unpinned ? undefined : SERVER_CORE);
    return listeningOn(await program.number(), program);
  };
}
