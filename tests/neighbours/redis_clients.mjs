// Uses the client named first at its defaults, with the URL given second, and prints its replies.
import Redis from "ioredis";
import { createClient } from "redis";

async function nodeRedis(url) {
  const client = await createClient({ url }).connect();
  await client.cms.initByDim("hits", 2000, 5);
  await client.topK.reserve("top", 1);
  await client.tDigest.create("times");
  await client.tDigest.add("times", [1.5, 20, 300]);
  const replies = {
    running: await Promise.all(
      [1, 2, 3].map((incrementBy) => client.cms.incrBy("hits", { item: "a", incrementBy })),
    ),
    transaction: await client.multi().pfAdd("users", ["a", "b"]).pfCount("users").exec(),
    added: await client.bf.mAdd("seen", ["a", "a"]),
    displaced: await client.topK.add("top", ["a", "b", "b"]).then((all) => all.filter(Boolean)),
    top: await client.topK.listWithCount("top"),
    table: await client.cms.info("hits"),
    largest: await client.tDigest.max("times"),
    error: await client.cms.query("missing", "a").catch((error) => error.message),
    keys: [],
  };
  for await (const page of client.scanIterator({ COUNT: 2 })) replies.keys.push(...page);
  await client.close();
  return replies;
}

async function ioredis(url) {
  const client = new Redis(url);
  await client.call("CMS.INITBYDIM", "hits", 2000, 5);
  const pipeline = client.pipeline();
  for (const weight of [1, 2, 3]) pipeline.call("CMS.INCRBY", "hits", "a", weight);
  const withoutErrors = (pairs) => pairs.map(([error, reply]) => error?.message ?? reply);
  const replies = {
    running: withoutErrors(await pipeline.exec()),
    transaction: withoutErrors(await client.multi().pfadd("users", "a", "b").pfcount("users").exec()),
    added: (await client.call("BF.MADD", "seen", "a", "a")).map(Boolean),
    error: await client.call("CMS.QUERY", "missing", "a").catch((error) => error.message),
    keys: [],
  };
  for await (const page of client.scanStream({ count: 2 })) replies.keys.push(...page);
  await client.quit();
  return replies;
}

// It holds a cursor as a number.
async function nodeRedis4(url) {
  const client = await (await import("redis-4")).createClient({ url }).connect();
  const keys = [];
  for await (const key of client.scanIterator()) keys.push(key);
  await client.quit();
  return keys;
}

// It reports a refused SELECT as an event, and goes on.
async function ioredisInDatabase1(url) {
  const client = new Redis(url, { db: 1 }).on("error", () => {});
  const reply = await client.pfadd("users", "a").catch((error) => error.message);
  await client.quit();
  return reply;
}

const programs = {
  "node-redis": nodeRedis,
  "node-redis-4": nodeRedis4,
  ioredis,
  "ioredis-db-1": ioredisInDatabase1,
};
const [name, url] = process.argv.slice(2);
console.log(JSON.stringify(await programs[name](url)));
