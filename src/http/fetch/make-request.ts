/**
 * Makes a real `Request` whose signal the server can abort.
 *
 * The `signal` option does that, but costs more than all the rest of a small request. Node's constructor makes an
 * `AbortController` of its own, by its global name. So for the length of that call, in which none of the program's code
 * runs, the name gives ours instead. `requestMaker` tries that out, and where it fails, uses the option.
 */
import { nodeGlobal } from "../../base/realm.ts";
import { symbolOn } from "../../base/symbols.ts";
import { NODE_MAJOR } from "../sockets/node-internals.ts";

type MakeRequest = (url: string, init: RequestInit | undefined, controller: AbortController) => Request;

export interface RequestMaker {
  readonly make: MakeRequest;
  /** Aborts the signal of the request that was made with `controller`, and those of its copies. */
  readonly abort: (controller: AbortController, reason: unknown) => void;
}

let given: object | undefined;

function GivenController(): object {
  const controller = given!;
  given = undefined;
  return controller;
}

function constructWith(url: string, init: RequestInit | undefined, controller: object): Request {
  // First, since Node loads the class when its name is first read.
  const [Class, { AbortController }] = [Request, nodeGlobal];
  nodeGlobal.AbortController = GivenController as unknown as typeof AbortController;
  given = controller;
  try {
    return new Class(url, init);
  } finally {
    nodeGlobal.AbortController = AbortController;
    given = undefined;
  }
}

/** On Node 20 the signal alone takes three quarters of the time, and few handlers read it. */
function withLazySignal(key: symbol): MakeRequest {
  const [controllerKey, noController] = [Symbol("asyncio-ts.controller"), { signal: {} }];
  type Marked = Request & { [controllerKey]: AbortController };
  const lazy = {
    get(this: Marked): AbortSignal {
      return this[controllerKey]!.signal;
    },
  };
  return (url, init, controller) => {
    const request = constructWith(url, init, noController) as Marked;
    request[controllerKey] = controller;
    return Object.defineProperty(request, key, lazy);
  };
}

/** Node tells a request's clones only from the listener that it gives to a `signal` option. */
function abortWithClones(controller: AbortController, reason: unknown): void {
  const outer = new AbortController();
  constructWith("http://localhost/", { signal: outer.signal }, controller);
  outer.abort(reason);
}

const abortPlainly: RequestMaker["abort"] = (controller, reason) => controller.abort(reason);

const WITH_OPTION: RequestMaker = {
  make: (url, init, { signal }) => new Request(url, { ...init, signal }),
  abort: abortPlainly,
};

function works({ make, abort }: RequestMaker): boolean {
  try {
    const controller = new AbortController();
    const request = make("http://localhost/", undefined, controller);
    const copies = [new Request(request), request.clone()];
    abort(controller, undefined);
    return request.signal === controller.signal && copies.every(({ signal }) => signal.aborted);
  } catch {
    return false;
  }
}

export function requestMaker(): RequestMaker {
  const key = NODE_MAJOR < 22 ? symbolOn(new Request("http://localhost/"), "signal") : undefined;
  const makers = key === undefined ? [constructWith] : [withLazySignal(key), constructWith];
  return (
    makers.flatMap((make) => [abortPlainly, abortWithClones].map((abort) => ({ make, abort }))).find(works) ??
    WITH_OPTION
  );
}
