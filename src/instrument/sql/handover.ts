/** Lets a driver put a connection in order before a pool that knows nothing of it, such as tarn, hands it on. */

/** Gives false if the connection is ready now. Otherwise it calls `ready` later, once it is clean or has closed. */
export type Preparation = (ready: () => void) => boolean;

const preparations = new WeakMap<object, Preparation>();

export function beforeHandover(connection: object, prepare: Preparation): void {
  preparations.set(connection, prepare);
}

/** For a pool, when `connection` is released. Gives whether it must wait for `ready`. */
export function delaysHandover(connection: unknown, ready: () => void): boolean {
  return preparations.get(connection as object)?.(ready) ?? false;
}
