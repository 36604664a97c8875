import { needsMariadb } from "../support/mariadb.js";
import { needsPostgres } from "../support/postgres.js";

function scenario(driver, needs) {
  async function play(scale) {
    // Loaded here, so that the other scenarios run without the drivers and with nothing instrumented.
    const { soakSql } = await import("../support/sql-soak.js");
    return soakSql(driver, { deadlines: scale < 1 ? Math.ceil(2000 * scale) : 10_000 });
  }
  return { play, usesNoDriver: true, timeLimit: 540, megabytesOfCode: 4, ...needs };
}

export const scenarios = {
  "sql-deadlines-pg": scenario("pg", needsPostgres),
  "sql-deadlines-postgres": scenario("postgres", needsPostgres),
  "sql-deadlines-mysql2": scenario("mysql2", needsMariadb),
};
