/** What a text of SQL does to its session's transaction and locks. What a called routine does cannot be seen. */
import { type Dialect, Tokens } from "./tokens.ts";

export { statementIdentity } from "./identity.ts";
export type { Dialect };

export type Step =
  /** None of the others. */
  | "work"
  /** MySQL: work that may commit an open transaction, such as DDL, `CALL` or `SET autocommit`. */
  | "work-that-may-commit"
  /** `BEGIN`, `START TRANSACTION`, `XA START`. It also follows a commit or a rollback `AND CHAIN`. */
  | "begin"
  /** `SET TRANSACTION` in all its forms, and `XA END`. It neither opens nor closes a transaction. */
  | "set-transaction"
  /** `COMMIT`, `END`, `PREPARE TRANSACTION`, `XA PREPARE`, `XA COMMIT ... ONE PHASE`. */
  | "commit"
  /** `COMMIT PREPARED`, `XA COMMIT`: the decision was made earlier, so a rollback cannot take its place. */
  | "commit-prepared"
  /** `ROLLBACK`, `ABORT`, `XA ROLLBACK`. */
  | "rollback"
  | "rollback-prepared"
  | "savepoint"
  | "release-savepoint"
  | "rollback-to-savepoint"
  /** Takes a lock that outlasts the transaction: `pg_advisory_lock`, `GET_LOCK`, `LOCK TABLES`. */
  | "lock"
  | "unlock"
  /** Puts the session back as it was: `RESET`, `DISCARD`, `UNLISTEN`, `CLOSE`, `DEALLOCATE`. */
  | "restore";

export interface Statement {
  /** In order. One statement may give several, as `COMMIT AND CHAIN` does. Equal neighbours are given once. */
  readonly steps: readonly Step[];
  /** It has only `work` and `work-that-may-commit`, as nearly every statement has. */
  readonly isOrdinary: boolean;
  /** It only begins, rolls back, unlocks, restores or commits what was prepared: never refuse or interrupt it. */
  readonly mustRun: boolean;
  /** It is several statements. */
  readonly isBatch: boolean;
}

const MUST_RUN = new Set<Step>([
  "begin",
  "set-transaction",
  "commit-prepared",
  "rollback",
  "rollback-prepared",
  "rollback-to-savepoint",
  "unlock",
  "restore",
]);

function statementOf(steps: readonly Step[], isBatch: boolean): Statement {
  const isOrdinary = steps.every((step) => step === "work" || step === "work-that-may-commit");
  return { steps, isOrdinary, mustRun: !isOrdinary && steps.every((step) => MUST_RUN.has(step)), isBatch };
}

