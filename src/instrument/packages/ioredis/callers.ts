/**
 * Ties each command and each pipeline to the scope that gave it. A caller is failed in its own scope, so that a promise
 * that nobody awaits is not taken for one that another scope shared.
 */
import { symbolOn } from "../../../base/symbols.ts";
import { Call } from "../../base/call.ts";
import { inCallersScope } from "../../base/scopes.ts";
import { BlockingCall, blockingCalls } from "./blocking-call.ts";
import { blocks, changeBy, identityOf, isBullMQs, sessionOf } from "./commands.ts";
import type { Command, Commander, Pipeline } from "./members.ts";

type Callback = (error: Error | null, reply?: unknown) => void;

/** The first commands of the pipelines that have a `BlockingCall`. Nothing can be put between a pipeline's commands. */
export const leadsToBlockingCall = new WeakSet<Command>();

function beginBlocking(
  commander: Commander,
  command: Command,
  failEarly?: (error: Error) => void,
): BlockingCall | undefined {
  const call = Call.begin("the blocking Redis command", () => identityOf(command));
  if (call === undefined) return undefined;
  const blocking = new BlockingCall(command, commander, call, failEarly);
  blocking.begin();
  return blocking;
}

/** The command is sent whatever happens, and stays in the client's queue, so that its reply reaches nobody else. */
function waitUntilGraceEnds(waited: Command | Pipeline, call: Call, stop: () => void): void {
  const { resolve, reject } = waited;
  waited.resolve = (reply) => (call.end(), resolve.call(waited, reply));
  waited.reject = (error) => (call.end(), reject.call(waited, error));
  call.watchGrace(inCallersScope(stop));
}

/** For a command that is sent by itself. */
export function beginCommand(commander: Commander, command: Command): void {
  if (isBullMQs(commander, command)) return;
  // A cluster is about to wrap it in its retries.
  const { reject } = command;
  if (blocks(command) && !sessionOf(commander).inMulti) {
    if (!blockingCalls.has(command)) beginBlocking(commander, command, inCallersScope(reject.bind(command)));
    return;
  }
  const call = Call.begin("the wait for Redis");
  if (call === undefined) return;
  waitUntilGraceEnds(command, call, () => {
    reject.call(command, call.fail());
    if (command.isSettled === true) command.isSettled = false;
  });
}

/** The one that was found last. Each copy of ioredis has its own. */
let callersKey: symbol | undefined;

/** The callbacks of the callers that share an automatic pipeline, one for each command. `null` once it has been sent. */
function callersOf(pipeline: Pipeline): Callback[] | null | undefined {
  if (!pipeline.redis.options.enableAutoPipelining) return undefined;
  if (callersKey === undefined || !(callersKey in pipeline)) callersKey = symbolOn(pipeline, "callbacks") ?? callersKey;
  return callersKey === undefined ? undefined : (Reflect.get(pipeline, callersKey) as Callback[] | null | undefined);
}

/** For a command that is about to join a pipeline. In an automatic one it has a caller of its own. */
export function beginQueued(pipeline: Pipeline, command: Command): void {
  const { redis, _queue } = pipeline;
  const callers = callersOf(pipeline);
  if (callers == null || isBullMQs(redis, command)) return;
  const call = Call.begin("the wait for Redis");
  if (call === undefined) return;
  const place = _queue.length;
  const answer: Callback = inCallersScope((...outcome) => callers[place]?.(...outcome));
  if (blocks(command) && !sessionOf(redis).inMulti) {
    beginBlocking(redis, command, answer);
    leadsToBlockingCall.add(_queue[0] ?? command);
    // Callers are answered when the whole pipeline is. One that is cancelled gets its item without waiting for that.
    call.watch(
      () =>
        void command.promise.then(
          (reply) => answer(null, reply),
          () => {},
        ),
    );
  } else {
    call.watchGrace(() => answer(call.fail()));
  }
  const end = (): void => call.end();
  pipeline.promise.then(end, end);
}

const begun = new WeakSet<Pipeline>();

/** For a pipeline or a transaction that the program is about to send. */
export function beginPipeline(pipeline: Pipeline): void {
  const { redis, _queue } = pipeline;
  if (begun.has(pipeline) || callersOf(pipeline) !== undefined || isBullMQs(redis)) return;
  begun.add(pipeline);
  const call = Call.begin("the wait for Redis");
  if (call === undefined) return;
  const blocking: BlockingCall[] = [];
  let { inMulti } = sessionOf(redis);
  for (const command of _queue) {
    inMulti = changeBy(command)?.inMulti ?? inMulti;
    if (!inMulti && blocks(command)) blocking.push(beginBlocking(redis, command)!);
  }
  if (blocking.length > 0) leadsToBlockingCall.add(_queue[0]!);
  waitUntilGraceEnds(pipeline, call, () => {
    if (!blocking.some((each) => each.mayHaveItem)) pipeline.reject(call.fail());
  });
}
