/** The kernel's numbers for epoll. */

export const [ADD, DELETE, MODIFY] = [1, 2, 3];

/** The size of `struct epoll_event` and the place of its data, in 32-bit words: it is packed on x86-64 only. */
export const [EVENT_WORDS, DATA_WORD] = process.arch === "x64" ? [3, 1] : [4, 2];
