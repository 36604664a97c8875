/** `Client.query` and `Client.connect`. */
import { setImmediate } from "../../../base/real-timers.ts";
import { Call } from "../../base/call.ts";
import type { Patches } from "../../base/patches.ts";
import { inCallersScope, inScope, outsideScopes } from "../../base/scopes.ts";
import { beforeHandover } from "../../sql/handover.ts";
import { statementIdentity } from "../../sql/statement.ts";
import { type Callback, type Client, type Query, type QueryClass, queueOf } from "./internals.ts";
import { prepareForNextCaller } from "./release.ts";
import { Session } from "./session.ts";
import { type Origin, originOf, rulesFor, Statement } from "./statement.ts";
import { submitted } from "./submittables.ts";

type Config = Partial<Query> & { cursor?: Partial<Query> };

const sessions = new WeakMap<Client, Session>();
/** That of `pool.query`, while the pool passes its statement to a client. */
let poolsOrigin: Origin | undefined;

export function continuing(origin: Origin, callback: Callback, client: unknown, release: unknown): void {
  poolsOrigin = origin;
  try {
    callback(undefined, client, release);
  } finally {
    poolsOrigin = undefined;
  }
}

function sourceOf(config: unknown): Config {
  return typeof config === "string" ? { text: config } : ((config as Config | null)?.cursor ?? config ?? {});
}

/** The text of the statement in the first argument of `query`. */
export function textOf(config: unknown): unknown {
  return typeof config === "string" ? config : sourceOf(config).text;
}

export function beginQuery(args: unknown[]): Origin | undefined {
  const config = args[0];
  const values = args[1];
  const call = Call.begin("the query", () => {
    const source = sourceOf(config);
    return statementIdentity(source.text ?? source.name, Array.isArray(values) ? values : source.values);
  });
  return originOf(call);
}

function sessionOf(client: Client, Query: QueryClass): Session {
  const known = sessions.get(client);
  if (known !== undefined) return known;
  const session = new Session(client, Query);
  sessions.set(client, session);
  beforeHandover(client, (ready) => prepareForNextCaller(session, ready));
  return session;
}

export function isSubmittable(config: unknown): config is Query {
  return typeof (config as Config | null)?.submit === "function";
}

/** Gives the callback its caller's scope, wherever among the arguments it is. */
function bindCallback(args: unknown[]): void {
  const index = typeof args[2] === "function" ? 2 : 1;
  const { callback } = args[0] as Config;
  if (typeof args[index] === "function") {
    args[index] = inCallersScope(args[index] as Callback);
  } else if (typeof callback === "function" && !isSubmittable(args[0]) && inScope()) {
    const bound = { value: inCallersScope(callback), writable: true, enumerable: true, configurable: true };
    const own = Object.getOwnPropertyDescriptors(args[0]);
    args[0] = Object.create(Object.getPrototypeOf(args[0]) as object, { ...own, callback: bound });
  }
}

/** Makes the query and the result that pg would make of `args`, for a statement that pg is never given. */
function withhold(client: Client, Query: QueryClass, statement: Statement, args: unknown[]): unknown {
  const [config, values, callback] = args;
  if (isSubmittable(config)) {
    const given = [values, callback].find((each) => typeof each === "function");
    if (given !== undefined) config.callback ??= given as Callback;
    statement.attach(config, client.connection);
    return config;
  }
  const query = new Query(config, values, callback);
  statement.attach(query, client.connection);
  if (query.callback) return undefined;
  return new client._Promise((resolve, reject) => {
    query.callback = (error, result) => (error ? reject(error) : resolve(result));
  });
}

export function patchQuery(prototype: Client, Query: QueryClass, patches: Patches): void {
  patches.wrap(prototype, "query", (query) => {
    return function (this: Client, ...args) {
      const [config] = args;
      if (config == null) return query.apply(this, args);
      const session = sessionOf(this, Query);
      const continued = poolsOrigin;
      poolsOrigin = undefined;
      const origin = continued ?? beginQuery(args);
      const rules = rulesFor(textOf(config) ?? this.connection.parsedStatements[(config as Config).name!]);
      const statement = isSubmittable(config) ? submitted(config, rules, origin) : new Statement(rules, origin);
      const refusal = rules.mayRefuse && continued === undefined ? origin?.call.refusal() : undefined;
      const isOpen = this._queryable && !this._ending;
      if (continued === undefined) bindCallback(args);

      // A COMMIT that is refused keeps its place in the queue, where a ROLLBACK takes it.
      if (refusal !== undefined && !(isOpen && rules.steps.includes("commit"))) {
        const result = withhold(this, Query, statement, args);
        session.refused(refusal);
        setImmediate(() => statement.fail(refusal));
        return result;
      }
      if (session.wasGivenUp) {
        const result = withhold(this, Query, statement, args);
        session.answerClosed(statement);
        return result;
      }
      statement.refusal = refusal;
      session.arriving = statement;
      try {
        // Its promise must be the caller's, for when nobody awaits it.
        return query.apply(this, args);
      } finally {
        session.arriving = undefined;
      }
    };
  });
}

function connectInScope(client: Client, connect: (done: Callback) => void, call: Call, callback: Callback): void {
  const refusal = call.refusal();
  if (refusal !== undefined) return void setImmediate(callback, refusal);
  let isAnswered = false;
  const answer: Callback = (...outcome) => {
    if (isAnswered) return;
    isAnswered = true;
    call.end();
    callback(...outcome);
  };
  outsideScopes(() => connect(answer));
  if (isAnswered) return;
  call.watch(() => {
    const error = call.fail();
    isAnswered = true;
    // Queries of the same scope leave the queue in the microtasks that follow. Any others need the connection.
    setImmediate(() => {
      if (queueOf(client).length === 0 && !client._connected) client.connection.stream.destroy(error);
      callback(error);
    });
  });
}

export function patchConnect(prototype: Client, patches: Patches): void {
  patches.wrap(prototype, "connect", (connect) => {
    return function (this: Client, ...args) {
      if (!inScope()) return connect.apply(this, args);
      const callback = typeof args[0] === "function" ? inCallersScope(args[0]) : undefined;
      const call = this._connecting || this._connected ? undefined : Call.begin("connecting to the database");
      if (call === undefined) return outsideScopes(() => connect.call(this, callback));
      if (callback !== undefined) {
        return void connectInScope(this, (done) => void connect.call(this, done), call, callback);
      }
      const start = (done: Callback): void => void connect.call(this)!.then((result) => done(undefined, result), done);
      return new this._Promise((resolve, reject) => {
        connectInScope(this, start, call, (error, result) => (error ? reject(error) : resolve(result)));
      });
    };
  });
}
