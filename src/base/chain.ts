/** An item carries its own links, so it can be in one chain only. */
export interface Link<T> {
  older: T | undefined;
  newer: T | undefined;
}

/** A list, oldest first, that is linked through its items. Adding and deleting need no hashing and allocate nothing. */
export class Chain<T extends Link<T>> {
  size = 0;
  protected oldest: T | undefined = undefined;
  #newest: T | undefined = undefined;

  get first(): T | undefined {
    return this.oldest;
  }

  get last(): T | undefined {
    return this.#newest;
  }

  add(item: T): void {
    item.older = this.#newest;
    if (this.#newest === undefined) this.oldest = item;
    else this.#newest.newer = item;
    this.#newest = item;
    this.size++;
  }

  delete(item: T): void {
    const { older, newer } = item;
    if (older === undefined && this.oldest !== item) return;
    if (older === undefined) this.oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.#newest = older;
    else newer.older = older;
    item.older = item.newer = undefined;
    this.size--;
  }
}
