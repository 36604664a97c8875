// Counts the words on standard input, as `tr | sort | uniq -c | sort -rn` would, with no shell and a deadline.
// npx tsx examples/process-pipeline.ts < README.md
import { createSubprocessExec, PIPE, run, StreamReader, StreamWriter, taskGroup, timeout } from "asyncio-ts";

type Stage = [program: string, ...args: string[]];

async function pump(reader: StreamReader, writer: StreamWriter): Promise<void> {
  for (let data; (data = await reader.read(65_536)).length > 0;) {
    writer.write(data);
    await writer.drain();
  }
  writer.close();
}

/** If any stage fails, or the caller is cancelled, `await using` kills every child. */
async function pipeThrough(input: StreamReader, [stage, ...rest]: Stage[]): Promise<void> {
  if (stage === undefined) return pump(input, StreamWriter.from(process.stdout));
  const [program, ...args] = stage;
  await using child = await createSubprocessExec(program, args, { stdin: PIPE, stdout: PIPE });
  await taskGroup(async (group) => {
    group.createTask(() => pump(input, child.stdin));
    group.createTask(() => pipeThrough(child.stdout, rest));
    if ((await child.wait()) !== 0) throw new Error(`${program} ended with code ${child.returnCode}`);
  });
}

const stages: Stage[] = [["tr", "-s", " \t\r", "\n"], ["sort"], ["uniq", "-c"], ["sort", "-rn"]];
await run(() => timeout("1m", () => pipeThrough(StreamReader.from(process.stdin), stages)));
