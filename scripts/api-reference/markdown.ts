/** Turns the pages into Markdown, and adds their index. */
import { posix } from "node:path";
import { format } from "prettier";
import type { Entry, Item, Option } from "./declarations.ts";
import type { Page, Section } from "./layout.ts";

/** A description follows a longer signature on a line of its own. */
const SHORT_SIGNATURE = 48;
/** A call that shares this many options with an earlier one, and at least half of its own, links to that for them. */
const SHARED_OPTIONS = 3;

interface Place {
  file: string;
  anchor: string;
}

/** The options that are described in full under one call. */
interface OptionList extends Place {
  label: string;
  identities: Set<object>;
}

const code = (text: string): string => `\`${text}\``;
const anchorOf = (heading: string): string =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, "")
    .replaceAll(" ", "-");
/** The kind keeps the anchors of `timeout()` and `Timeout` apart. */
const headingOf = ({ kind, name }: Entry): string => (kind === "function" ? `${name}()` : `${kind} ${name}`);

function link(text: string, { file, anchor }: Place, from: string): string {
  return `[${text}](${file === from ? "" : posix.relative(posix.dirname(from), file)}${anchor && "#"}${anchor})`;
}

class Writer {
  readonly #places = new Map<string, Place>();
  readonly #optionLists: OptionList[] = [];
  #here: Place = { file: "", anchor: "" };

  constructor(pages: Page[]) {
    for (const { file, sections } of pages)
      for (const { entry } of sections) this.#places.set(entry.name, { file, anchor: anchorOf(headingOf(entry)) });
  }

  async page({ file, sections }: Page): Promise<string> {
    this.#here = { file, anchor: "" };
    const parts = [`On this page: ${this.#links(sections.map(({ entry }) => entry.name))}.`];
    for (const section of sections) parts.push(...(await this.#section(section)));
    const elsewhere = sections
      .flatMap(({ entry }) => [entry, ...entry.members])
      .flatMap((item) => [item, ...item.options])
      .flatMap(({ mentions }) => mentions)
      .filter((name) => (this.#places.get(name)?.file ?? file) !== file);
    if (elsewhere.length > 0)
      parts.push("---", `Types on other pages: ${this.#links([...new Set(elsewhere)].sort())}.`);
    return parts.filter(Boolean).join("\n\n");
  }

  index(indexFile: string, pages: Page[]): string {
    this.#here = { file: indexFile, anchor: "" };
    const rows = pages.map(({ file, title, sections }) => {
      const names = sections.filter(({ entry }) => entry.exported).map(({ entry }) => entry.name);
      return `| ${link(title, { file, anchor: "" }, indexFile)} | ${this.#links(names)} |`;
    });
    return ["| Page | Exports |", "| --- | --- |", ...rows].join("\n");
  }

  async #section({ entry, groups }: Section): Promise<string[]> {
    const parts = [this.#heading("##", headingOf(entry))];
    if (entry.signatures.length > 0) {
      const source = await format(entry.signatures.join(";\n"), { parser: "typescript", printWidth: 100 });
      parts.push(`\`\`\`typescript\n${source}\`\`\``);
    }
    const bases = entry.bases.map((base) =>
      base.entry
        ? this.#link(base.entry, base.text)
        : `${base.inModule ? "Node's" : "the built-in"} ${code(base.text)}`,
    );
    const lineage = bases.length > 0 ? ` Extends ${bases.join(", ")}.` : "";
    parts.push(this.#prose(entry.description, entry.name, "\n\n") + lineage);
    const options = this.#options(entry, entry.name, entry.name);
    if (options.length > 0) parts.push(entry.kind === "function" ? "Options:" : "", options.join("\n"));
    for (const { heading, members } of groups) {
      if (heading) parts.push(this.#heading("###", heading));
      parts.push(members.flatMap((member) => this.#member(member, entry.name)).join("\n"));
    }
    return parts;
  }

  #heading(level: string, text: string): string {
    this.#here = { file: this.#here.file, anchor: anchorOf(text) };
    return `${level} ${text}`;
  }

  #member(member: Item, owner: string): string[] {
    const label = member.name === "constructor" ? `new ${owner}` : `${owner}.${member.name}`;
    const options = this.#options(member, label, owner).map((bullet) => bullet.replace(/^/gm, "  "));
    return [this.#bullet(member.signatures, member.description, owner), ...options];
  }

  #bullet(signatures: string[], description: string, owner: string): string {
    const head = signatures.map(code).join("<br>\n  ");
    const separator = head.length <= SHORT_SIGNATURE ? ": " : "<br>\n  ";
    return `- ${head}${description && separator}${this.#prose(description, owner, " ")}`;
  }

  #options({ options, nodeOptions }: Item, label: string, owner: string): string[] {
    const [closest] = this.#optionLists
      .map((list) => ({ list, same: options.filter(({ identity }) => list.identities.has(identity)) }))
      .filter(({ same }) => same.length >= Math.max(SHARED_OPTIONS, options.length / 2))
      .sort((a, b) => b.same.length - a.same.length);
    const own = options.filter((option) => !closest?.same.includes(option));
    this.#optionLists.push({ ...this.#here, label, identities: new Set(own.map(({ identity }) => identity)) });
    const asFor = ({ list, same }: { list: OptionList; same: Option[] }): string =>
      `- ${same.map(({ name }) => code(name)).join(", ")}: as for ${link(code(list.label), list, this.#here.file)}.`;
    return [
      ...own.map(({ signature, description }) => this.#bullet([signature], description, owner)),
      ...(closest ? [asFor(closest)] : []),
      ...[...nodeOptions].map(([type, names]) => `- ${names.map(code).join(", ")}: as in Node's ${code(type)}.`),
    ];
  }

  /** Links the names of other classes and types. A function's name could as well be a method's or an option's. */
  #prose(comment: string, owner: string, betweenParagraphs: string): string {
    return comment
      .split(/\n\s*\n/)
      .map((paragraph) => paragraph.replace(/\s+/g, " "))
      .join(betweenParagraphs)
      .replace("If cancelled:", "**If cancelled:**")
      .replace(/`([^`]+)`/g, (span, name: string) => (/^[A-Z]/.test(name) && name !== owner ? this.#link(name) : span));
  }

  #link(name: string, text = name): string {
    const place = this.#places.get(name);
    return place ? link(code(text), place, this.#here.file) : code(text);
  }

  #links(names: string[]): string {
    return names.map((name) => this.#link(name)).join(", ");
  }
}

/** The generated part of each file, by its path. */
export async function render(indexFile: string, pages: Page[]): Promise<Map<string, string>> {
  const writer = new Writer(pages);
  const files = new Map([[indexFile, writer.index(indexFile, pages)]]);
  for (const page of pages) files.set(page.file, await writer.page(page));
  return files;
}
