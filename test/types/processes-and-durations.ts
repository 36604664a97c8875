// Compiled, never run.
import { type Duration, ProcessError, runProcess } from "asyncio-ts";

export const durations: Duration[] = [
  "2min",
  "1d",
  "1h30m",
  "1H30M",
  "5 seconds",
  "5S",
  "1 hour and 30 minutes",
  "1.5 h",
];
// @ts-expect-error Minutes or months.
export const ambiguous: Duration = "1M";
// @ts-expect-error No such unit.
export const misspelt: Duration = "5 secnods";

export async function output(error: unknown): Promise<[string, string, Buffer, number | undefined]> {
  return [
    (await runProcess("ls")).stdout,
    (await runProcess("ls", [], { encoding: "latin1", check: false })).stderr,
    (await runProcess("ls", [], { encoding: "buffer" })).stdout,
    error instanceof ProcessError ? error.returnCode : undefined,
  ];
}
