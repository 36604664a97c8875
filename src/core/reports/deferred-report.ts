import type { ExceptionContext } from "./exception-context.ts";
import type { LoopCore } from "../loop/loop-core.ts";

const collected = new FinalizationRegistry<DeferredReport>((report) => report.deliver());

/**
 * A report that is made unless it is withdrawn: when its subject is collected, its loop closes or the process exits.
 * `describe` must not hold the subject, which it gets if that is still alive. It gives nothing if it reports by itself.
 */
export class DeferredReport<Subject extends object = object> {
  readonly #loop: LoopCore;
  readonly #subject: WeakRef<Subject>;
  readonly #describe: (subject: never) => ExceptionContext | undefined;

  constructor(
    loop: LoopCore,
    subject: Subject,
    describe: (subject: Subject | undefined) => ExceptionContext | undefined,
  ) {
    this.#loop = loop;
    this.#subject = new WeakRef(subject);
    this.#describe = describe;
    loop.reporter.defer(this);
    collected.register(subject, this, this);
  }

  withdraw(): boolean {
    collected.unregister(this);
    return this.#loop.reporter.withdraw(this);
  }

  deliver(): void {
    const context = this.withdraw() ? this.#describe(this.#subject.deref() as never) : undefined;
    if (context !== undefined) this.#loop.facade.callExceptionHandler(context);
  }
}
