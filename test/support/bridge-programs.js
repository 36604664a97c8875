// Random programs for a real server in a simulation. Each gives a log of all that its clients saw, and when.
import { Redis } from "ioredis";
import pg from "pg";
import postgres from "postgres";
import { simulate } from "asyncio-ts/testing";

const delay = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const OPTIONS = { intercept: true, network: { latency: { min: 0, max: "3ms" } } };

export const RESET = `
  CREATE TABLE IF NOT EXISTS cells (id int PRIMARY KEY, trail text);
  DELETE FROM cells;
  INSERT INTO cells VALUES (1, ''), (2, '')`;

/**
 * Four clients fight over two rows, with deadlocks, savepoints, notifications and lost connections. `committed` has the
 * marks that a client was told were committed, `unsure` those whose answer was lost, and `stored` those in the table.
 */
export function fightOverRows(seed, bridge) {
  return simulate(
    async ({ network, random }) => {
      const options = bridge(network);
      const [log, committed, unsure] = [[], [], []];
      const pick = (...choices) => choices[Math.floor(random() * choices.length)];

      async function client(name) {
        const db = new pg.Client(options).on("error", () => {});
        db.on("notification", ({ payload }) => log.push(`${performance.now()} ${name} heard ${payload}`));
        const ask = async (text, values) => {
          const { rows, command } = await db.query({ text, values, name: values && text.slice(0, 60) });
          log.push(`${performance.now()} ${name} ${text} ${command} ${rows.map(({ trail }) => trail)}`);
        };
        // The length of a time changes from run to run.
        const mark = async (marks, text) => {
          await ask("UPDATE cells SET trail = trail || $1 WHERE id = $2 RETURNING trail, clock_timestamp(), random()", [
            `${text} `,
            pick(1, 2),
          ]);
          marks.push(text);
        };
        try {
          await db.connect();
          if (random() < 0.3) await ask("LISTEN news");
          for (let round = 0; round < 2; round++) {
            const marks = [];
            try {
              const begin = pick(undefined, "BEGIN", "BEGIN", "BEGIN ISOLATION LEVEL SERIALIZABLE");
              if (begin === undefined) unsure.push(`${name}${round}0`);
              else await ask(begin);
              for (let step = 0; step < (begin ? 2 : 1); step++) await mark(marks, `${name}${round}${step}`);
              if (begin) {
                await ask(
                  pick(
                    `NOTIFY news, '${name}'`,
                    "SELECT pg_advisory_xact_lock(1)",
                    "SELECT trail FROM cells ORDER BY id",
                  ),
                );
                unsure.push(...marks);
                await ask("COMMIT");
              }
              committed.push(...marks);
            } catch (error) {
              if (!/^40/.test(error.code)) throw error;
              for (const text of [0, 1].map((step) => `${name}${round}${step}`))
                if (unsure.includes(text)) unsure.splice(unsure.indexOf(text), 1);
              log.push(`${performance.now()} ${name} ${error.code}`);
              await ask("ROLLBACK");
            }
          }
        } catch (error) {
          if (error instanceof pg.DatabaseError) throw error;
          log.push(`${performance.now()} ${name} was cut off`);
        }
        await db.end();
      }

      const clients = ["a", "b", "c", "d"].map((name) => network.host(name).createTask(() => client(name)));
      setTimeout(() => network.reset(pick("a", "b"), "db"), random() * 150);
      for (const each of clients) await each;
      await delay(100);
      const rows = await postgres(options)`SELECT trail FROM cells ORDER BY id`;
      const stored = rows.flatMap(({ trail }) => trail.split(" ").filter(Boolean));
      return { log, committed, unsure, stored };
    },
    { ...OPTIONS, seed },
  );
}

/** Producers, consumers that block, and a subscriber. */
export function shareQueue(seed, to, password) {
  return simulate(
    async ({ network, random }) => {
      network.host("cache").bridge({ port: 6379, to, protocol: "redis" });
      const log = [];
      const note = (text) => log.push(`${performance.now()} ${text}`);
      const connect = () => new Redis({ host: "cache", password, protocol: random() < 0.5 ? 2 : 3 });
      const subscriber = connect().on("message", (_channel, text) => note(`heard ${text}`));
      await subscriber.subscribe("done");
      async function consume(name, redis = connect()) {
        for (let item; (item = await redis.blpop("jobs", 0.05));) {
          note(`${name} took ${item[1]}, number ${await redis.incr("taken")}`);
          await redis.publish("done", item[1]);
        }
        note(`${name} gave up`);
      }
      async function produce(name, redis = connect()) {
        for (let round = 0; round < 2; round++) {
          await delay(random() * 40);
          note(await redis.multi().rpush("jobs", `${name}${round}`).llen("jobs").exec());
        }
      }
      await Promise.all([consume("a"), consume("b"), consume("c"), produce("x"), produce("y")]);
      return log;
    },
    { ...OPTIONS, seed },
  );
}
