import { testRule } from "./support.js";

const fixes = (before, wait, after) => [
  `${before}() => ${wait}${after}`,
  "returned",
  { fixed: `${before}async () => await ${wait}${after}` },
];

testRule("require-async-route", {
  header: `import { createTask, timeout } from "asyncio-ts";
    import express from "express";
    import Fastify from "fastify";
    import { Hono } from "hono";`,
  valid: [
    "new Hono().get('/', async () => timeout(1, work));",
    "new Hono().get('/', (c) => c.text('hello'));",
    "new Hono().get('/', () => timeout(1, work).then(answer));",
    "Fastify().get('/', () => timeout(1, work));",
    "cache.get('/', () => timeout(1, work));",
    "express().listen(80, () => createTask(work));",
    "express().use(express.json());",
  ],
  invalid: [
    fixes("new Hono().get('/', ", "timeout(1, work)", ");"),
    fixes("const app = new Hono().basePath('/api'); app.on('GET', '/', auth, ", "timeout(1, work)", ");"),
    fixes("const router = express.Router(); router.route('/').post(", "createTask(work)", ");"),
    fixes("express().use(", "timeout(1, work)", ");"),
    ["const route = () => timeout(1, work); new Hono().get('/', route);", "returned"],
  ],
  typed: {
    invalid: [fixes("function addRoutes(app: Hono<Env>) { app.get('/', ", "timeout(1, work)", "); }")],
  },
});
