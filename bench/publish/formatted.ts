import { format, resolveConfig } from "prettier";

/** As Prettier would leave this text in that file. */
export async function formatted(text: string, filepath: string): Promise<string> {
  return format(text, { ...(await resolveConfig(filepath)), filepath });
}
