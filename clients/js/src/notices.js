// Tells the service of fallbacks, and of their rewards, once it is back. It would else hear only of their successes.

import { setTimeout as sleep } from "node:timers/promises";

import { complaint } from "./connection.js";
import { Counts } from "./counts.js";

const [CAPACITY, BATCH, BATCH_BYTES, REST_MS, PATIENCE_SECONDS] = [20_000, 500, 900_000, 500, 30];

export class Notices {
  /** @type {string[]} */
  #waiting = [];
  #isSending = false;
  #connection;
  #counts;

  /** @param {import("./connection.js").Connection} connection */
  constructor(connection) {
    this.#connection = connection;
    this.#counts = new Counts("notices of fallbacks", connection.warn);
  }

  /** @param {object} body of `/feedback` */
  add(body) {
    if (this.#waiting.length >= CAPACITY) {
      this.#counts.lose("dropped", 1, "the queue is full");
      return "dropped";
    }
    this.#waiting.push(JSON.stringify(body));
    if (!this.#isSending) void this.#send();
    return "queued";
  }

  /** True if none is left. @param {number} seconds */
  async flush(seconds) {
    const end = performance.now() + 1000 * seconds;
    while (this.#waiting.length && performance.now() < end) await sleep(10);
    return !this.#waiting.length;
  }

  async close() {
    await this.flush(this.#connection.deadline);
    this.#counts.lose("dropped", this.#waiting.splice(0).length, "the client was closed");
  }

  async #send() {
    this.#isSending = true;
    while (this.#waiting.length) {
      let size = 0;
      const batch = this.#waiting.slice(0, BATCH).filter((body, k) => (size += body.length) <= BATCH_BYTES || !k);
      const again = await this.#post(batch);
      this.#waiting.splice(0, batch.length, ...(this.#waiting.length ? again : []));
      if (again.length) await sleep(REST_MS, undefined, { ref: false });
    }
    this.#isSending = false;
  }

  /** Returns those that must be sent again. @param {string[]} batch */
  async #post(batch) {
    const request = { body: `{"requests":[${batch}]}`, seconds: PATIENCE_SECONDS };
    const answer = await this.#connection.send("POST", "/feedback/batch", request).catch(() => undefined);
    if (answer?.body?.error && answer.status < 500 && ![408, 429].includes(answer.status)) {
      this.#counts.lose("refused", batch.length, complaint(answer)[1]);
      return [];
    }
    return batch.filter((_, k) => {
      const result = answer?.body?.results?.[k] ?? { status: 503 };
      if (result.error && result.status !== 503) this.#counts.lose("refused", 1, result.error.message);
      return result.status === 503;
    });
  }
}
