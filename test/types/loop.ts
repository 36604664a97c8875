// The lower floors cannot name the EventLoop class, and must give its whole type all the same.
import * as aio from "asyncio-ts";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
type IsLoop<T> = Same<T, aio.EventLoop>;
type Handler = NonNullable<ReturnType<aio.EventLoop["getExceptionHandler"]>>;
type Factory = NonNullable<ReturnType<aio.EventLoop["getTaskFactory"]>>;

export const loops: [
  IsLoop<ReturnType<typeof aio.getRunningLoop>>,
  IsLoop<ReturnType<typeof aio.getEventLoop>>,
  IsLoop<ReturnType<aio.Future["getLoop"]>>,
  IsLoop<ReturnType<aio.Server["getLoop"]>>,
  IsLoop<Parameters<Handler>[0]>,
  IsLoop<Parameters<Factory>[0]>,
] = [true, true, true, true, true, true];

export class CountingLoop extends aio.EventLoop {
  made = 0;

  override createTask<T>(work: aio.Work<T>, options?: aio.TaskOptions | null): aio.Task<T> {
    this.made++;
    return super.createTask(work, options);
  }
}

export const future = new aio.Future({ loop: new CountingLoop() });