const WORK = statementOf(["work"], false);
/** The first words of the statements that never commit in MySQL. A function or a trigger is not allowed to. */
const NEVER_COMMITS =
  /^(?:select|insert|update|delete|replace|with|values|table|show|explain|desc|describe|do|use|\()$/;
const STARTS_AS_WORK = /^\s*(?:select|insert|update|delete|with)\s/i;
const NEEDS_READING = { postgresql: /;\s*\S|_advisory_/i, mysql: /;\s*\S|(?:get|release|release_all)_lock/i };
const LOCK_FUNCTIONS = {
  postgresql: { lock: /^"?pg_(?:try_)?advisory_lock(?:_shared)?$/, unlock: /^"?pg_advisory_unlock(?:_shared|_all)?$/ },
  mysql: { lock: /^"?get_lock$/i, unlock: /^"?release_(?:lock|all_locks)$/i },
};
/** The first words of the statements that name a function without calling it. */
const ONLY_NAMES = /^(?:create|alter|drop|grant|revoke|comment|prepare)$/;
/** MariaDB runs these outside a routine too. */
const COMPOUND = /^(?:if|case|loop|while|repeat|for|declare)$/;
/** No rule looks further into a statement than this many tokens. */
const HEAD_LENGTH = 16;

/** `COMMIT` or `ROLLBACK`, with its options in `head`. */
function endSteps(step: "commit" | "rollback", head: string[]): Step[] {
  if (head[1] === "prepared") return [`${step}-prepared`];
  if (step === "rollback" && head.includes("to")) return ["rollback-to-savepoint"];
  return head.includes("chain") && head[head.indexOf("chain") - 1] === "and" ? [step, "begin"] : [step];
}

function sharedSteps(head: string[]): Step[] | undefined {
  const [first, second, third] = head;
  if (first === "commit" || first === "rollback") return endSteps(first, head);
  if (first === "start" && second === "transaction") return ["begin"];
  if (first === "savepoint") return ["savepoint"];
  if (first === "release") return ["release-savepoint"];
  if (first === "deallocate") return ["restore"];
  if (first !== "set") return undefined;
  const subject = second === "session" || second === "local" ? third : second;
  return subject === "transaction" || subject === "characteristics" ? ["set-transaction"] : undefined;
}

function postgresqlSteps(head: string[]): Step[] | undefined {
  const [first, second, third] = head;
  if (first === "begin") return ["begin"];
  if (first === "end") return endSteps("commit", head);
  if (first === "abort") return endSteps("rollback", head);
  if (first === "prepare" && second === "transaction" && third !== "as" && third !== "(") return ["commit"];
  if (first === "reset" || first === "discard" || first === "unlisten" || first === "close") return ["restore"];
  return sharedSteps(head);
}

function mysqlSteps(head: string[]): Step[] | undefined {
  const [first, second] = head;
  if (first === "begin") return second === undefined || second === "work" ? ["begin"] : undefined;
  if (first === "unlock") return ["unlock"];
  if (first === "drop" && second === "prepare") return ["restore"];
  if (first === "lock" || (first === "flush" && (head.includes("lock") || head.includes("export")))) {
    return ["work-that-may-commit", "lock"];
  }
  if (first !== "xa") return sharedSteps(head);
  if (second === "start" || second === "begin") return ["begin"];
  if (second === "end") return ["set-transaction"];
  if (second === "prepare") return ["commit"];
  if (second === "commit") return [head.includes("phase") ? "commit" : "commit-prepared"];
  return [second === "rollback" ? "rollback" : "work"];
}

/** Reads one statement, up to the semicolon that ends it. Those in a routine's body or in brackets do not. */
class StatementReader {
  readonly head: string[] = [];
  readonly lockSteps: Step[] = [];
  /** Whether it is a `SET` that may commit. */
  setsServerState = false;
  readonly #isPostgresql: boolean;
  #brackets = 0;
  #blocks = 0;
  #hasBody = false;
  #previous = "";

  constructor(isPostgresql: boolean) {
    this.#isPostgresql = isPostgresql;
  }

  /** Gives false at the end of the text. */
  read(tokens: Tokens): boolean {
    for (let token = tokens.next(); token !== ""; token = tokens.next()) {
      if (token === ";" && this.#brackets <= 0 && this.#blocks <= 0) return true;
      if (this.head.length < HEAD_LENGTH) this.#addToHead(token);
      if (token === "(") this.#noteCall();
      this.#brackets += token === "(" ? 1 : token === ")" ? -1 : 0;
      if (this.#hasBody) this.#countBlocks(token);
      if (this.head[0] === "set" && /^"?(?:autocommit|password|statement|role)$/i.test(token)) {
        this.setsServerState = true;
      }
      this.#previous = token;
    }
    return false;
  }

  #addToHead(token: string): void {
    const { head } = this;
    head.push(token);
    if (head[0] === "create" || head[0] === "alter") {
      this.#hasBody ||= /^(?:function|procedure|trigger|event)$/.test(token) && !head.includes("(");
    } else if (this.#isPostgresql) {
      return;
    } else if (head.length === 2 && head[0] === "begin" && token !== "work") {
      [this.#hasBody, this.#blocks] = [true, 1];
    } else if (head.length === 1 ? COMPOUND.test(token) : head.length === 2 && token === ":") {
      // Its end cannot be found without the whole grammar, so it has the rest of the text.
      this.#blocks = Infinity;
    }
  }

  #noteCall(): void {
    const { lock, unlock } = LOCK_FUNCTIONS[this.#isPostgresql ? "postgresql" : "mysql"];
    const step = lock.test(this.#previous) ? "lock" : unlock.test(this.#previous) ? "unlock" : undefined;
    if (step === undefined || step === this.lockSteps.at(-1) || ONLY_NAMES.test(this.head[0]!)) return;
    this.lockSteps.push(step);
  }

  #countBlocks(token: string): void {
    const previous = this.#previous;
    // Both `begin` and `end` may also be the names of columns, parameters and variables.
    if (previous === "." || previous === "@" || this.#brackets > 0) return;
    if (this.#isPostgresql ? previous === "begin" && token === "atomic" : token === "begin") this.#blocks++;
    else if (token === "case" && previous !== "end") this.#blocks++;
    else if (token === "end") this.#blocks--;
    else if (previous === "end" && /^(?:if|loop|while|repeat|for)$/.test(token)) this.#blocks++;
  }
}

function stepsOf({ head, lockSteps, setsServerState }: StatementReader, isPostgresql: boolean): Step[] {
  const first = head[0]!;
  const control = isPostgresql ? postgresqlSteps(head) : mysqlSteps(head);
  if (control !== undefined) return control;
  const mayCommit = !isPostgresql && (first === "set" ? setsServerState : !NEVER_COMMITS.test(first));
  if (mayCommit) return ["work-that-may-commit", ...lockSteps];
  const onlyLocks = lockSteps.length > 0 && (first === "select" || first === "do" || first === "set");
  return onlyLocks ? lockSteps : ["work", ...lockSteps];
}

/** Takes time in proportion to the text's length. Anything but a string is `work`, and left to the driver to reject. */
export function classify(text: unknown, dialect: Dialect): Statement {
  if (typeof text !== "string") return WORK;
  const isPostgresql = dialect === "postgresql";
  if (STARTS_AS_WORK.test(text) && !NEEDS_READING[isPostgresql ? "postgresql" : "mysql"].test(text)) return WORK;
  const tokens = new Tokens(text, dialect);
  const steps: Step[] = [];
  let count = 0;
  for (let hasMore = true; hasMore;) {
    const reader = new StatementReader(isPostgresql);
    hasMore = reader.read(tokens);
    if (reader.head.length === 0) continue;
    count++;
    for (const step of stepsOf(reader, isPostgresql)) if (step !== steps.at(-1)) steps.push(step);
  }
  return count === 0 ? WORK : statementOf(steps, count > 1);
}
