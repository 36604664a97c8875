/** One call of a fetch handler: its `Request`, its deadline, and the sending of what it gives. */
import { EnginePromise, react } from "../../base/engine-promise.ts";
import { CancelledError, show } from "../../base/errors.ts";
import { isThenable } from "../../core/work.ts";
import type { Endpoint } from "../../drivers/driver.ts";
import type { RequestTask } from "../request-task.ts";
import { type FixedBody, takeUnstreamed } from "./light-response.ts";
import type { RequestMaker } from "./make-request.ts";
import type { RequestHead } from "./parser.ts";
import type { Reply } from "./reply.ts";
import type { RequestBody } from "./request-body.ts";
import { headerIn, urlOf } from "./request-url.ts";
import { headOf, plainHead, type ResponseHead } from "./response-head.ts";
import type { FetchHandler, FetchSettings } from "./settings.ts";
import { StreamedBody } from "./streamed-body.ts";

export interface FetchApp {
  readonly handler: FetchHandler;
  readonly settings: FetchSettings;
  readonly requests: RequestMaker;
  readonly scheme: "http" | "https";
}

type Head = Pick<RequestHead, "method" | "target" | "headers">;

/** A `Request` of any other method cannot have one, so what its client sends is dropped. */
export function takesBody(method: string): boolean {
  return method !== "GET" && method !== "HEAD" && method !== "TRACE";
}

function hasResponseShape(value: unknown): value is Response {
  return (
    typeof (value as Partial<Response>).status === "number" && Symbol.iterator in Object((value as Response).headers)
  );
}

export class HandlerCall implements AbortController {
  readonly #app: FetchApp;
  readonly #task: RequestTask;
  readonly #reply: Reply;
  readonly #body: RequestBody | undefined;
  readonly #controller = new AbortController();
  #isHead = false;
  #streamed: StreamedBody | undefined = undefined;

  constructor(app: FetchApp, task: RequestTask, reply: Reply, body: RequestBody | undefined) {
    this.#app = app;
    this.#task = task;
    this.#reply = reply;
    this.#body = body;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  abort(reason?: unknown): void {
    this.#app.requests.abort(this.#controller, reason);
  }

  /** Call it in the task's scope. */
  start(head: Head, peer: Endpoint | undefined): void {
    const task = this.#task;
    const { handler, settings } = this.#app;
    const request = this.#makeRequest(head);
    if (request === undefined) return this.#sendStatus(400);
    this.#isHead = head.method === "HEAD";
    task.scope.controller = this;
    const { timeoutHeader } = settings.requests;
    task.limit(settings.requests, request, timeoutHeader && request.headers.get(timeoutHeader));
    const address = typeof peer === "object" ? peer : undefined;
    try {
      const result = handler(request, { remoteAddress: address?.host, remotePort: address?.port });
      if (!isThenable(result)) return this.#answer(result);
      void react(EnginePromise.resolve(result), this.#answer.bind(this), this.#fail.bind(this));
    } catch (error) {
      this.#fail(error);
    }
  }

  drained(): void {
    this.#streamed?.drained();
  }

  /** The reply has closed without the handler's whole answer. It runs the program's code. */
  abandoned(): void {
    const { scope } = this.#task;
    // A cancellation aborts the signal itself, and with its own reason.
    if (scope.requests === 0) this.abort();
    this.#body?.cutShort();
    this.#streamed?.cancel(this.signal.reason ?? scope.cancellation?.newError());
  }

  #makeRequest(head: Head): Request | undefined {
    const { requests, scheme } = this.#app;
    const { method, target, headers } = head;
    const url = urlOf(scheme, headerIn(headers, "host"), target);
    if (url === undefined) return undefined;
    const plain = method === "GET" || method === "TRACE";
    const init = plain ? undefined : ({ method, body: this.#body?.open(), duplex: "half" } as RequestInit);
    try {
      const request = requests.make(url, init, this.#controller);
      const list = request.headers;
      for (let i = 0; i < headers.length; i += 2) list.append(headers[i]!, headers[i + 1]!);
      // The constructor refuses this one, which is a rule for clients.
      return method === "TRACE" ? Object.defineProperty(request, "method", { value: method }) : request;
    } catch {
      return undefined;
    }
  }

  #answer(response: unknown): void {
    try {
      const unstreamed = typeof response === "object" && response !== null ? takeUnstreamed(response) : undefined;
      if (unstreamed !== undefined) return this.#send(unstreamed.head, unstreamed.body);
      if (response == null || !hasResponseShape(response))
        throw new TypeError(`a fetch handler must give a Response, not ${show(response)}`);
      this.#answerWithStream(response);
    } catch (error) {
      this.#fail(error);
    }
  }

  #answerWithStream(response: Response): void {
    const [head, stream] = [headOf(response), response.body];
    if (stream === null) return this.#send(head, null);
    if (response.bodyUsed || stream.locked)
      throw new TypeError("the body of this Response has been read already: give a new one each time, or its clone()");
    if (!this.#reply.open || this.#isHead || head.status === 204 || head.status === 304) {
      stream.cancel().catch(() => {});
      return this.#send(head, null);
    }
    const streamed = (this.#streamed = new StreamedBody(this.#reply, head, stream));
    // What feeds a stream may go on after its client has left. Then the request's deadline must still stop it.
    const ended = (whole: boolean): void => void (whole || this.#task.scope.requests === 0 || this.#reply.end());
    streamed.send().then(ended, this.#fail.bind(this));
  }

  #send(head: ResponseHead, body: FixedBody): void {
    if (!this.#reply.open) return this.#reply.end();
    if (head.status === 204) head.length = undefined;
    else if (body !== null) head.length = typeof body === "string" ? Buffer.byteLength(body) : body.length;
    else if (!this.#isHead && head.status !== 304) head.length = 0;
    this.#reply.send(head, this.#isHead ? null : body);
  }

  #sendStatus(status: number): void {
    this.#send(plainHead(status, "", []), "");
  }

  #fail(exception: unknown): void {
    const task = this.#task;
    const { scope } = task;
    const cancelled = scope.requests > 0 && scope.interpret(exception) instanceof CancelledError;
    if (!cancelled && !this.#isClientsDoing(exception)) {
      const message = "A fetch handler, or the stream of its response, failed";
      task.loop.facade.callExceptionHandler({ message, exception, task });
    }
    if (this.#streamed?.begun !== true) return this.#sendStatus(cancelled ? 503 : 500);
    if (this.#reply.open) this.#reply.destroy();
    this.#reply.end();
  }

  /** A client that leaves must not be able to fill the log. */
  #isClientsDoing(error: unknown): boolean {
    if (this.#reply.open || error == null) return false;
    const causes = [this.#body?.error, this.signal.reason as unknown].filter((each) => each !== undefined);
    return causes.some((cause) => cause === error || cause === (error as Error).cause);
  }
}
