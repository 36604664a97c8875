import type { BuiltIn } from "../base/instrumentation.ts";
import { exec } from "./exec.ts";
import { globalFetch } from "./fetch.ts";
import { httpClient } from "./http.ts";
import { timers } from "./timers.ts";
import { unhandledStreamErrors } from "./unhandled-errors.ts";

export const BUILT_INS: readonly BuiltIn[] = [unhandledStreamErrors, globalFetch, httpClient, timers, exec];
