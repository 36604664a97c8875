/**
 * Prisma's statements are stopped by its driver. But it holds back `findUnique` and the operations of transactions
 * until the next tick, and then starts all of them in the scope of whoever came first. Here each batch gets the scope
 * of its own callers, and one that several scopes share gets none.
 */
import { setImmediate } from "../../base/real-timers.ts";
import { inheritedScope } from "../../core/current.ts";
import { Call } from "../base/call.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { inCallersScope, outsideScopes } from "../base/scopes.ts";

interface Request {
  transaction?: unknown;
}

interface Entry {
  request: Request;
  resolve: (value: unknown) => void;
  reject: (error: unknown) => void;
}

interface Batcher {
  batches: Record<string, Entry[]>;
  request: (this: Batcher, request: Request) => unknown;
  dispatchBatches: (this: Batcher) => void;
}

interface Client {
  _requestHandler?: { dataloader?: object };
}

interface Runtime {
  getPrismaClient?: (config: object) => new (options: object) => Client;
}

interface Caller {
  scope: unknown;
  run: (work: () => void) => void;
}

const callers = new WeakMap<Request, Caller>();
const samples = new WeakMap<object, Client>();

/** The batcher's class is not exported, so it is found through a client with no models, which never connects. */
function sampleClient({ getPrismaClient }: Runtime): Client | undefined {
  if (typeof getPrismaClient !== "function") return undefined;
  if (!samples.has(getPrismaClient)) {
    const PrismaClient = getPrismaClient({
      activeProvider: "postgresql",
      clientVersion: "7.0.0",
      inlineSchema: "",
      previewFeatures: [],
      runtimeDataModel: { models: {}, enums: {}, types: {} },
      parameterizationSchema: { strings: [], graph: "AAAA" },
      compilerWasm: {},
    });
    samples.set(getPrismaClient, new PrismaClient({ adapter: { provider: "postgres", adapterName: "none" } }));
  }
  return samples.get(getPrismaClient);
}

function batcherPrototype(exports: unknown): Batcher | undefined {
  const batcher = (sampleClient(exports as Runtime) ?? (exports as Client))._requestHandler?.dataloader;
  return batcher === undefined ? undefined : (Object.getPrototypeOf(batcher) as Batcher);
}

/** The shared read goes on for the others. */
function stopWaitingIfCancelled(entry: Entry): void {
  const call = Call.begin("the query");
  if (call === undefined) return;
  const { resolve, reject } = entry;
  const refusal = call.refusal();
  if (refusal !== undefined) {
    entry.resolve = entry.reject = () => {};
    return void setImmediate(reject, refusal);
  }
  entry.resolve = (value) => (call.end(), resolve(value));
  entry.reject = (error) => (call.end(), reject(error));
  call.watch(() => reject(call.fail()));
}

function runBatch(entries: Entry[], dispatch: () => void): void {
  const [first, ...others] = entries.map(({ request }) => callers.get(request));
  if (first !== undefined && others.every((other) => other?.scope === first.scope)) return first.run(dispatch);
  for (const entry of entries) {
    // In a transaction it may be a write, whose caller must learn how it ended.
    if (entry.request.transaction === undefined) callers.get(entry.request)?.run(() => stopWaitingIfCancelled(entry));
  }
  outsideScopes(dispatch);
}

/** Given the package's `entry`, or any `PrismaClient` that has been constructed. */
export const prisma: Instrumentation = {
  name: "@prisma/client",
  entry: "runtime/client.js",
  versions: { from: "7.0.0", below: "8.0.0" },
  identify: batcherPrototype,

  patch(exports, patches) {
    const prototype = batcherPrototype(exports)!;

    patches.wrap(prototype, "request", (original) => {
      return function (this: Batcher, request) {
        callers.set(request, { scope: inheritedScope(), run: inCallersScope((work: () => void) => work()) });
        return original.call(this, request);
      };
    });

    patches.wrap(prototype, "dispatchBatches", (dispatchBatches) => {
      return function (this: Batcher) {
        for (const [key, entries] of Object.entries(this.batches)) {
          delete this.batches[key];
          const alone = Object.create(this, { batches: { value: { [key]: entries } } }) as Batcher;
          runBatch(entries, () => dispatchBatches.call(alone));
        }
      };
    });
  },
};
