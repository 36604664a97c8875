import type { Duration } from "../base/duration.ts";
import { outsideScopes } from "./base/scopes.ts";
import { givenByHand } from "./loading/missed.ts";
import { holdSettings, readOptions } from "./loading/options.ts";
import { holdBuiltIns, holdCopy, warnOfVersion } from "./loading/registry.ts";
import { unsupportedVersion } from "./loading/versions.ts";

/** Each package is given as its default import, as what `require` gives, or as its module namespace. */
export interface InstrumentOptions {
  /** The package `pg`. */
  pg?: object | null;
  /** The package `tarn`, which is Knex's pool. */
  tarn?: object | null;
  /** Any `PrismaClient` that has been constructed, which stands for all. Give `pg` too. */
  prisma?: object | null;
  /** The package `postgres`. */
  postgres?: object | null;
  /** The package `mysql2`. */
  mysql2?: object | null;
  /** The package `ioredis`. */
  ioredis?: object | null;
  /** The package `dataloader`. */
  dataloader?: object | null;
  /** The package `undici`. The global `fetch` does not need it. */
  undici?: object | null;
  /** The package `openai`. */
  openai?: object | null;
  /** The package `@anthropic-ai/sdk`. */
  anthropic?: object | null;
  /**
   * How long after a cancellation further calls go through, as cleanup: by default 5 s. A timeout's own `grace` comes
   * before this one.
   */
  grace?: Duration | null;
  /** Tells some origins, and no others, how many milliseconds remain until the caller's deadline. */
  sendTimeout?: {
    /** The name of the request header, such as `"x-timeout-ms"`. */
    header: string;
    /** The origins, such as `"https://api.example.com"`. */
    to: readonly string[];
  } | null;
}

/** What one call of `instrument` has added. */
export interface Instrumented extends Disposable {
  /** Undoes it. What `asyncio-ts/auto` or another call has also asked for stays. A second call does nothing. */
  dispose(): void;
}

/**
 * Makes a cancellation stop the calls of Node's own clients, and of the packages given. It is `asyncio-ts/auto` by
 * hand, for bundles and for options, and the two can be used together. Call it before the packages are first used.
 *
 * Each copy of a package is instrumented once. Of the calls that set `grace` or `sendTimeout`, the latest decides. A bad
 * option throws, and then nothing has changed. A version that is not supported is left alone, with a warning.
 */
export function instrument(options?: InstrumentOptions | null): Instrumented {
  const { copies, changes } = readOptions(options);
  const releases = [holdSettings(changes), ...outsideScopes(holdBuiltIns)];
  for (const copy of copies) {
    givenByHand.add(copy.instrumentation);
    const version = unsupportedVersion(copy);
    if (version === undefined) releases.push(outsideScopes(() => holdCopy(copy)));
    else warnOfVersion(copy.instrumentation, version);
  }
  const dispose = (): void => {
    for (const release of releases.splice(0).reverse()) release();
  };
  return { dispose, [Symbol.dispose]: dispose };
}
