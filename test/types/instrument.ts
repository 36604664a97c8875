import "asyncio-ts/auto";
import { instrument, type Instrumented } from "asyncio-ts/instrument";
import DataLoader from "dataloader";
import * as ioredis from "ioredis";
import OpenAI from "openai";
import pg from "pg";

export function accepted(): Instrumented {
  using _scoped = instrument({ grace: "2s", sendTimeout: { header: "x-timeout-ms", to: ["https://a.example"] } });
  return instrument({ pg, ioredis, dataloader: DataLoader, openai: OpenAI, postgres: undefined });
}

export function refused(): void {
  // @ts-expect-error A package is given, not its name.
  instrument({ pg: "pg" });
  // @ts-expect-error The option is `ioredis`.
  instrument({ redis: ioredis });
  // @ts-expect-error The origins are missing.
  instrument({ sendTimeout: { header: "x-timeout-ms" } });
}
