import { byId } from "./dom.js";

export class NeedsKey extends Error {}

export class Refused extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

export async function call(path, method = "GET", body = undefined, seconds = 15) {
  const key = sessionStorage.getItem("key");
  const response = await fetch(path, {
    method,
    headers: { ...(key && { Authorization: `Bearer ${key}` }), ...(body !== undefined && { "Content-Type": "application/json" }) },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(seconds * 1000),
  });
  const answer = response.status === 204 ? {} : await response.json();
  if (["unauthorized", "forbidden"].includes(answer.error?.code)) throw new NeedsKey("This key may not do that.");
  if (!response.ok) throw new Refused(answer.error);
  return answer;
}

// A browser takes "." and ".." for folders however they are escaped, and the call would reach another route.
export function segment(name) {
  if (name === "." || name === "..") throw new Error("A browser cannot address that name; use the API.");
  return encodeURIComponent(name);
}

export const pathOf = (name) => `experiments/${segment(name)}`;
export const chosenPath = () => pathOf(byId("experiment").value);

export function curl(method, path, body) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const key = sessionStorage.getItem("key") ? " -H 'Authorization: Bearer YOUR_KEY'" : "";
  return `curl -X ${method} ${quoted(String(new URL(path, location.href)))}${key} -H 'Content-Type: application/json' -d ${quoted(JSON.stringify(body))}`;
}

export function firstDecision({ name, open_arms, arms, sticky_seconds }, id) {
  const offer = open_arms && !arms.length && { arms: ["story-1", { name: "story-2", features: { topic: "sport" } }] };
  return curl("POST", "decide", { experiment: name, covariates: { age: 31, city: "Oslo" }, ...offer, ...(sticky_seconds && { unit: "visitor-1" }), ...(id && { decision_id: id }) });
}
