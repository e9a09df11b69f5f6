// The cases come from the service's own code. `tests/local/test_policy.py` makes them, and runs this.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { NotLocalError } from "../src/policy/features.js";
import { Policy } from "../src/policy/policy.js";

/** @param {any} ours @param {any} theirs @returns {boolean} */
function areClose(ours, theirs) {
  if (typeof theirs === "number")
    return typeof ours === "number" && Math.abs(ours - theirs) <= 1e-9 * Math.max(1, Math.abs(theirs));
  if (!(theirs instanceof Object && ours instanceof Object)) return ours === theirs;
  return [...Object.keys(ours), ...Object.keys(theirs)].every((key) => areClose(ours[key], theirs[key]));
}

test("it chooses as the service does", { skip: !process.env.GMCP_CASES }, () => {
  for (const { name, snapshot, requests } of JSON.parse(readFileSync(process.env.GMCP_CASES ?? "", "utf8"))) {
    const policy = new Policy(snapshot);
    for (const { body, uniforms, choices, may_ask } of requests) {
      try {
        const made = JSON.parse(JSON.stringify(policy.decide(body, () => uniforms.shift())));
        assert.ok(areClose(made, choices), JSON.stringify({ name, body, made, choices }));
      } catch (error) {
        if (!(error instanceof NotLocalError)) throw error;
        assert.ok(may_ask || !choices, JSON.stringify({ name, body }));
      }
    }
  }
});
