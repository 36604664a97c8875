import { threadFunction } from "asyncio-ts";

export const jobsUrl = new URL("../fixtures/jobs/jobs.js", import.meta.url);
export const job = (name) => threadFunction(jobsUrl, name);
export const sharedFlags = () => new Int32Array(new SharedArrayBuffer(8));

export const awkwardUrl = new URL("../fixtures/jobs/awkward.js", import.meta.url);
export const awkward = (name) => threadFunction(awkwardUrl, name);
