// Requests to the service: when they are tried again, and how they fail.

import { setTimeout as sleep } from "node:timers/promises";

import { RefusedError, UnavailableError } from "./errors.js";

/** @typedef {{status: number, headers: Headers, body: any}} Answer */

/** Dots are escaped too. @param {string} name */
export const segment = (name) => encodeURIComponent(name).replaceAll(".", "%2E");
/** @param {string} name */
export const experimentPath = (name) => `/experiments/${segment(name)}`;

/** @param {Answer} answer @returns {[string, string, number]} */
export function complaint({ status, body }) {
  return [body?.error?.code ?? "http_error", body?.error?.message ?? `HTTP ${status}`, status];
}

export class Connection {
  /** What the service's clock is ahead of this machine's, in seconds. */
  offset = 0;
  #url;
  #headers;
  #retries;

  /** @param {string} url @param {import("./index.js").ClientOptions} options */
  constructor(url, { apiKey, timeout = 2, deadline = 5, retries = 3, warn = console.warn }) {
    if (!/^https?:\/\//i.test(url)) throw new TypeError("url: must start with http:// or https://");
    if (!(timeout > 0 && deadline > 0 && retries >= 0)) {
      throw new RangeError("timeout and deadline must be above 0, and retries 0 or more");
    }
    this.#url = url.replace(/\/+$/, "");
    this.#retries = retries;
    this.timeout = timeout;
    this.deadline = deadline;
    this.warn = (/** @type {string} */ message) => warn(`gmcp-client: ${message}`);
    this.#headers = { "Content-Type": "application/json", ...(apiKey && { Authorization: `Bearer ${apiKey}` }) };
  }

  /** The service's time, in seconds. */
  now() {
    return Date.now() / 1000 + this.offset;
  }

  /** One attempt. It throws only if no answer came.
   * @param {string} method @param {string} path @param {{body?: string, headers?: object, seconds?: number}} request
   * @returns {Promise<Answer>} */
  async send(method, path, { body, headers, seconds = this.timeout }) {
    const [askedAt, signal] = [Date.now() / 1000, AbortSignal.timeout(Math.max(Math.ceil(1000 * seconds), 1))];
    try {
      const options = { method, body, signal, headers: { ...this.#headers, ...headers } };
      const response = await fetch(this.#url + path, { ...options, redirect: "manual" });
      const [theirs, now] = [Number(response.headers.get("x-server-time")), (Date.now() + 1) / 1000];
      // It read its clock between our request and now. Ours stands unless that refutes it.
      if (theirs > 0 && !(askedAt <= theirs - this.offset && theirs - this.offset <= now)) this.offset = theirs - now;
      return { status: response.status, headers: response.headers, body: parsed(await response.text()) };
    } catch (error) {
      const { cause, message } = /** @type {Error} */ (error);
      throw new UnavailableError("unavailable", `the service did not answer: ${cause ?? message}`);
    }
  }

  /** With retries, each of which sends the same ids. @param {string} method @param {string} path @param {object} [fields] */
  async call(method, path, fields) {
    const [body, end] = [fields && JSON.stringify(fields), performance.now() / 1000 + this.deadline];
    for (let failures = 0; ; failures++) {
      let pause = (0.5 + Math.random() / 2) * Math.min(0.05 * 2 ** failures, 2);
      try {
        const seconds = Math.min(this.timeout, end - performance.now() / 1000);
        const answer = await this.send(method, path, { body, seconds });
        if (answer.status === 204 || (answer.status < 300 && answer.body)) return answer.body;
        if (answer.status < 300)
          throw new UnavailableError("bad_answer", "the answer is not the service's; check the address");
        if (answer.status < 500 && ![408, 429].includes(answer.status)) throw new RefusedError(...complaint(answer));
        pause = Math.max(pause, Number(answer.headers.get("retry-after")) || 0);
        throw new UnavailableError(...complaint(answer));
      } catch (error) {
        const isLast = failures >= this.#retries || performance.now() / 1000 + pause >= end;
        if (isLast || !(error instanceof UnavailableError)) throw error;
      }
      await sleep(1000 * pause);
    }
  }
}

/** @param {string} text */
function parsed(text) {
  try {
    return text ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}
