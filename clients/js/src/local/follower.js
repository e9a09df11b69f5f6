// Keeps one experiment's policy up to date.

import { complaint, experimentPath } from "../connection.js";
import { RefusedError } from "../errors.js";
import { NotLocalError } from "../policy/features.js";
import { FORMAT, Policy } from "../policy/policy.js";

// New models are saved this often; and any other change at once.
const SAVING_MS = 10_000;

export class Follower {
  /** @type {Policy | undefined} */
  #policy;
  // Why there is none; and when the service last said that it stands, by this machine's clock.
  #lack = "no snapshot of it has come yet";
  #confirmedAt = 0;
  #etag = "";
  #saved = { at: 0, urgent: "" };
  #polling = Promise.resolve();
  #path;
  #connection;
  #spool;
  #maxStaleness;

  /** @param {string} experiment @param {import("../connection.js").Connection} connection
   * @param {import("./spool.js").Spool | undefined} spool @param {number} maxStaleness */
  constructor(experiment, connection, spool, maxStaleness) {
    this.#path = `${experimentPath(experiment)}/snapshot?delta`;
    this.#connection = connection;
    this.#spool = spool;
    this.#maxStaleness = maxStaleness;
  }

  /** @param {number} now in seconds, by this machine's clock */
  policy(now) {
    if (!this.#policy) throw new NotLocalError(this.#lack);
    if (now - this.#confirmedAt > this.#maxStaleness)
      throw new NotLocalError("its snapshot is older than maxStaleness");
    if (now + this.#connection.offset >= this.#policy.until) {
      throw new NotLocalError("one of its arms' dates has passed, and the next snapshot has not come yet");
    }
    return this.#policy;
  }

  get basis() {
    return this.#policy?.snapshot.basis;
  }

  /** From the spool, if that has a snapshot that can be read. */
  async restore() {
    try {
      const saved = await this.#spool?.loadSnapshot();
      await this.#adopt(saved.snapshot, saved.etag, saved.confirmed_at);
      this.#connection.offset = Number(saved.clock_offset) || 0;
    } catch {
      this.#etag = "";
    }
  }

  /** An outage leaves the policy as it is. A refusal ends it, and is thrown.
   * @param {string} sighting @param {boolean} isUrgent */
  poll(sighting, isUrgent) {
    const polled = this.#polling.then(() => this.#poll(sighting, isUrgent));
    this.#polling = polled.catch(() => undefined);
    return polled;
  }

  /** @param {string} sighting @param {boolean} isUrgent */
  async #poll(sighting, isUrgent) {
    // Left to itself, `fetch` would say no-cache.
    const caching = isUrgent ? "no-cache" : "max-age=1";
    const [askedAt, headers] = [
      Date.now() / 1000,
      { "If-None-Match": this.#etag, "X-Gmcp-Client": sighting, "Cache-Control": caching },
    ];
    const answer = await this.#connection.send("GET", this.#path, { headers }).catch(() => undefined);
    // A proxy's own 404 is an outage.
    if (answer?.body?.error && [401, 403, 404].includes(answer.status)) {
      await this.#end(`its snapshot was refused (${complaint(answer)[1]})`);
      throw new RefusedError(...complaint(answer));
    }
    if (answer?.status !== 200 && answer?.status !== 304) return;
    try {
      if (answer.status === 200) await this.#adopt(answer.body, answer.headers.get("etag") ?? "", askedAt);
    } catch {
      // The next one comes whole.
      this.#etag = "";
      return;
    }
    this.#confirmedAt = askedAt;
    this.#save();
  }

  /** @param {import("../policy/policy.js").Snapshot} snapshot @param {string} etag @param {number} confirmedAt */
  async #adopt(snapshot, etag, confirmedAt) {
    if (!Number.isInteger(snapshot.format)) throw new TypeError("this is no snapshot");
    if (snapshot.format === FORMAT) this.#policy = new Policy(snapshot, this.#policy);
    else await this.#end(`its snapshot has the format ${snapshot.format}; upgrade this client`);
    this.#etag = etag;
    this.#confirmedAt = Number(confirmedAt) || 0;
  }

  /** @param {string} why */
  async #end(why) {
    this.#policy = undefined;
    this.#lack = why;
    this.#etag = "";
    await this.#spool?.dropSnapshot();
  }

  #save() {
    if (!this.#spool || !this.#policy) return;
    const { snapshot } = this.#policy;
    const urgent = [
      snapshot.basis,
      snapshot.arms,
      snapshot.holdout_arm,
      snapshot.remote,
      snapshot.remote_for_units,
    ].join();
    if (urgent === this.#saved.urgent && performance.now() < this.#saved.at + SAVING_MS) return;
    try {
      this.#spool.saveSnapshot({
        etag: this.#etag,
        confirmed_at: this.#confirmedAt,
        clock_offset: this.#connection.offset,
        snapshot,
      });
      this.#saved = { at: performance.now(), urgent };
    } catch {
      // The outbox says that the spool cannot be written.
    }
  }
}
