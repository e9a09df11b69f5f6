// One experiment's decisions and feedback, from when they are made until the service has them.

import { complaint, experimentPath } from "../connection.js";
import { sizeOf } from "./spool.js";

/** @import {Chunk, Spool} from "./spool.js" */

// Of one upload. A proxy often takes a megabyte at most.
const [MOST_ITEMS, MOST_BYTES, SEAL_MS] = [1_000, 900_000, 200];
// The refusals that would stand however often it was sent. Any other may pass, as when a key is renewed.
const FINAL = ["unknown_experiment", "other_experiment", "too_late", "invalid_request", "invalid_json"];

export class Outbox {
  /** The time of the oldest item that is being sent, or failed to be. */
  unsentSince = Infinity;
  newestTime = 0;
  /** @type {{basis: string, decisions: string[], feedback: string[], size: number, time: number} | undefined} */
  #fresh;
  /** @type {Chunk[]} */
  #chunks = [];
  #bytes = 0;
  #isSending = false;
  #hasWarned = false;
  #path;
  #connection;
  #spool;
  #mostBytes;
  #counts;

  /** `mostBytes` may wait in memory: all of them without a spool, and else what that cannot take.
   * @param {string} experiment @param {import("../connection.js").Connection} connection
   * @param {Spool | undefined} spool @param {number} mostBytes @param {import("../counts.js").Counts} counts */
  constructor(experiment, connection, spool, mostBytes, counts) {
    this.#path = `${experimentPath(experiment)}/decisions`;
    this.#connection = connection;
    this.#spool = spool;
    this.#mostBytes = mostBytes;
    this.#counts = counts;
  }

  /** @param {string} basis @param {"decisions" | "feedback"} kind @param {string} text @param {number} time */
  add(basis, kind, text, time) {
    const old = this.#fresh;
    if (old) {
      const isFull = old.decisions.length + old.feedback.length >= MOST_ITEMS || old.size + text.length > MOST_BYTES;
      // A caller that never yields would hold the timer up.
      if (isFull || old.basis !== basis || time > old.time + SEAL_MS) this.seal();
    }
    this.#fresh ??= { basis, decisions: [], feedback: [], size: 0, time };
    this.#fresh[kind].push(text);
    this.#fresh.size += text.length;
  }

