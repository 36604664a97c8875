/**
 * io_uring as a way to make many system calls in one. Every operation has MSG_DONTWAIT, so it is complete when
 * `io_uring_enter` returns: the kernel holds no buffer or descriptor in between, there is nothing to cancel, and the
 * system call itself orders memory.
 */
import { systemError } from "../system-error.ts";
import { Batch, BATCH_CAPACITY, type Submitter } from "./batch.ts";
import { unkillable } from "../system/kill-guard.ts";
import { disownMapping, type Mapping, own, ownMapping } from "../system/descriptor-tracker.ts";
import { AF_UNIX, SOCKET_FLAGS, SOCKET_TYPES } from "../system/sockets.ts";
import { EAGAIN, MESSAGE_FLAGS, type Syscalls } from "../system/syscalls.ts";

const [IO_URING_SETUP, IO_URING_ENTER] = [425, 426];
const [OP_SEND, OP_RECV] = [26, 27];
const ENTER_GETEVENTS = 1;
/** IORING_FEAT_SINGLE_MMAP and IORING_FEAT_FAST_POLL: Linux 5.7. */
const NEEDED_FEATURES = 0x1 | 0x20;
const OFFSET_OF_ENTRIES = 0x10000000;
const [PROT_READ_WRITE, MAP_SHARED] = [3, 1];

/** Places in `struct io_uring_params`, `io_uring_sqe` and `io_uring_cqe`, in 32-bit words. */
const PARAMS = {
  cqSize: 1,
  features: 5,
  sqHead: 10,
  sqTail: 11,
  sqArray: 16,
  cqHead: 20,
  cqTail: 21,
  cqes: 25,
  words: 30,
};
const SQE = { opcode: 0, fd: 1, address: 4, length: 6, flags: 7, userData: 8, words: 16 };
const CQE = { userData: 0, result: 2, words: 4 };

export class Ring implements Submitter {
  readonly #syscalls: Syscalls;
  readonly #fd: number;
  readonly #mappings: Mapping[] = [];
  readonly #queues: Int32Array;
  readonly #entries: Int32Array;
  // Places in #queues.
  readonly #sqHead: number;
  readonly #sqTail: number;
  readonly #cqHead: number;
  readonly #cqTail: number;
  readonly #cqes: number;
  readonly #cqMask: number;
  /** Until then nothing waits for a completion, since a kernel that ignores MSG_DONTWAIT would never give one. */
  #proven = false;

  /** Throws where io_uring is refused, or cannot do what is needed. */
  static open(syscalls: Syscalls): Ring {
    return unkillable(() => new Ring(syscalls));
  }

  private constructor(syscalls: Syscalls) {
    const { bytes, address } = syscalls.pinned(PARAMS.words * 4);
    const params = new Int32Array(bytes.buffer);
    this.#syscalls = syscalls;
    this.#fd = own(
      syscalls.check(syscalls.syscall(IO_URING_SETUP, BATCH_CAPACITY, address, 0, 0, 0, 0), "io_uring_setup"),
    );
    try {
      if ((params[PARAMS.features]! & NEEDED_FEATURES) !== NEEDED_FEATURES)
        throw systemError("ENOSYS", "io_uring_setup");
      const place = (field: number): number => params[field]! / 4;
      const array = place(PARAMS.sqArray);
      this.#sqHead = place(PARAMS.sqHead);
      this.#sqTail = place(PARAMS.sqTail);
      this.#cqHead = place(PARAMS.cqHead);
      this.#cqTail = place(PARAMS.cqTail);
      this.#cqes = place(PARAMS.cqes);
      this.#cqMask = params[PARAMS.cqSize]! - 1;
      this.#queues = this.#map(Math.max(array + BATCH_CAPACITY, this.#cqes + (this.#cqMask + 1) * CQE.words), 0);
      this.#entries = this.#map(BATCH_CAPACITY * SQE.words, OFFSET_OF_ENTRIES);
      for (let i = 0; i < BATCH_CAPACITY; i++) this.#queues[array + i] = i;
      this.#tryOut(address);
      void bytes.length; // The kernel used it until here.
    } catch (error) {
      this.close();
      throw error;
    }
  }

  submit(batch: Batch, sending: boolean): boolean {
    const queues = this.#queues;
    const entries = this.#entries;
    const { count } = batch;
    const tail = queues[this.#sqTail]!;
    for (let i = 0; i < count; i++) {
      const at = ((tail + i) & (BATCH_CAPACITY - 1)) * SQE.words;
      const address = batch.addresses[i]!;
      entries[at + SQE.opcode] = sending ? OP_SEND : OP_RECV;
      entries[at + SQE.fd] = batch.fds[i]!;
      entries[at + SQE.address] = address;
      entries[at + SQE.address + 1] = address / 2 ** 32;
      entries[at + SQE.length] = batch.lengths[i]!;
      entries[at + SQE.flags] = MESSAGE_FLAGS;
      entries[at + SQE.userData] = i;
    }
    queues[this.#sqTail] = tail + count;
    this.#enter(count, this.#proven ? count : 0);

    // Short of memory, the kernel may take only the first few. The rest are taken back and done one by one.
    const taken = (queues[this.#sqHead]! - tail) | 0;
    queues[this.#sqTail] = tail + taken;
    if (taken === 0) return false;
    const head = queues[this.#cqHead]!;
    while (((queues[this.#cqTail]! - head) | 0) < taken) {
      if (!this.#proven) return false;
      this.#enter(0, taken);
    }
    for (let i = 0; i < taken; i++) {
      const at = this.#cqes + ((head + i) & this.#cqMask) * CQE.words;
      batch.results[queues[at + CQE.userData]!] = queues[at + CQE.result]!;
    }
    queues[this.#cqHead] = head + taken;
    for (let i = taken; i < count; i++) batch.runOne(i, sending);
    return true;
  }

  close(): void {
    unkillable(() => {
      for (const mapping of this.#mappings.splice(0)) {
        disownMapping(mapping);
        this.#syscalls.munmap(...mapping);
      }
    });
    this.#syscalls.close(this.#fd);
  }

  #enter(submissions: number, completions: number): void {
    this.#syscalls.syscall(IO_URING_ENTER, this.#fd, submissions, completions, ENTER_GETEVENTS, 0, 0);
  }

  #map(words: number, offset: number): Int32Array {
    const syscalls = this.#syscalls;
    const address = syscalls.check(syscalls.mmap(0, words * 4, PROT_READ_WRITE, MAP_SHARED, this.#fd, offset), "mmap");
    const mapping: Mapping = [address, words * 4];
    this.#mappings.push(mapping);
    ownMapping(mapping);
    return new Int32Array(syscalls.koffi.view(BigInt(address), words * 4));
  }

  /** Some sandboxes let a ring be made, then refuse its operations. */
  #tryOut(scratch: number): void {
    const syscalls = this.#syscalls;
    const pair = new Int32Array(new ArrayBuffer(8));
    syscalls.check(syscalls.socketpair(AF_UNIX, SOCKET_TYPES.stream | SOCKET_FLAGS, 0, pair), "socketpair");
    const transfer = (fd: number, sending: boolean): number | false => {
      const batch = new Batch(syscalls, undefined);
      batch.add(fd, scratch, 1);
      return this.submit(batch, sending) && batch.results[0]!;
    };
    const works =
      transfer(pair[0]!, true) === 1 && transfer(pair[1]!, false) === 1 && transfer(pair[1]!, false) === -EAGAIN;
    for (const fd of pair) syscalls.close(fd);
    this.#proven = works;
    if (!works) throw systemError("ENOTSUP", "io_uring_enter");
  }
}
