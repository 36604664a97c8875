import pLimit from "p-limit";
import { MAP_LIMIT, rate, report, times } from "../measure.ts";

await report({
  map: (n) => rate(n, () => pLimit(MAP_LIMIT).map(times(n, Number), async (item) => await Promise.resolve(item))),
});
