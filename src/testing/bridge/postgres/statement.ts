import type { Answer } from "./backend.ts";
import type { Notice } from "./messages.ts";
import type { Limits, Wait } from "./monitor.ts";
import type { Request } from "./requests.ts";

/** A request, from when it is first sent until its client is answered. */
export interface Statement {
  readonly request: Request;
  /** As in `Answer`. */
  readonly steps: number;
  /** The session's own, if it may have set any. */
  readonly limits: Limits | undefined;
  /** `undefined` while it is withdrawn. */
  answer: Answer | undefined;
  /** It can be rolled back by itself, and sent again. */
  canWithdraw: boolean;
  /** The bridge set a savepoint before it. */
  hasSavepoint: boolean;
  /** The lock that it was last seen to wait for. */
  wait: Wait | undefined;
  /** The real time at which it was sent, or last seen to wait. */
  seenAt: number;
  /** Its present wait began between these two real times. */
  began: [number, number];
  /** While it is withdrawn: the process ids of the sessions whose next step may let it go on. */
  behind: number[];
  /** Whom the report last said that it waits for. */
  reported: string | undefined;
  stopTimer: (() => void) | undefined;
  /** The bridge has cancelled it. These replace fields of the error. */
  cancelledAs: Notice | undefined;
}
