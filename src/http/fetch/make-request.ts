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

export type MakeRequest = (url: string, init: RequestInit | undefined, controller: AbortController) => Request;

let given: object | undefined;

function GivenController(): object {
  const controller = given!;
  given = undefined;
  return controller;
}

function constructWith(url: string, init: RequestInit | undefined, controller: object): Request {
  const { AbortController } = nodeGlobal;
  nodeGlobal.AbortController = GivenController as unknown as typeof AbortController;
  given = controller;
  try {
    return new Request(url, init);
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

const withOption: MakeRequest = (url, init, { signal }) => new Request(url, { ...init, signal });

function works(make: MakeRequest): boolean {
  try {
    const controller = new AbortController();
    const request = make("http://localhost/", undefined, controller);
    const copy = new Request(request);
    controller.abort();
    return request.signal === controller.signal && copy.signal.aborted;
  } catch {
    return false;
  }
}

export function requestMaker(): MakeRequest {
  const key = NODE_MAJOR < 22 ? symbolOn(new Request("http://localhost/"), "signal") : undefined;
  return [...(key === undefined ? [] : [withLazySignal(key)]), constructWith].find(works) ?? withOption;
}
