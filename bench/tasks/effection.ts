import { all, type Operation, run, sleep, spawn } from "effection";
import { bytesEach, rate, report, SWITCHES, times } from "../measure.ts";

function* switcher(): Operation<void> {
  for (let i = 0; i < SWITCHES; i++) yield* sleep(0);
}

function* sleeper(): Operation<void> {
  yield* sleep(3_600_000);
}

function* identity(value: number): Operation<number> {
  return value;
}

await report({
  switch: (n) => rate(n * SWITCHES, () => run(() => all(times(n, switcher)))),
  spawn: (n) => rate(n, () => run(() => all(times(n, identity)))),
  cancel: (n) =>
    rate(n, () =>
      run(function* () {
        for (let i = 0; i < n; i++) void (yield* spawn(sleeper));
        yield* sleep(0); // Leaving the scope halts its children.
      }),
    ),
  memory: (n) => bytesEach(n, () => times(n, () => run(sleeper))),
});
