import { Mutex } from "async-mutex";
import { CONTENDERS, rate, report, times } from "../measure.ts";

await report({
  lock(n) {
    const mutex = new Mutex();
    const contend = async (): Promise<void> => {
      for (let i = 0; i < n / CONTENDERS; i++) await mutex.runExclusive(async () => await Promise.resolve());
    };
    return rate(n, () => Promise.all(times(CONTENDERS, contend)));
  },
});
