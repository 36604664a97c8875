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
  console.error("asyncio-ts: %s%s", escapeControls((error as Error).message), misused ? `\n\n${USAGE}` : "");
  process.exitCode = misused ? 2 : 1;
}
