export { BullMQExecutor, type BullMQExecutorOptions } from "./caller/bullmq-executor.ts";
export { serveJobs, type ServeJobsOptions } from "./worker/serve-jobs.ts";
