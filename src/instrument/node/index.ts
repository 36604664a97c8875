import type { BuiltIn } from "../base/instrumentation.ts";

export const BUILT_INS: readonly BuiltIn[] = [];
