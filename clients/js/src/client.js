// The client that asks the service for each decision.

import { createHash, randomUUID } from "node:crypto";

import { Connection, experimentPath, segment } from "./connection.js";
import { UnavailableError } from "./errors.js";
import { Notices } from "./notices.js";

/** @import {ClientOptions, Covariates, DecideOptions, Decision, FeedbackOptions} from "./index.js" */

const DECIDE_OPTIONS = ["experiment", "eligibleArms", "decisionId", "explain", "fallbackArm", "arms", "slots"];
DECIDE_OPTIONS.push("baselineArm", "deferred", "unit");
const FEEDBACK_OPTIONS = ["metrics", "arm", "override", "rewardId", "correct", "reason", "experiment"];
// After so many decisions in a row went unanswered, one in so many ms tries, and the others fall back at once.
const [FAILURES_IN_A_ROW, PROBE_MS] = [3, 1000];

/** A misspelt option would otherwise be lost without a word. @param {object} options @param {string[]} known */
function checkOptions(options, known) {
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown) throw new TypeError(`${unknown}: is not an option; use ${known.join(", ")}`);
}

/** The fields of `/decide` that a local decision logs too. @param {Covariates} covariates @param {DecideOptions} options */
export function decideBody(covariates, options) {
  checkOptions(options, DECIDE_OPTIONS);
  const { eligibleArms, decisionId, arms, slots, baselineArm, deferred, unit } = options;
  return {
    covariates,
    decision_id: decisionId,
    eligible_arms: eligibleArms,
    arms,
    slots,
    baseline_arm: baselineArm,
    deferred,
    unit,
  };
}

/** @param {Decision | string} decision @param {number | boolean | null | undefined} reward @param {FeedbackOptions} options */
export function feedbackBody(decision, reward, options) {
  checkOptions(options, FEEDBACK_OPTIONS);
  const { metrics, arm, override, rewardId, correct, reason } = options;
  const isBare = typeof decision === "string";
  if (arm === undefined && (override || (isBare && !correct))) {
    throw new TypeError("arm: say which arm was played, when overriding or when giving only an id");
  }
  return {
    decision_id: isBare ? decision : decision.decisionId,
    ...values(reward, metrics),
    arm: arm ?? (isBare || correct ? undefined : decision.arm),
    // An attempt that arrives late must not undo a newer correction.
    reward_id: rewardId ?? (correct ? randomUUID() : undefined),
    override,
    correct,
    reason,
  };
}

/** @param {number | boolean | null | undefined} reward @param {FeedbackOptions["metrics"]} metrics */
function values(reward, metrics) {
  const all = [...(reward == null ? [] : [reward]), ...Object.values(metrics ?? {})];
  if (!all.length || !all.every((value) => typeof value === "boolean" || Number.isFinite(value))) {
    throw new TypeError("reward: is required, or else metrics; each a finite number or a boolean");
  }
  return { reward: reward ?? undefined, metrics };
}

/** @param {Record<string, any>} answer the service's, or one of its slots over that @param {boolean} local @returns {Decision} */
export function decisionOf(answer, local) {
  return {
    decisionId: answer.decision_id,
    experiment: answer.experiment,
    arm: answer.arm,
    probability: answer.probability,
    mode: answer.mode,
    modelVersion: answer.model_version,
    shadowArm: answer.shadow_arm,
    payload: answer.payload,
    links: answer.links,
    explanation: answer.explanation,
    warnings: answer.warnings ?? [],
    repeat: answer.repeat ?? false,
    fallback: answer.mode === "fallback",
    slots: [],
    local,
  };
}

export class Client {
  /** By fallback, what the service must be told of it. @type {WeakMap<Decision, Record<string, any>>} */
  #described = new WeakMap();
  #notices;
  #failures = 0;
  #probeAt = 0;

  /** @param {string} url @param {ClientOptions} options */
  constructor(url = "http://127.0.0.1:8000", options = {}) {
    this.connection = new Connection(url, options);
    this.#notices = new Notices(this.connection);
  }

