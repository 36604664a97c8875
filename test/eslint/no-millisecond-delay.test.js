import { testRule } from "./support.js";

/** `@` marks the delay. */
const flagged = (code, delay, asMilliseconds, seconds) => [
  code.replace("@", delay),
  "milliseconds",
  { asMilliseconds: code.replace("@", asMilliseconds), ...(seconds && { asSeconds: code.replace("@", seconds) }) },
];
const fiveThousand = (code) => flagged(code, "5000", '"5s"', '"5000s"');
const named = (code, delay) => flagged(code, delay, `\`\${${delay}}ms\``);

testRule("no-millisecond-delay", {
  header: `import { getRunningLoop, run, runProcess, sleep, startServer, ThreadPoolExecutor, timeout, timeoutAt, wait, waitFor }
    from "asyncio-ts";
    import { every, retry } from "asyncio-ts";
    import { simulate } from "asyncio-ts/testing";`,
  valid: [
    ...[0, 0.25, 5, 30, 60, 90, 120, 300, 600, 900, 1200, 1800, 3600, 5400, 7200, 18_000, 43_200, 86_400, 604_800]
      .concat([2_592_000, 9999, 1e6, 1e9, Infinity])
      .map((seconds) => `sleep(${seconds});`),
    'sleep("5000ms"); sleep(`${delayMs}ms`);',
    "sleep(24 * 60 * 60); sleep(5 * 100); sleep(Math.random() * 100);",
    "sleep(delayMs / 1000); sleep(5000 / 1000); sleep(delayMs * 0.001); sleep(5000 * 1e-3);",
    "sleep(items); sleep(params); sleep(ITEMS);",
    "const limitSeconds = 5000, TTL_S = 1000; sleep(limitSeconds); sleep(TTL_S);",
    'const delayMs = "5ms"; sleep(delayMs);',
    "let delay = 5000; delay /= 1000; sleep(delay);",
    "const a = b, b = a; sleep(a);",
    "sleep(1, 5000); timeoutAt(5000, work); sleep();",
    "startServer(work, { port: 5000, backlog: 1000 });",
    "runProcess('ls', [], { env: { timeout: 5000 } });",
    "axios.get(url, { timeout: 5000 }); setTimeout(work, 5000);",
    "function f(timeout) { timeout(5000); }",
  ],
  invalid: [
    fiveThousand("timeout(@, work);"),
    fiveThousand("waitFor(work, @);"),
    fiveThousand("every(@);"),
    fiveThousand("retry(work, { maxDelay: @ });"),
    fiveThousand("getRunningLoop().callLater(@, work);"),
    fiveThousand("wait(tasks, { timeout: @ });"),
    fiveThousand("run(work, { 'shutdownTimeout': @ });"),
    fiveThousand("new ThreadPoolExecutor({ terminateOnCancel: @ });"),
    fiveThousand("simulate(work, { network: { latency: { min: 0, max: @ } } });"),
    fiveThousand("(await startServer(work, address)).shutdown({ grace: @ });"),
    fiveThousand("const options = { grace: @ }; runProcess('a', [], options); runProcess('b', [], options);"),
    fiveThousand("sleep(isSlow ? @ : 1);"),
    flagged("sleep(@);", "100", '"100ms"', '"100s"'),
    flagged("sleep(@);", "1_500", '"1500ms"', '"1500s"'),
    flagged("sleep(@);", "3_600_000", '"60min"', '"3600000s"'),
    flagged("sleep(@);", "5 * 1000", '"5s"', '"5000s"'),
    flagged("sleep(@);", "2 * 60 * 1000", '"2min"', '"120000s"'),
    named("sleep(@);", "2 ** attempt * 1000"),
    named("sleep(@);", "Math.min(delayMs, limit)"),
    named("sleep(@);", "delayMs * 2"),
    named("const LIMIT = 30_000; timeout(@, work);", "LIMIT"),
    named("timeout(@, work);", "timeoutMs"),
    named("timeout(@, work);", "options.timeout ?? 5000"),
    named("timeout(@, work);", "Number(process.env.TIMEOUT_MS)"),
    [
      "const grace = 5000; runProcess('ls', [], { grace });",
      "milliseconds",
      { asMilliseconds: "const grace = 5000; runProcess('ls', [], { grace: `${grace}ms` });" },
    ],
  ],
  typed: {
    invalid: [
      flagged("sleep(@);", "5000 as number", '"5s"', '"5000s"'),
      named("const A = 500 as const; sleep(@);", "A"),
    ],
  },
});
