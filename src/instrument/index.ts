import type { Duration } from "../base/duration.ts";
import { outsideScopes } from "./base/scopes.ts";
import { givenByHand } from "./loading/missed.ts";
import { holdSettings, readOptions } from "./loading/options.ts";
import { holdBuiltIns, holdCopy, warnOfVersion } from "./loading/registry.ts";
import { unsupportedVersion } from "./loading/versions.ts";

/** Each package is given as its default import, as what `require` gives, or as its module namespace. */
export interface InstrumentOptions {
  /**
   * The package `pg`. With `pipeline: true`, nothing is stopped on the server while another caller's statement is in
   * flight. `pg.native` is left alone.
   */
  pg?: object | null;
  /** The package `tarn`, which is Knex's pool. */
  tarn?: object | null;
  /**
   * Any `PrismaClient` that has been constructed, which stands for all. Give `pg` too. Without this option, one
   * caller's deadline can fail the calls that others made in the same tick.
   */
  prisma?: object | null;
  /**
   * The package `postgres`. A pool with `max: 1` keeps its order while a `BEGIN`, `COMMIT` or lock of yours is waiting.
   * In version 3, a wait in `reserve()` and a running statement of a reserved connection are not stopped; the next
   * waiter is chosen one turn early; and `reserve()` and `sql.file()` go ahead of the others.
   */
  postgres?: object | null;
  /**
   * The package `mysql2`. A lock that a procedure takes is not seen. On MySQL, unlike MariaDB, an `INSERT` that is
   * killed inside `SLEEP()` still commits.
   */
  mysql2?: object | null;
  /**
   * The package `ioredis`. If a blocking command can be stopped only by closing its connection, and that would lose a
   * `WATCH`, a subscription or other callers' commands, it is left to run, with the warning
   * `ASYNCIO_REDIS_STILL_BLOCKED`. BullMQ's commands are left alone.
   */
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
  /**
   * Tells some origins, and no others, how many milliseconds remain until the caller's deadline. A redirect to another
   * origin does not get the header.
   */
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
 *
 * Under `--no-experimental-require-module`, `auto` instruments an ES module just after the program has begun, so pass
 * it here if you use it at once. The warnings are `ASYNCIO_LOADED_EARLY` (a CommonJS package was loaded before `auto`,
 * so connections that it has made may be missed), `ASYNCIO_BUNDLED_PACKAGE`, `ASYNCIO_UNSUPPORTED_PACKAGE`, and
 * `ASYNCIO_NO_MODULE_HOOK` (as under Node 20's permission model).
 *
 * Of Node's own clients, a body that has fully arrived stays readable, and an upgraded connection is left alone. So is
 * a promised timer with `ref: false`, or one that a package sets for its own background work. A child of `exec` or
 * `execFile`, and its descendants, get `killSignal`, and SIGKILL a second later. Your own calls to AWS's STS, SSO and
 * Cognito are taken for shared credentials, and left alone.
 *
 * A SQL statement is stopped over the connection's own address, TLS settings or Unix socket. One that finishes first
 * gives its result, and one that is queued leaves the queue. A `COMMIT` that is refused is replaced by `ROLLBACK`. A
 * lock that a stopped statement may have taken is released before the pool's next caller gets the connection. The stop
 * cannot be confirmed behind a proxy that loses cancel requests or has thread ids of its own, with an expired MySQL
 * password, or with a `stream` option that is not a function. Behind pgbouncer, a connection is also closed if its
 * statement ends just as it is being stopped.
 *
 * A client that callers share without a pool is never closed under them. If a proxy delivers a cancel request late and
 * it hits another caller's statement, that is sent again; inside a transaction it fails with the code 57014. Pools that
 * are not supported, such as Sequelize's, open a connection in the scope of whoever asks first.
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
