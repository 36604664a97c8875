/** What the rules have in common. */
import type { Rule } from "eslint";
import { libraryLoads } from "../analysis/modules.ts";
import type { Edit } from "../edits/text.ts";

interface Definition {
  description: string;
  messages: Record<string, string>;
  fixable?: "code";
  schema?: Rule.RuleMetaData["schema"];
  create(context: Rule.RuleContext): Rule.RuleListener;
}

/** A rule that looks only at files which load the library. */
export function defineRule(definition: Definition): Rule.RuleModule {
  const { description, messages, fixable, schema = [] } = definition;
  return {
    meta: {
      type: "problem",
      docs: { description, recommended: true },
      schema,
      hasSuggestions: true,
      messages,
      fixable,
    },
    create: (context) => (libraryLoads(context.sourceCode).length > 0 ? definition.create(context) : {}),
  };
}

/** A list of one suggestion, or of none if there are no edits for it. */
export function suggestion(
  messageId: string,
  edits: Edit[] | undefined,
  data?: Record<string, string>,
): Rule.SuggestionReportDescriptor[] {
  return edits === undefined ? [] : [{ messageId, data, fix: () => edits }];
}
