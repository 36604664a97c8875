#!/usr/bin/env node
import { escapeControls } from "../base/errors.ts";
import { showTasks } from "./show-tasks.ts";
import { USAGE, UsageError } from "./usage.ts";
import { work } from "./work.ts";

async function dispatch([command = "", ...args]: string[]): Promise<void> {
  if (command === "help" || [command, ...args].some((arg) => arg === "--help" || arg === "-h")) {
    return console.log(USAGE);
  }
  if (command === "worker") return work(args);
  if (!["ps", "pstree", "top"].includes(command) || args.length !== 1 || !/^[1-9]\d{0,8}$/.test(args[0]!)) {
    throw new UsageError("expected a command and a process id, or worker and a module");
  }
  return showTasks(command, Number(args[0]));
}

try {
  await dispatch(process.argv.slice(2));
} catch (error) {
  const misused = error instanceof UsageError;
  const message = `asyncio-ts: ${escapeControls((error as Error).message)}\n${misused ? `\n${USAGE}\n` : ""}`;
  // A module of jobs may hold connections of its own, which would keep a worker that has failed alive.
  process.stderr.write(message, () => process.exit(misused ? 2 : 1));
}
