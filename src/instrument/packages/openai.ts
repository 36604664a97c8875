import type { Instrumentation } from "../base/instrumentation.ts";
import { identifyClient, patchClient } from "./stainless/client.ts";

const HELPERS = [
  "Chat.Completions.stream",
  "Chat.Completions.runTools",
  "Responses.stream",
  "Beta.Chat.Completions.stream",
  "Beta.Chat.Completions.runTools",
  "Beta.Threads.createAndRunStream",
  "Beta.Threads.Runs.stream",
  "Beta.Threads.Runs.submitToolOutputsStream",
];

const identify = (exports: unknown): ReturnType<typeof identifyClient> => identifyClient(exports, "OpenAIError");

export const openai: Instrumentation = {
  name: "openai",
  versions: { from: "4.20.0", below: "8.0.0" },
  identify,
  patch: (exports, patches) => patchClient(exports, identify(exports)!, HELPERS, patches),
};
