import nodeStream, { type Duplex } from "node:stream";
import { setImmediate } from "../../base/real-timers.ts";
import type { Channel } from "../../drivers/driver.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

/** Node's TLS answers within this many turns of Node's own loop, through callbacks that no hook shows. */
const SETTLING_TURNS = 4;

/** A simulated channel as a Node stream, for `node:tls` to run over. */
export function channelStream(loop: LoopCore, channel: Channel): Duplex {
  let onSent: (() => void) | undefined;
  const holdClock = (turns = SETTLING_TURNS): void => {
    loop.outsideJobBegan();
    setImmediate(() => {
      loop.outsideJobEnded();
      if (turns > 1) holdClock(turns - 1);
    });
  };
  const stream = new nodeStream.Duplex({
    read: () => channel.setReading(true),
    write(chunk: Buffer, _encoding, done) {
      onSent = done;
      channel.write(chunk);
      channel.flush();
    },
    final(done) {
      holdClock();
      channel.endOutput();
      done();
    },
    destroy(error, done) {
      holdClock();
      channel.destroy();
      done(error);
    },
  });
  channel.open({
    received(chunk) {
      holdClock();
      if (!stream.push(chunk)) channel.setReading(false);
    },
    inputEnded() {
      holdClock();
      stream.push(null);
    },
    sent() {
      if (channel.unsent > 0) return;
      const done = onSent;
      onSent = undefined;
      holdClock();
      done?.();
    },
    closed(error, last) {
      for (const chunk of last?.chunks ?? []) stream.push(chunk);
      while (stream.read() !== null); // Which gives it to TLS, even if that has paused the stream.
      stream.destroy(error);
    },
  });
  holdClock();
  const setKeepAlive = (on: boolean, idleMs: number): void => channel.setKeepAlive(on ? idleMs / 1000 : undefined);
  return Object.assign(stream, { setKeepAlive });
}