  /** @param {Covariates} covariates @param {DecideOptions} options @returns {Promise<Decision>} */
  async decide(covariates, options = {}) {
    const { experiment = "default", explain, fallbackArm } = options;
    const body = JSON.parse(JSON.stringify({ ...decideBody(covariates, options), experiment, explain }));
    body.decision_id ??= randomUUID();
    const listed = options.arms ?? options.eligibleArms;
    /** @type {Map<string, unknown>} */
    const offered = new Map(
      listed?.map((arm) => (typeof arm === "string" ? [arm, undefined] : [arm.name, arm.features])),
    );
    if (fallbackArm !== undefined && listed && !offered.has(fallbackArm)) {
      throw new TypeError("fallbackArm: is not among the request's arms");
    }
    if (fallbackArm !== undefined && this.#failures >= FAILURES_IN_A_ROW) {
      if (performance.now() < this.#probeAt) return this.#fallBack(body, fallbackArm, offered);
      this.#probeAt = performance.now() + 1000 * this.connection.deadline + PROBE_MS;
    }
    try {
      const answer = await this.connection.call("POST", "/decide", body);
      this.#failures = 0;
      const { experiment, model_version, repeat, slots = [] } = answer;
      const each = slots.map((/** @type {object} */ slot) =>
        decisionOf({ experiment, model_version, repeat, ...slot }, false),
      );
      return { ...decisionOf(answer, false), slots: each };
    } catch (error) {
      this.#failures = error instanceof UnavailableError ? this.#failures + 1 : 0;
      this.#probeAt = performance.now() + PROBE_MS;
      if (fallbackArm === undefined || !this.#failures) throw error;
      return this.#fallBack(body, fallbackArm, offered);
    }
  }

  /** @param {Decision | string} decision @param {number | boolean | null} [reward] @param {FeedbackOptions} options
   * @returns {Promise<string>} */
  async feedback(decision, reward, options = {}) {
    const isBare = typeof decision === "string";
    const body = {
      ...feedbackBody(decision, reward, options),
      experiment: isBare ? options.experiment : decision.experiment,
    };
    const notice = isBare || options.correct ? undefined : this.#described.get(decision);
    // Behind its notice. Without its reward, that would teach that the arm earned nothing.
    if (notice) return this.#notices.add({ ...notice, ...body, time: this.#time() });
    return (await this.connection.call("POST", "/feedback", body)).status;
  }

  /** @param {string | number} unit @param {number | boolean | null} [reward]
   * @param {import("./index.js").UnitFeedbackOptions} options */
  async unitFeedback(unit, reward, options = {}) {
    checkOptions(options, ["metrics", "experiment", "time", "rewardId", "arm"]);
    const { metrics, experiment = "default", time, rewardId, arm } = options;
    // The client's own retries must not land on a newer decision.
    const fields = { experiment, unit, time, arm, reward_id: rewardId ?? (time ? undefined : randomUUID()) };
    const receipt = await this.connection.call("POST", "/feedback", { ...fields, ...values(reward, metrics) });
    return { status: receipt.status, decisionId: receipt.decision_id };
  }

  /** @param {Decision | string} decision @returns {Promise<string>} */
  async shown(decision) {
    const notice = typeof decision === "string" ? undefined : this.#described.get(decision);
    if (notice?.fallback.time) return "duplicate";
    if (notice)
      return this.#notices.add(Object.assign(notice, { fallback: { ...notice.fallback, time: this.#time() } }));
    const id = typeof decision === "string" ? decision : decision.decisionId;
    return (await this.connection.call("POST", `/decisions/${segment(id)}/shown`)).status;
  }

  /** @param {string} decisionId */
  decision(decisionId) {
    return this.connection.call("GET", `/decisions/${segment(decisionId)}`);
  }

  /** @param {string} name */
  report(name, experiment = "default") {
    return this.connection.call("GET", `${experimentPath(experiment)}/${segment(name)}`);
  }

  flush(timeout = this.connection.deadline) {
    return this.#notices.flush(timeout);
  }

  async close() {
    await this.#notices.close();
  }

  #time() {
    return new Date(1000 * this.connection.now()).toISOString();
  }

  /** The service may have logged another arm under the id that was sent, so that id is abandoned.
   * @param {Record<string, any>} body @param {string} first @param {Map<string, unknown>} offered */
  #fallBack({ experiment, decision_id: asked, covariates, unit, slots, deferred }, first, offered) {
    const names = [...new Set([first, ...offered.keys()])].slice(0, slots ?? 1);
    const made = names.map((arm, slot) => {
      const id = `fallback-${createHash("sha256")
        .update(`fallback${slot || ""}:${asked}`)
        .digest("hex")
        .slice(0, 32)}`;
      const fields = { decision_id: id, experiment, arm, probability: null, mode: "fallback", model_version: null };
      const [decision, time] = [decisionOf(fields, false), deferred ? undefined : this.#time()];
      const fallback = { arm, covariates, features: offered.get(arm), unit, time, above: names.slice(0, slot) };
      const notice = { experiment, decision_id: id, fallback };
      this.#described.set(decision, notice);
      if (!deferred) this.#notices.add(notice);
      return decision;
    });
    if (!slots) return made[0];
    const whole = { ...made[0], slots: made };
    this.#described.set(whole, this.#described.get(made[0]) ?? {});
    return whole;
  }
}
