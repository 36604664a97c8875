type Method = (this: never, ...args: never[]) => unknown;

/** The changes made to one copy of one package, which can be undone. */
export class Patches {
  #undo: (() => void)[] = [];
  #active = true;

  /** False once they are undone. */
  get active(): boolean {
    return this.#active;
  }

  /**
   * Replaces a method, its own or an inherited one, with what `around` makes of it. The replacement keeps the name and
   * the length. If somebody else has wrapped it since, undoing leaves it in place and makes it pass calls through.
   */
  wrap<Target extends object, Name extends keyof Target>(
    target: Target,
    name: Name,
    around: (original: Target[Name]) => Target[Name],
  ): void {
    const original = target[name] as Method;
    if (typeof original !== "function") throw new TypeError(`it has no method ${String(name)}`);
    let current = around(target[name]) as Method;
    function wrapper(this: never, ...args: never[]): unknown {
      return current.apply(this, args);
    }
    // Such as the symbol of `util.promisify`. OpenTelemetry's marks would have it unwrap this as a wrapper of its own.
    for (const key of Reflect.ownKeys(original)) {
      if (key === "prototype" || (typeof key === "string" && /^(__|arguments$|caller$)/.test(key))) continue;
      Object.defineProperty(wrapper, key, { ...Object.getOwnPropertyDescriptor(original, key), configurable: true });
    }
    this.set(target, name, wrapper as Target[Name]);
    this.onUndo(() => (current = original));
  }

  /** Sets a property. Undoing puts the old one back, unless somebody else has changed it since. */
  set<Target extends object, Name extends keyof Target>(target: Target, name: Name, value: Target[Name]): void {
    const before = Object.getOwnPropertyDescriptor(target, name);
    const enumerable = before?.enumerable ?? false;
    Object.defineProperty(target, name, { value, writable: true, configurable: true, enumerable });
    this.onUndo(() => {
      if (target[name] !== value) return;
      if (before === undefined) delete target[name];
      else Object.defineProperty(target, name, before);
    });
  }

  onUndo(undo: () => void): void {
    this.#undo.push(undo);
  }

  undo(): void {
    this.#active = false;
    for (const undo of this.#undo.splice(0).reverse()) undo();
  }
}
