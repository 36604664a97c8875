export { BullMQExecutor } from "./caller/bullmq-executor.ts";
export { serveJobs } from "./worker/serve-jobs.ts";
