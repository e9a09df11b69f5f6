// @ts-nocheck
// Calls to the service. What is read belongs to the experiment on the screen, and goes with it.
import { Problem, refusal, unanswered } from "./problems.js";
import { keyInUse, keyRefused } from "./session.js";

const NEVER = new Promise(() => {});
let visit = new AbortController();

// Answers that are still on their way never arrive, so no caller has to ask whose they are.
export function dropAnswers() {
  visit.abort();
  visit = new AbortController();
}

async function exchange(method, path, { body, tag, seconds = 15, signal, isPage }) {
  const [key, deadline] = [keyInUse(), AbortSignal.timeout(seconds * 1000)];
  let response, answer;
  try {
    response = await fetch(path, {
      method,
      headers: { ...(key && { Authorization: `Bearer ${key}` }), ...(body !== undefined && { "Content-Type": "application/json" }), ...(tag && { "If-Match": tag }) },
      body: JSON.stringify(body),
      cache: "no-store",
      signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
    });
    answer = response.status === 204 ? {} : isPage && response.ok ? await response.blob() : await response.json();
  } catch {
    // Either nothing came, or a proxy's own page did.
  }
  if (signal?.aborted) return NEVER;
  if (answer?.error?.code === "unauthorized") {
    if (key === keyInUse()) keyRefused();
    return NEVER;
  }
  if (typeof answer?.error?.message === "string") throw refusal(answer.error, response.status);
  if (!answer || !response.ok) throw unanswered(deadline.aborted, response?.status);
  return { answer, tag: response.headers.get("ETag") };
}

/** @type {(path: string, options?: {body?: unknown, seconds?: number, isPage?: boolean}) => Promise<any>} */
export const read = async (path, options = {}) => (await exchange(options.body ? "POST" : "GET", path, { ...options, signal: visit.signal })).answer;

/**
 * A change that carries the `tag` is refused if the experiment has changed since.
 * @type {(name: string) => Promise<import("./reports.js").Experiment>}
 */
export async function readExperiment(name) {
  const { answer, tag } = await exchange("GET", pathOf(name), { signal: visit.signal });
  return { ...answer, tag };
}

/** @type {(method: string, path: string, options?: {body?: unknown, tag?: string, seconds?: number}) => Promise<any>} */
export async function write(method, path, options = {}) {
  try {
    return (await exchange(method, path, options)).answer;
  } catch (error) {
    if (error.code === "unanswered") error.message += " The change may have been made all the same: look at the list of changes.";
    throw error;
  }
}

// A browser takes "." and ".." for folders however they are escaped, and the call would reach another route.
export function segment(name) {
  if (name === "." || name === "..") throw new Problem("A browser cannot address that name; use the API.");
  return encodeURIComponent(name.toWellFormed());
}

export const pathOf = (name) => `experiments/${segment(name)}`;

export function curl(method, path, body) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const key = keyInUse() ? " -H 'Authorization: Bearer YOUR_KEY'" : "";
  return `curl -X ${method} ${quoted(String(new URL(path, location.href)))}${key} -H 'Content-Type: application/json' -d ${quoted(JSON.stringify(body))}`;
}

export function firstDecision({ name, open_arms, arms, sticky_seconds }, id) {
  const offer = open_arms && !arms.length && { arms: ["story-1", { name: "story-2", features: { topic: "sport" } }] };
  return curl("POST", "decide", { experiment: name, covariates: { age: 31, city: "Oslo" }, ...offer, ...(sticky_seconds && { unit: "visitor-1" }), ...(id && { decision_id: id }) });
}