  /** Put the fresh items in the spool, or in the queue. */
  seal() {
    if (!this.#fresh) return;
    const { basis, decisions, feedback, time } = this.#fresh;
    this.#fresh = undefined;
    // Two may be made in one millisecond, and the clock may be set back.
    this.newestTime = Math.max(Math.floor(time), this.newestTime + 1);
    const chunk = {
      basis,
      decisions: decisions.join(),
      feedback: feedback.join(),
      items: decisions.length + feedback.length,
      time: this.newestTime,
    };
    try {
      if (this.#spool) return this.#spool.put(chunk);
    } catch (error) {
      if (!this.#hasWarned)
        this.#connection.warn(`the spool cannot be written (${error}); what it does not take waits in memory`);
      this.#hasWarned = true;
    }
    this.#chunks.push(chunk);
    this.#bytes += sizeOf(chunk);
    // The oldest go, so that no decision which is kept lacks its later rewards.
    while (this.#bytes > this.#mostBytes) this.#counts.lose("dropped", this.#shift()?.items ?? 0, "the queue is full");
  }

  async tidy() {
    this.seal();
    this.#counts.lose("dropped", (await this.#spool?.trim()) ?? 0, "the spool is full");
  }

  /** Whether anything that was sealed by then has yet to reach the service. @param {number} time */
  async hasOlder(time) {
    const spooled = (await this.#spool?.oldestTime()) ?? Infinity;
    return Math.min(spooled, this.unsentSince, this.#chunks[0]?.time ?? Infinity) <= time;
  }

  /** One upload, unless another is under way. True if more is ready. @param {number} seconds */
  async send(seconds) {
    if (this.#isSending) return false;
    this.#isSending = true;
    const [taken, isFull] = await this.#take();
    const isSent = !taken.length || (await this.#post(taken, seconds).catch(() => false));
    for (const chunk of taken.reverse()) await this.#finish(chunk, isSent);
    if (isSent) this.unsentSince = Infinity;
    this.#isSending = false;
    return isSent && isFull;
  }

  /** @param {string} why */
  abandon(why) {
    this.seal();
    this.#counts.lose(
      "dropped",
      this.#chunks.splice(0).reduce((sum, chunk) => sum + chunk.items, 0),
      why,
    );
    this.#bytes = 0;
  }

  #shift() {
    const chunk = this.#chunks.shift();
    this.#bytes -= chunk ? sizeOf(chunk) : 0;
    return chunk;
  }

  /** Oldest first, whether in the spool or in memory. */
  async *#waiting() {
    for (;;) {
      if (this.#spool) yield* this.#spool.claims(this.#chunks[0]?.time ?? Infinity);
      const chunk = this.#shift();
      if (!chunk) return;
      this.unsentSince = Math.min(this.unsentSince, chunk.time);
      yield chunk;
    }
  }

  /** @returns {Promise<[Chunk[], boolean]>} */
  async #take() {
    let [items, size] = [0, 0];
    const taken = [];
    for await (const chunk of this.#waiting()) {
      [items, size] = [items + chunk.items, size + sizeOf(chunk)];
      if (taken.length && (chunk.basis !== taken[0].basis || items > MOST_ITEMS || size > MOST_BYTES)) {
        await this.#finish(chunk, false);
        return [taken, true];
      }
      if (taken.push(chunk) === 1) this.unsentSince = chunk.time;
    }
    return [taken, false];
  }

  /** @param {Chunk} chunk @param {boolean} isSent */
  async #finish(chunk, isSent) {
    if (chunk.path) return this.#spool?.finish(chunk.path, isSent);
    if (!isSent) {
      this.#chunks.unshift(chunk);
      this.#bytes += sizeOf(chunk);
    }
  }

  /** False if they must be sent again. @param {Chunk[]} chunks @param {number} seconds @returns {Promise<boolean>} */
  async #post(chunks, seconds) {
    const joined = (/** @type {"decisions" | "feedback"} */ kind) =>
      chunks
        .map((chunk) => chunk[kind])
        .filter(Boolean)
        .join();
    const body = `{"basis":${JSON.stringify(chunks[0].basis)},"decisions":[${joined("decisions")}],"feedback":[${joined("feedback")}]}`;
    const answer = await this.#connection.send("POST", this.#path, { body, seconds });
    if (answer.status === 200) {
      for (const { message } of answer.body.refused) this.#counts.lose("refused", 1, message);
      this.#counts.sent += answer.body.recorded + answer.body.duplicate;
      return true;
    }
    const [code, message, status] = complaint(answer);
    if (status !== 413 && !FINAL.includes(code)) return false;
    const parts =
      chunks.length > 1 ? chunks : status === 413 && chunks[0].items > 1 ? halves(chunks[0], JSON.parse(body)) : [];
    if (!parts.length) this.#counts.lose("refused", chunks[0].items, message);
    for (const part of parts) if (!(await this.#post([part], seconds))) return false;
    return true;
  }
}

/** @param {Chunk} chunk @param {{decisions: object[], feedback: object[]}} body @returns {Chunk[]} */
function halves(chunk, { decisions, feedback }) {
  const half = chunk.items >> 1;
  const first = [decisions.splice(0, half)];
  first.push(feedback.splice(0, half - first[0].length));
  return [first, [decisions, feedback]].map((lists) => {
    const [decisions, feedback] = lists.map((list) => JSON.stringify(list).slice(1, -1));
    return { ...chunk, decisions, feedback, items: lists[0].length + lists[1].length };
  });
}
