// Lets the tests call the JavaScript clients: each line of input is a call, and each line of output its result.

import { createInterface } from "node:readline";

import { Client, LocalClient } from "../../clients/js/src/index.js";

const [url, experiments, options] = JSON.parse(process.argv[2]);
const [warnings, decisions] = [[], new Map()];
let client;
const own = {
  async open() {
    const all = { ...options, warn: (message) => warnings.push(message) };
    client = experiments ? await LocalClient.connect(url, experiments, all) : new Client(url, all);
  },
  warnings: () => warnings,
  stopClock(seconds) {
    Date.now = () => 1000 * seconds;
  },
  uploads: () => client.uploads,
};

for await (const line of createInterface({ input: process.stdin })) {
  const [method, ...given] = JSON.parse(line);
  try {
    const args = given.map((each) => decisions.get(each?.decisionId && each.arm && each.decisionId) ?? each);
    const result = await (own[method] ? own[method](...args) : client[method](...args));
    if (result?.arm) for (const each of [...result.slots, result]) decisions.set(each.decisionId, each);
    console.log(JSON.stringify({ result }));
  } catch (error) {
    console.log(JSON.stringify({ error: [error.name, error.code, error.message] }));
  }
}
