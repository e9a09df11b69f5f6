// The client that decides without a request.

import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

import { Client, decideBody, decisionOf, feedbackBody } from "../client.js";
import { Counts } from "../counts.js";
import { RefusedError } from "../errors.js";
import { blake2b } from "../policy/blake2b.js";
import { checkedName } from "../policy/candidates.js";
import { NotLocalError, unusual } from "../policy/features.js";
import { Follower } from "./follower.js";
import { Outbox } from "./outbox.js";
import { Spool } from "./spool.js";

/** @import {Covariates, DecideOptions, Decision, FeedbackOptions, LocalOptions} from "../index.js" */

const [POLL_MS, SEAL_MS, UPLOAD_MS, PATIENCE_SECONDS, LARGEST_REQUEST] = [1000, 200, 500, 30, 500_000];

export class LocalClient extends Client {
  /** @type {Map<string, {follower: Follower, outbox: Outbox}>} */
  #followed = new Map();
  #id = randomBytes(16).toString("hex");
  #said = new Set();
  #isClosed = false;
  #lastTime = 0;
  #entropy = "";
  #random;

  /** @param {string} url @param {string[]} experiments @param {LocalOptions} options */
  static async connect(url, experiments, options = {}) {
    const client = new LocalClient(url, experiments, options);
    await Promise.all([...client.#followed.values()].map(({ follower }) => follower.restore()));
    await client.refresh();
    for (const [name, { outbox }] of client.#followed) {
      // The next decision says why it goes to the service.
      client.#repeat(() => client.#poll(name).catch(() => undefined), POLL_MS);
      client.#repeat(() => outbox.tidy(), SEAL_MS);
      client.#repeat(() => outbox.send(PATIENCE_SECONDS), UPLOAD_MS);
    }
    process.once("beforeExit", client.#beforeExit).once("exit", client.#atExit);
    return client;
  }

  /** @param {string} url @param {string[]} experiments @param {LocalOptions} options */
  constructor(url, experiments, options) {
    super(url, options);
    const {
      spool: root,
      spoolBytes = 256 << 20,
      memoryBytes = 32 << 20,
      maxStaleness = 3600,
      random = Math.random,
    } = options;
    if (!Array.isArray(experiments) || !experiments.every((name) => name && typeof name === "string")) {
      throw new TypeError('experiments: must be a list of names, like ["ads"]');
    }
    if (!(spoolBytes > 0 && memoryBytes > 0 && maxStaleness >= 2)) {
      throw new RangeError("spoolBytes and memoryBytes must be above 0, and maxStaleness 2 or more");
    }
    this.#random = random;
    this.uploads = new Counts("local decisions and rewards", this.connection.warn);
    for (const name of experiments) {
      const spool = root ? new Spool(root, name, spoolBytes) : undefined;
      const follower = new Follower(name, this.connection, spool, maxStaleness);
      this.#followed.set(name, {
        follower,
        outbox: new Outbox(name, this.connection, spool, memoryBytes, this.uploads),
      });
    }
  }

  /** @param {Covariates} covariates @param {DecideOptions} options @returns {Promise<Decision>} */
  async decide(covariates, options = {}) {
    const experiment = options.experiment ?? "default";
    try {
      if (options.explain) throw new NotLocalError("only the service explains");
      return this.#decide(experiment, JSON.stringify(decideBody(covariates, options)));
    } catch (error) {
      if (!(error instanceof NotLocalError)) throw error;
      const message = `a decision of ${JSON.stringify(experiment)} goes to the service, as ${error.message}`;
      if (!this.#said.has(message) && this.#said.size < 1000) this.connection.warn(message);
      if (this.#said.size < 1000) this.#said.add(message);
      return super.decide(covariates, options);
    }
  }

  /** @param {Decision | string} decision @param {number | boolean | null} [reward] @param {FeedbackOptions} options */
  feedback(decision, reward, options = {}) {
    if (this.#queued(decision, feedbackBody(decision, reward, options))) return Promise.resolve("queued");
    const sent = super.feedback(decision, reward, options).catch(async (error) => {
      // An id of the caller's own does not say that its decision is still here.
      if (error?.code !== "unknown_decision" || !(await this.#upload(this.connection.deadline))) throw error;
      return super.feedback(decision, reward, options);
    });
    // Callers need not await it, and a failure that nobody awaits would end their process.
    sent.catch((error) => this.uploads.lose(error instanceof RefusedError ? "refused" : "dropped", 1, error.message));
    const settled = sent
      .then(
        () => {},
        () => {},
      )
      .then(() => void this.#inFlight.delete(settled));
    this.#inFlight.add(settled);
    return sent;
  }

  /** @param {Decision | string} decision */
  async shown(decision) {
    const isQueued = typeof decision !== "string" && this.#queued(decision, { decision_id: decision.decisionId });
    return isQueued ? "queued" : super.shown(decision);
  }

  async refresh() {
    await Promise.all([...this.#followed.keys()].map((name) => this.#poll(name, { isUrgent: true })));
  }

  async flush(timeout = this.connection.deadline) {
    const end = performance.now() + 1000 * timeout;
    await Promise.all(this.#inFlight);
    return (await this.#upload(timeout)) && super.flush(Math.max(end - performance.now(), 0) / 1000);
  }

  async close() {
    if (this.#isClosed) return;
    this.#isClosed = true;
    process.off("beforeExit", this.#beforeExit).off("exit", this.#atExit);
    const isSent = await this.flush();
    for (const [name, { outbox }] of this.#followed) {
      outbox.abandon("the service did not take them before the client was closed");
      if (isSent) await this.#poll(name, { isClosing: true }).catch(() => undefined);
    }
    await super.close();
  }

  /** @type {Set<Promise<void>>} */
  #inFlight = new Set();
  #beforeExit = () => void this.close();
  #atExit = () => this.#followed.forEach(({ outbox }) => outbox.abandon("the program ended; await close() first"));

  /** True once the service has all that was queued so far. @param {number} seconds */
  async #upload(seconds) {
    const [began, end] = [Date.now(), performance.now() + 1000 * seconds];
    for (const { outbox } of this.#followed.values()) {
      outbox.seal();
      const until = Math.max(began, outbox.newestTime);
      while (await outbox.hasOlder(until)) {
        const left = end - performance.now();
        if (left <= 0) return false;
        if (!(await outbox.send(left / 1000)) && (await outbox.hasOlder(until))) await sleep(Math.min(left, SEAL_MS));
      }
    }
    return true;
  }

  /** @param {string} experiment @param {string} asked the request as JSON, which is what the service would see */
  #decide(experiment, asked) {
    const [followed, now] = [this.#followed.get(experiment), Date.now()];
    if (!followed) throw new NotLocalError("it is not among this client's experiments");
    if (this.#isClosed) throw new NotLocalError("the client is closed");
    if (asked.length > LARGEST_REQUEST) throw new NotLocalError("the request is over 500 kB");
    const [policy, request] = [followed.follower.policy(now / 1000), JSON.parse(asked)];
    const { basis, id_prefix: prefix, model_version, unit_key: key } = policy.snapshot;
    const own = request.decision_id;
    if (own != null) checkedName(own && typeof own === "string" && `${own}.99`);
    if (request.deferred !== undefined && typeof request.deferred !== "boolean") throw unusual();
    const choices = policy.decide(request, own ? uniformsOf(own, key) : this.#random);
    const id = own ?? this.#newId(prefix, now);
    const added = JSON.stringify({ decision_id: own ? undefined : id, time: this.#time(now), model_version, choices });
    followed.outbox.add(basis, "decisions", `${asked.slice(0, -1)},${added.slice(1)}`, now);
    const made = choices.map(({ arm, probability, mode, shadow_arm }, slot) => {
      const [decision_id, shared] = [slot ? `${id}.${slot}` : id, policy.roster.payloads.get(arm)];
      const payload = shared == null ? undefined : structuredClone(shared);
      return decisionOf({ decision_id, experiment, arm, probability, mode, shadow_arm, model_version, payload }, true);
    });
    return request.slots ? { ...made[0], slots: made } : made[0];
  }

  /** @param {Decision | string} decision @param {object} body */
  #queued(decision, body) {
    const followed =
      typeof decision !== "string" && decision.local && !this.#isClosed && this.#followed.get(decision.experiment);
    const [basis, now] = [followed && followed.follower.basis, Date.now()];
    if (followed && basis)
      followed.outbox.add(basis, "feedback", JSON.stringify({ ...body, time: this.#time(now) }), now);
    return Boolean(basis);
  }

  /** By the service's clock. The service tells a unit's requests apart by their times. @param {number} now */
  #time(now) {
    const time = now / 1000 + this.connection.offset;
    return (this.#lastTime = time <= this.#lastTime && time > this.#lastTime - 0.01 ? this.#lastTime + 1e-6 : time);
  }

  /** @param {string} prefix @param {number} now */
  #newId(prefix, now) {
    const entropy = this.#entropy || randomBytes(10_000).toString("hex");
    this.#entropy = entropy.slice(20);
    return prefix + now.toString(16) + entropy.slice(0, 20);
  }

  /** @param {string} name */
  async #poll(name, { isUrgent = false, isClosing = false } = {}) {
    const followed = this.#followed.get(name);
    const behind = Math.floor(Math.max(Date.now() - (followed?.outbox.unsentSince ?? Infinity), 0) / 1000);
    await followed?.follower.poll(`${this.#id} ${isClosing ? "closing" : behind} ${this.uploads.dropped}`, isUrgent);
  }

  /** At once again, if the step says so. It keeps no program from ending.
   * @param {() => Promise<unknown>} step @param {number} ms */
  async #repeat(step, ms) {
    for (let pause = ms; await sleep(pause, undefined, { ref: false }), !this.#isClosed;) {
      const started = performance.now();
      const hasMore = await step().catch((error) =>
        this.connection.warn(`its background work failed, and goes on: ${error}`),
      );
      pause = hasMore ? 0 : Math.max(ms - (performance.now() - started), ms / 10);
    }
  }
}

/** The same for a retry, in any process. @param {string} id @param {string} key */
function uniformsOf(id, key) {
  let serial = 0;
  return () => blake2b(Buffer.from(`${serial++}:${id}`), 6, Buffer.from(key)).readUIntBE(0, 6) / 2 ** 48;
}
