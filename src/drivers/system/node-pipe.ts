/** Node's internal `Pipe` class, which takes any descriptor that can be polled. All access to it is in this file. */
import net, { type Socket } from "node:net";

export interface Pipe {
  open(fd: number): number;
  readStart(): number;
  readStop(): number;
  ref(): void;
  unref(): void;
  close(): void;
  onread: () => void;
  useUserBuffer(buffer: Uint8Array): void;
}

type PipeClass = new (type: number) => Pipe;

const PLAIN_PIPE = 0;
const NEEDED_TO_REPORT = ["open", "useUserBuffer", "readStart", "readStop", "ref", "unref", "close"] as const;
const NO_ROOM = new Uint8Array(0);

let pipeClass: PipeClass | undefined;

/** The handle under a Unix socket, if it is where and what it is expected to be. The class is learnt from it. */
export function pipeOf(socket: Socket): Pipe | undefined {
  const handle = (socket as { _handle?: object })._handle;
  if (handle?.constructor.name !== "Pipe") return undefined;
  pipeClass = handle.constructor as PipeClass;
  return handle as Pipe;
}

/** Connecting to a path gives a socket such a handle. This path is no socket, so nothing is reached. */
function learnClass(): void {
  const donor = net.connect({ path: "/dev/null" }).on("error", () => {});
  pipeOf(donor);
  donor.destroy();
}

/** A handle that owns `fd`. If there can be none, the descriptor is still the caller's. */
export function openPipe(fd: number): Pipe | undefined {
  if (pipeClass === undefined && process.platform !== "win32") learnClass();
  if (pipeClass === undefined) return undefined;
  const pipe = new pipeClass(PLAIN_PIPE);
  if (pipe.open(fd) === 0) return pipe;
  pipe.close();
  return undefined;
}

/** A stream that writes to `fd` without blocking, even if that is a terminal. */
export function nonBlockingWriter(fd: number): Socket | undefined {
  const handle = openPipe(fd);
  return handle && new net.Socket({ handle, readable: false } as object);
}

/** Gives `pipe` no room to read into, so that it calls back in each poll while there is input. False if it cannot. */
export function startReporting(pipe: Pipe, onReadable: () => void): boolean {
  if (NEEDED_TO_REPORT.some((name) => typeof pipe[name] !== "function")) return false;
  pipe.useUserBuffer(NO_ROOM);
  pipe.onread = onReadable;
  return pipe.readStart() === 0;
}
