import type { Instrumentation } from "../base/instrumentation.ts";
import { identifyClient, patchClient } from "./stainless/client.ts";

const HELPERS = ["Messages.stream", "Beta.Messages.stream"];

const identify = (exports: unknown): ReturnType<typeof identifyClient> => identifyClient(exports, "AnthropicError");

export const anthropic: Instrumentation = {
  name: "@anthropic-ai/sdk",
  versions: { from: "0.30.0", below: "2.0.0" },
  identify,
  patch: (exports, patches) => patchClient(exports, identify(exports)!, HELPERS, patches),
};
