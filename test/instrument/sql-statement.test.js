// The classifier is internal, and has more cases than could be tried on a server, so it is loaded from its source.
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { tsImport } from "tsx/esm/api";

const { classify, statementIdentity } = await tsImport("../../src/instrument/sql/statement.ts", import.meta.url);

const stepsOf = (text, dialect) => classify(text, dialect).steps.join(" ");
const MAY_COMMIT = "work-that-may-commit";

const BOTH = {
  begin: ["BEGIN", "begin work;", "START TRANSACTION READ ONLY", "\n\tStart\r\nTransaction", "; ;BEGIN"],
  "set-transaction": ["SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "set session transaction read only"],
  commit: ["COMMIT", "commit work", "COMMIT AND NO CHAIN", "/* app='x' */ COMMIT -- done", "COMMIT/**/;\n"],
  "commit begin": ["COMMIT AND CHAIN", "COMMIT; BEGIN"],
  rollback: ["ROLLBACK", "rollback work and no chain"],
  "rollback begin": ["ROLLBACK AND CHAIN"],
  "rollback-to-savepoint": ["ROLLBACK TO a", "rollback work to savepoint chain"],
  savepoint: ["SAVEPOINT commit_1"],
  "release-savepoint": ["RELEASE SAVEPOINT a"],
  restore: ["DEALLOCATE PREPARE a"],
  "begin work commit": ["BEGIN; INSERT INTO t VALUES (1); UPDATE t SET a = ';'; COMMIT;"],
  work: [
    "",
    " -- COMMIT",
    "SELECT 'it''s; COMMIT'",
    "SELECT 1;",
    "(SELECT 1)",
    "SET x = 'transaction'",
    "SELECT '; END",
  ],
};
const POSTGRESQL = {
  begin: ["BEGIN ISOLATION LEVEL SERIALIZABLE", "/* a /* nested */ ; COMMIT */ BEGIN", "--x\rBEGIN"],
  "set-transaction": ["SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY"],
  commit: ["END", "end transaction", "PREPARE TRANSACTION 'a'"],
  "commit-prepared": ["COMMIT PREPARED 'a'"],
  "rollback-prepared": ["ROLLBACK PREPARED 'a'"],
  rollback: ["ABORT"],
  lock: [
    "SELECT pg_advisory_lock($1)",
    "select pg_catalog.PG_TRY_ADVISORY_LOCK_SHARED (1, 2)",
    'SELECT "pg_advisory_lock"(1)',
  ],
  unlock: ["SELECT pg_advisory_unlock(1)", "SELECT * FROM pg_advisory_unlock_all()"],
  "work lock": ["UPDATE jobs SET a = 1 WHERE pg_try_advisory_lock(id)"],
  restore: ["RESET ALL", "DISCARD ALL", "UNLISTEN *", "CLOSE c"],
  "work commit": [
    "SELECT '\\'; COMMIT",
    "SELECT a$b$; COMMIT",
    "SELECT $1; COMMIT",
    "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END; COMMIT",
  ],
  work: [
    "SELECT pg_advisory_xact_lock(1)",
    "SELECT pg_advisory_lock FROM t",
    "SELECT 'pg_advisory_unlock(1)'",
    "GRANT EXECUTE ON FUNCTION pg_advisory_unlock(bigint) TO a",
    "LOCK TABLE t",
    "PREPARE transaction AS SELECT 1",
    "SELECT E'\\'; COMMIT'",
    'SELECT "; COMMIT"',
    "DO $$ BEGIN COMMIT; END $$",
    "DO $a$ $$; COMMIT; $b$ $a$",
    "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; COMMIT)",
  ],
};
const MYSQL = {
  begin: ["XA START 'a'", "# COMMIT\nBEGIN", "/* /* */ BEGIN", "/*!40101 BEGIN */"],
  "set-transaction": ["XA END 'a'"],
  commit: ["XA PREPARE 'a'", "XA COMMIT 'a' ONE PHASE", "COMMIT NO RELEASE"],
  "commit-prepared": ["XA COMMIT 'a'"],
  rollback: ["XA ROLLBACK 'a'"],
  lock: ["SELECT GET_LOCK(?, 1)", "do get_lock ('a', 0)", "SET @got = GET_LOCK('a', 0)"],
  [`${MAY_COMMIT} lock`]: ["LOCK TABLES t WRITE", "FLUSH TABLES WITH READ LOCK"],
  unlock: ["SELECT RELEASE_LOCK('a')", "DO RELEASE_ALL_LOCKS()", "UNLOCK TABLES"],
  "work commit": ["SELECT 1--1; COMMIT", "SELECT `\\`; COMMIT", "SELECT '\\\\'; COMMIT"],
  [`${MAY_COMMIT} commit`]: [
    "CREATE PROCEDURE p() BEGIN IF a THEN ROLLBACK; END IF; CASE a WHEN 1 THEN DO 1; END CASE; END; COMMIT",
  ],
  [MAY_COMMIT]: [
    "CREATE TABLE event (begin INT, end INT)",
    "TRUNCATE t",
    "CALL p()",
    "SET a = 1, @@autocommit = 1",
    "RESET MASTER",
    "BEGIN NOT ATOMIC SELECT 1; COMMIT; END",
    "IF a THEN SELECT 1; ROLLBACK; END IF",
    "CREATE TRIGGER t BEFORE INSERT ON a FOR EACH ROW BEGIN SET NEW.end = 1; BEGIN END; END",
  ],
  work: [
    "SELECT '\\'; COMMIT'",
    'SELECT "\\"; COMMIT"',
    "SELECT `; COMMIT`",
    "SELECT is_free_lock('a')",
    "SHOW TABLES",
  ],
};

for (const [dialect, own] of Object.entries({ postgresql: POSTGRESQL, mysql: MYSQL })) {
  const cases = [BOTH, own].flatMap(Object.entries).flatMap(([steps, texts]) => texts.map((text) => [text, steps]));

  test(`${dialect}: statements are classified, however they were typed or saved`, () => {
    const forms = [
      (text) => text,
      (text) => `\ufeff${text}`,
      (text) => `\r\n  ${text.replaceAll("\n", "\r\n")}\r\n`,
      (text) => `/*controller='a%3B',route='; COMMIT'*/ ${text}`,
    ];
    for (const [text, steps] of cases)
      for (const form of forms) assert.equal(stepsOf(form(text), dialect), steps, text);
  });

  test(`${dialect}: data is never taken for a keyword`, () => {
    const pieces = ["'", '"', "`", "\\", ";", "--", "# ", "/*", "*/", "$$", "\n", " COMMIT ", " BEGIN ", "é"];
    const data = fc.array(fc.constantFrom(...pieces, "get_lock(", "pg_advisory_unlock(")).map((all) => all.join(""));
    const doubled = (quote) => (text) => quote + text.replaceAll(quote, quote + quote) + quote;
    const escaped = (text) => `'${text.replace(/['\\]/g, "\\$&")}'`;
    const quotings =
      dialect === "mysql"
        ? [escaped, doubled("`"), (text) => `1 # ${text.replaceAll("\n", "")}\n`]
        : [doubled("'"), doubled('"'), (text) => `e${escaped(text)}`, (text) => `$tag$${text}$tag$`];
    const holds = (text, quote) => stepsOf(`SELECT ${quote(text)}; ROLLBACK`, dialect) === "work rollback";
    fc.assert(fc.property(data, fc.constantFrom(...quotings), holds), { seed: 24, numRuns: 2000 });
  });

  // Each would take hours in quadratic time.
  test(`${dialect}: long and unfinished texts take linear time`, { timeout: 120_000 }, () => {
    for (const piece of ["/*", "'", "$a", "$a$ $b", "; ", " ", "(", "--", "a", "/*!", "\\"]) {
      assert.equal(classify(`SELECT ${piece.repeat(300_000)};;`, dialect).isOrdinary, true, piece);
    }
  });
}

test("a backslash is data in MySQL's NO_BACKSLASH_ESCAPES mode", () => {
  assert.equal(stepsOf("SELECT '\\'; COMMIT", "mysql-no-backslash-escapes"), "work commit");
});

test("only a text that has nothing but beginnings and cleanup must run", () => {
  const texts = ["BEGIN; SET TRANSACTION READ ONLY", "ROLLBACK; RESET ALL", "COMMIT", "BEGIN; SELECT 1", "", undefined];
  assert.deepEqual(
    texts.map((text) => classify(text, "postgresql").mustRun),
    [true, true, false, false, false, false],
  );
});

test("an identity is the same for equal values, differs for others, and is found for any", () => {
  const values = () => {
    const cyclic = {};
    Object.assign(cyclic, { a: cyclic, b: cyclic, c: cyclic, d: cyclic });
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const throwing = Object.defineProperty({}, "a", { enumerable: true, get: assert.fail });
    const plain = [1, "1", 1n, null, undefined, [1], [[1]], ["a", "b"], ["ab"], { b: 1 }, new Map([[1, 2]])];
    return [
      ...plain,
      Buffer.from("a"),
      Buffer.from("b"),
      new Date(1),
      new Date(NaN),
      Symbol("a"),
      cyclic,
      proxy,
      throwing,
    ];
  };
  const identities = () => values().map((value) => statementIdentity("SELECT ?", [value]));
  assert.deepEqual(identities(), identities());
  assert.equal(new Set(identities()).size, values().length);
  assert.notEqual(statementIdentity("SELECT 1"), statementIdentity("SELECT 2"));
});
