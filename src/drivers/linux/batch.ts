import { MESSAGE_FLAGS, type Syscalls } from "../system/syscalls.ts";

export const BATCH_CAPACITY = 256;

/** Does all the transfers of a batch at once. False if it did none, and plain system calls must. */
export interface Submitter {
  submit(batch: Batch, sending: boolean): boolean;
}

/** Below this, setting a ring's entries up costs more than the system calls that it saves. */
const SMALLEST_SUBMISSION = 3;

/** Non-blocking receives or sends on distinct sockets. Each result is a count, or minus the error number. */
export class Batch {
  count = 0;
  readonly fds = new Int32Array(BATCH_CAPACITY);
  readonly addresses = new Float64Array(BATCH_CAPACITY);
  readonly lengths = new Int32Array(BATCH_CAPACITY);
  readonly results = new Int32Array(BATCH_CAPACITY);
  readonly #syscalls: Syscalls;
  readonly #ring: Submitter | undefined;

  constructor(syscalls: Syscalls, ring: Submitter | undefined) {
    this.#syscalls = syscalls;
    this.#ring = ring;
  }

  add(fd: number, address: number, length: number): void {
    this.fds[this.count] = fd;
    this.addresses[this.count] = address;
    this.lengths[this.count++] = length;
  }

  /** Fills `results`, and empties the batch. */
  run(sending: boolean): void {
    if (this.count < SMALLEST_SUBMISSION || this.#ring?.submit(this, sending) !== true) {
      for (let i = 0; i < this.count; i++) this.runOne(i, sending);
    }
    this.count = 0;
  }

  runOne(i: number, sending: boolean): void {
    const syscalls = this.#syscalls;
    const transfer = sending ? syscalls.sendAt : syscalls.recvAt;
    this.results[i] = syscalls.orError(transfer(this.fds[i]!, this.addresses[i]!, this.lengths[i]!, MESSAGE_FLAGS));
  }
}
