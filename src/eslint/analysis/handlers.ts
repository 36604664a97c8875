/** Follows a cancellation through the code that has caught it. What is in doubt counts as handled. */
import type { Scope, SourceCode } from "eslint";
import { definitionOf, functionBehind, variableOf } from "./bindings.ts";
import { calleePath, GLOBAL, pathOf } from "./paths.ts";
import {
  descendantsOf,
  type FunctionNode,
  isFunction,
  isInLoop,
  lastNameOf,
  methodCall,
  type Node,
  parentOf,
  stringOf,
  unwrap,
} from "./syntax.ts";

/** How a piece of code can end: it throws the error or passes it on, it leaves without, or the next piece runs. */
type Ending = "handled" | "swallowed" | "next";

/** Code that says one of these has thought of cancellation. */
const AWARE =
  /^(isCancellation|CancelledError|AbortError|ABORT_ERR|uncancel|cancelling|cancelled|aborted|throwIfAborted)$/;
const NEVER_RETURNS = /^<(process>\.(exit|abort)|assert(\/strict)?>\.fail|globalThis>\.Promise\.reject)$/;
const SHOWS = /^<(globalThis>\.(String|JSON\.stringify|console\.\w+)|util>\.(inspect|format))$/;
const LOGGER = /(^|[.#_])(log|logger|debug)(\??\.\w+)?$|Logger\??\.\w+$/;

/** Whether a function does no more with an error than to print it. */
function onlyShows(source: SourceCode, callee: Node): boolean {
  return SHOWS.test(pathOf(source, callee) ?? "") || LOGGER.test(source.getText(callee));
}

class Handler {
  readonly #source: SourceCode;
  readonly #errors: readonly Scope.Variable[];
  readonly #callers: readonly Node[];

  constructor(source: SourceCode, parameter: Node | null | undefined, callers: readonly Node[]) {
    this.#source = source;
    this.#errors = parameter ? descendantsOf(source, parameter).flatMap((node) => variableOf(source, node) ?? []) : [];
    this.#callers = callers;
  }

  swallows(body: Node): boolean {
    const isAware = (node: Node): boolean =>
      [lastNameOf(node), stringOf(node), node.type === "Identifier" ? pathOf(this.#source, node) : ""].some((name) =>
        AWARE.test(name ?? ""),
      );
    if (descendantsOf(this.#source, body).some(isAware)) return false;
    return (body.type === "BlockStatement" ? this.#statement(body) : this.#returned(body)) !== "handled";
  }

  #isError(node: Node): boolean {
    const variable = variableOf(this.#source, definitionOf(this.#source, node));
    return variable !== undefined && this.#errors.includes(variable);
  }

  #dependsOnError(root: Node, seen = new Set<Node>()): boolean {
    return descendantsOf(this.#source, root).some((node) => {
      if (node.type !== "Identifier" || seen.has(node)) return false;
      seen.add(node);
      const writes = variableOf(this.#source, node)?.references.flatMap(({ writeExpr }) => writeExpr ?? []) ?? [];
      return this.#isError(node) || writes.some((value) => this.#dependsOnError(value, seen));
    });
  }

  /** Whether a value is the error, or has it inside. */
  #carriesError(value: Node): boolean {
    const node = definitionOf(this.#source, value);
    const carries = (part: Node | null): boolean => part !== null && this.#carriesError(part);
    if (node !== unwrap(value)) return this.#isError(node) || this.#dependsOnError(node);
    if (node.type === "ObjectExpression") return node.properties.some((each) => "value" in each && carries(each.value));
    if (node.type === "ArrayExpression") return node.elements.some(carries);
    if (node.type === "NewExpression") return node.arguments.some(carries);
    if (node.type === "ConditionalExpression") return carries(node.consequent) || carries(node.alternate);
    return this.#isError(node);
  }

  #passesOn(node: Node): boolean {
    // In a loop, an error that is only put aside does not stop the next round.
    if (node.type === "AssignmentExpression") return this.#carriesError(node.right) && !isInLoop(node);
    if (node.type !== "CallExpression") return false;
    if (NEVER_RETURNS.test(calleePath(this.#source, node))) return true;
    const index = node.arguments.findIndex((each) => this.#carriesError(each));
    const local = functionBehind(this.#source, node.callee);
    if (local !== undefined) return !functionSwallows(this.#source, local, index, this.#callers);
    if (index < 0 || onlyShows(this.#source, node.callee)) return false;
    return methodCall(node)?.method !== "push" || !isInLoop(node);
  }

  #effect(node: Node): Ending {
    return descendantsOf(this.#source, node, isFunction).some((each) => this.#passesOn(each)) ? "handled" : "next";
  }

  #returned(value: Node): Ending {
    return this.#carriesError(value) || this.#effect(value) === "handled" ? "handled" : "swallowed";
  }

  /** What a condition gives for a `CancelledError`, where that is plain. */
  #truthOf(condition: Node): boolean | undefined {
    const node = unwrap(condition);
    if (node.type === "UnaryExpression" && node.operator === "!") {
      const truth = this.#truthOf(node.argument);
      return truth === undefined ? undefined : !truth;
    }
    if (node.type === "LogicalExpression" && node.operator !== "??") {
      const [decisive, truths] = [node.operator === "||", [this.#truthOf(node.left), this.#truthOf(node.right)]];
      if (truths.includes(decisive)) return decisive;
      return truths.includes(undefined) ? undefined : !decisive;
    }
    if (node.type !== "BinaryExpression") return undefined;
    const left = unwrap(node.left);
    if (node.operator === "instanceof" && this.#isError(left))
      return pathOf(this.#source, node.right) === `${GLOBAL}.Error`;
    const isCode = left.type === "MemberExpression" && this.#isError(left.object) && lastNameOf(left) !== "message";
    if (!isCode || !/^[=!]==?$/.test(node.operator) || stringOf(node.right) === undefined) return undefined;
    return node.operator.startsWith("!");
  }

  /** A test of the error is trusted to choose well. Other tests can go either way. */
  #choice(test: Node, endings: Ending[]): Ending {
    if (this.#effect(test) === "handled") return "handled";
    const order: Ending[] = ["swallowed", "next", "handled"];
    return (this.#dependsOnError(test) ? order.reverse() : order).find((ending) => endings.includes(ending))!;
  }

  #sequence(statements: Node[]): Ending {
    return statements.map((each) => this.#statement(each)).find((ending) => ending !== "next") ?? "next";
  }

  #statement(node: Node | null | undefined): Ending {
    if (node == null) return "next";
    switch (node.type) {
      case "ThrowStatement":
        return "handled";
      case "ReturnStatement":
        return node.argument ? this.#returned(node.argument) : "swallowed";
      case "BreakStatement":
        return parentOf(node).type === "SwitchCase" ? "next" : "swallowed";
      case "ContinueStatement":
        return "swallowed";
      case "BlockStatement":
        return this.#sequence(node.body);
      case "IfStatement": {
        const truth = this.#truthOf(node.test);
        if (truth !== undefined) return this.#statement(truth ? node.consequent : node.alternate);
        return this.#choice(node.test, [this.#statement(node.consequent), this.#statement(node.alternate)]);
      }
      case "SwitchStatement": {
        const endings = node.cases
          .filter((each) => each.consequent.length > 0)
          .map((each) => this.#sequence(each.consequent));
        const hasDefault = node.cases.some(({ test, consequent }) => !test && consequent.length > 0);
        return this.#choice(node.discriminant, hasDefault ? endings : [...endings, "next"]);
      }
      default: {
        const throws = descendantsOf(this.#source, node, isFunction).some(({ type }) => type === "ThrowStatement");
        return throws ? "handled" : this.#effect(node);
      }
    }
  }
}

function functionSwallows(source: SourceCode, local: FunctionNode, index: number, callers: readonly Node[]): boolean {
  if (callers.includes(local)) return true;
  const parameter = index < 0 ? undefined : (local.params[index] ?? local.params.at(-1));
  return new Handler(source, parameter, [...callers, local]).swallows(local.body);
}

export function clauseSwallows(source: SourceCode, parameter: Node | null, body: Node): boolean {
  return new Handler(source, parameter, []).swallows(body);
}

/** For the argument of `.catch()`. */
export function callbackSwallows(source: SourceCode, callback: Node): boolean {
  const local = functionBehind(source, callback);
  return local === undefined ? onlyShows(source, callback) : functionSwallows(source, local, 0, []);
}
