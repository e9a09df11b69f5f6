// Node's side of `benchmarks.local`: reads a job, and prints each decision's wait in seconds.

import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { LocalClient } from "../clients/js/src/index.js";

const { url, spool, users, clicks, burst } = JSON.parse(readFileSync(0, "utf8"));
const [client, waits] = [await LocalClient.connect(url, ["default"], { spool }), []];
for (const [t, user] of users.entries()) {
  if (t % burst === 0) await sleep(burst);
  const started = performance.now();
  const decision = await client.decide(user);
  waits.push((performance.now() - started) / 1000);
  if (!decision.local) throw new Error("it went to the service");
  client.feedback(decision, clicks[t][decision.arm]);
}
await client.close();
console.log(JSON.stringify(waits));
