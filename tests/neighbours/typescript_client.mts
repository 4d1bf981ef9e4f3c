// A user's program, against the types that openapi-typescript makes of the server's schema.

import createClient from "openapi-fetch";
import type { components, paths } from "./schema.js";

declare const process: { argv: string[] };

const client = createClient<paths>({
  baseUrl: process.argv[2],
  headers: { Authorization: `Bearer ${process.argv[3]}` },
});
const named = (name: string) => ({ path: { name } });

function dataOf<T>({ data, error }: { data?: T; error?: unknown }): T {
  if (data === undefined) throw new Error(JSON.stringify(error));
  return data;
}

for (const name of ["hits", "all"]) {
  dataOf(await client.PUT("/v1/sketches/{name}", { params: named(name), body: { kind: "count_min" } }));
}
dataOf(await client.POST("/v1/sketches/{name}/insert", {
  params: named("hits"),
  body: { items: ["a", "b", "a"] },
}));
dataOf(await client.POST("/v1/sketches/{name}/merge", {
  params: named("all"),
  body: { sources: [{ name: "hits" }] },
}));
const counts = dataOf(await client.GET("/v1/sketches/{name}/query", {
  params: { ...named("all"), query: { item: ["a", "b"] } },
}));

dataOf(await client.PUT("/v1/sketches/{name}", {
  params: named("times"),
  body: { kind: "ddsketch", window: { bucket_seconds: 3600, buckets: 5 } },
}));
const timed = dataOf(await client.POST("/v1/sketches/{name}/insert", {
  params: { ...named("times"), header: { "Idempotency-Key": "once" } },
  body: { values: [1.5, 2.5] },
}));
const missing = await client.GET("/v1/sketches/{name}/total", { params: named("missing") });

// @ts-expect-error: the types still refuse what the server would
const noKind: components["schemas"]["CountMinSpec"] = { width: 5 };

console.log(JSON.stringify({
  counts: counts.results.map((row) => row.estimate),
  applied: timed.applied,
  code: missing.error?.code,
}));
