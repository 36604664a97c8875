/** Puts each entry on its page, and finds what a reader would miss. */
import type { Entry, Item } from "./declarations.ts";

export interface PagePlan {
  file: string;
  title: string;
  /** Names, in order, with spaces between them. */
  names: string;
  /** For a class whose members need another order than the source's: all of them, under headings. "" is no heading. */
  groups?: Record<string, Record<string, string>>;
  /** Also takes the types that signatures mention, that are not exported, and that no page names. */
  takesOtherTypes?: boolean;
}

export interface Section {
  entry: Entry;
  groups: { heading?: string; members: Item[] }[];
}

export interface Page {
  file: string;
  title: string;
  sections: Section[];
}

const words = (text: string): string[] => text.match(/\S+/g) ?? [];

function undescribed(entries: Entry[]): string[] {
  const seen = new Set<object>();
  const gaps = (label: string, { description, needsDescription, options }: Item): string[] => [
    ...(needsDescription && !description ? [label] : []),
    ...options
      .filter(({ description, identity }) => !description && !seen.has(identity) && seen.add(identity))
      .map(({ name }) => `the option ${name} of ${label}`),
  ];
  return entries
    .flatMap((entry) => [
      ...gaps(entry.name, entry),
      ...entry.members.flatMap((member) => gaps(`${entry.name}.${member.name}`, member)),
    ])
    .map((label) => `${label} has no description: give it a doc comment`);
}

export function layOut(entries: Entry[], plans: PagePlan[]): { pages: Page[]; problems: string[] } {
  const problems: string[] = [];
  const report = (problem: string): number => problems.push(`${problem}: see scripts/api-reference/contents.ts`);

  /** Moves the named items out of `left`. */
  function take<T extends Item>(left: T[], names: string, prefix = ""): T[] {
    return words(names).flatMap((name) => {
      const index = left.findIndex((item) => item.name === name);
      if (index < 0) report(`${prefix}${name} does not exist, or is listed twice`);
      return index < 0 ? [] : left.splice(index, 1);
    });
  }

  function section(entry: Entry, headings: Record<string, string> | undefined): Section {
    if (!headings) return { entry, groups: [{ members: entry.members }] };
    const left = [...entry.members];
    const groups = Object.entries(headings).map(([heading, names]) => ({
      heading,
      members: take(left, names, `${entry.name}.`),
    }));
    for (const { name } of left) report(`${entry.name}.${name} is under no heading`);
    return { entry, groups };
  }

  // Links go by name.
  for (const [index, { name }] of entries.entries())
    if (entries.findIndex((each) => each.name === name) < index)
      problems.push(`two types are called ${name}: rename one`);

  const left = [...entries];
  const named = plans.map((plan) => take(left, plan.names));
  for (const { name } of left.filter((entry) => entry.exported)) report(`${name} is on no page`);
  const otherTypes = left.filter((entry) => !entry.exported).sort((a, b) => a.name.localeCompare(b.name, "en"));
  const pages = plans.map(({ file, title, groups, takesOtherTypes }, index) => ({
    file,
    title,
    sections: [...named[index]!, ...(takesOtherTypes ? otherTypes : [])].map((entry) =>
      section(entry, groups?.[entry.name]),
    ),
  }));
  return { pages, problems: [...problems, ...undescribed(entries)] };
}
