// A snapshot, read; and the choice of an arm from it.
// Each file here mirrors the module of the same name in `gmcp_bandit.policy`, which has the reasons and the sources.
// Whatever that would refuse, or this cannot read for certain, is left to the service.

import { blake2b } from "./blake2b.js";
import { Roster, checkedName } from "./candidates.js";
import { distribution, sum } from "./distribution.js";
import { draws } from "./draw.js";
import { NotLocalError, Types, checkedText, encode, unusual } from "./features.js";
import { steered } from "./goal.js";
import { Model, SharedTerms } from "./models.js";
import { Pacer } from "./pacing.js";
import { Scorer } from "./scores.js";

/** @import {Baseline, Draw} from "./draw.js" */
/** @typedef {{format: number, experiment: string, model_version: number, basis: string, id_prefix: string,
 *   remote: string | null, remote_for_units: string | null, until: number | string, unit_key: string,
 *   vector_length: number | null, covariate_types: string, words: string | null, arms: string, open_arms: boolean,
 *   is_auto: boolean, min_exploration: number, holdout_share: number, holdout_arm: string | null,
 *   is_comparable: boolean, reward_bounds: (number | string)[], metrics: import("./scores.js").MetricFields[],
 *   is_concluded: boolean, shipped: string | null,
 *   goal: import("./goal.js").Goal | null, parts: Record<string, unknown>}} Snapshot */
/** @typedef {{arm: string, probability: number, mode: string, shadow_arm?: string, contrast?: unknown[],
 *   foreseen?: unknown[]}} Choice */

export const FORMAT = 1;
const [MOST_SLOTS, LONGEST_UNIT] = [100, 900];

export class Policy {
  /** @type {Map<string, any>} */
  #read = new Map();
  #types;
  #scorers;
  #bounds;
  /** @type {Pacer} */
  #pacer;

  /** The parts that the snapshot lacks are the `previous` one's. @param {Snapshot} snapshot @param {Policy} [previous] */
  constructor(snapshot, previous) {
    /** @type {Snapshot} */
    this.snapshot = { ...snapshot, parts: {} };
    const known = previous ? previous.#read : new Map();
    /** @template Part @param {string} digest @param {(body: any) => Part} read @returns {Part} */
    const part = (digest, read) => {
      const body = (this.snapshot.parts[digest] = snapshot.parts[digest] ?? previous?.snapshot.parts[digest]);
      if (!this.#read.has(digest)) this.#read.set(digest, known.get(digest) ?? read(body));
      return this.#read.get(digest);
    };
    this.roster = part(snapshot.arms, (body) => new Roster(body));
    this.#types = new Types(
      part(snapshot.covariate_types, Object),
      snapshot.words ? part(snapshot.words, Object) : null,
    );
    this.#scorers = snapshot.metrics.map((metric) => {
      const models = metric.models.map((digest) => part(digest, (body) => new Model(body)));
      return new Scorer(metric, models, metric.terms ? part(metric.terms, (body) => new SharedTerms(body)) : null);
    });
    this.until = Number(snapshot.until);
    this.#bounds = snapshot.reward_bounds.map(Number);
    this.#pacer = new Pacer(this.roster.shares, previous && previous.#pacer);
  }

  /** For a body of `/decide`, each slot's choice as it is uploaded.
   * @param {Record<string, any>} request @param {() => number} uniform @returns {Choice[]} */
  decide(request, uniform) {
    const [snapshot, slots, hasUnit] = [this.snapshot, request.slots ?? 1, request.unit != null];
    const reason = snapshot.remote ?? (hasUnit && snapshot.remote_for_units);
    if (reason) throw new NotLocalError(reason);
    if (!Number.isInteger(slots) || slots < 1 || slots > (snapshot.is_auto ? MOST_SLOTS : 1)) throw unusual();
    if (Array.isArray(request.covariates) && request.covariates.length !== (snapshot.vector_length ?? 0)) {
      throw new NotLocalError("only the service can set the length of its vectors, or refuse another");
    }
    const features = encode(this.#types.apply(request.covariates));
    const candidates = this.roster.candidates(
      request.eligible_arms,
      request.arms,
      snapshot.open_arms,
      snapshot.is_auto,
    );
    const names = candidates.map((candidate) => candidate.name);
    const [baseline, unit] = [this.#baseline(names, request.baseline_arm), hasUnit && unitText(request.unit)];
    const held = baseline.share > 0 && (unit ? this.#position(unit) : uniform()) < baseline.share;
    const reward = this.#scorers[0].score(features, candidates);
    const byGoal = snapshot.goal && steered(snapshot.goal, this.#scorers, reward, features, candidates);
    const scores = byGoal?.scores ?? reward;
    const prices = this.#pacer.arms.size ? this.#pacer.quote(scores, names, slots) : undefined;
    const distributionOf = (/** @type {number[]} */ left) => {
      if (left.length === names.length && names.includes(snapshot.shipped ?? "")) {
        return {
          forced: names.map(() => 0),
          greedy: names.map((name) => +(name === snapshot.shipped)),
          screened: false,
        };
      }
      const own = left.length < names.length ? { ...scores, each: left.map((i) => scores.each[i]) } : scores;
      return distribution(own, prices && left.map((i) => prices[i]), snapshot.min_exploration);
    };
    const made = draws(distributionOf, reward.each, baseline, { slots, held, bounds: this.#bounds, uniform });
    if (!made.every((draw) => draw.probability > 0 && Number.isFinite(sum(draw.weights ?? [])))) throw unusual();
    if (prices && !held) {
      const chanceOf = (/** @type {string} */ name) =>
        sum(made.map(({ left, chances }) => chances[left.indexOf(names.indexOf(name))] ?? 0));
      this.#pacer.book(
        chanceOf,
        made.map((draw) => names[draw.candidate]),
      );
    }
    return made.map((draw) => ({
      arm: names[draw.candidate],
      probability: draw.probability,
      mode: draw.mode,
      shadow_arm: draw.shadow === undefined ? undefined : names[draw.shadow],
      contrast: contrast(draw, made, baseline, hasUnit),
      foreseen: byGoal?.foreseen(draw.candidate),
    }));
  }

  /** Uniform in [0, 1). The holdout has the units below its share. @param {string} unit */
  #position(unit) {
    const digest = blake2b(Buffer.from(unit), 16, Buffer.from(this.snapshot.unit_key)).toString("hex");
    return blake2b(Buffer.from(digest + this.snapshot.experiment), 6).readUIntBE(0, 6) / 2 ** 48;
  }

  /** @param {string[]} names @param {unknown} given @returns {Baseline} */
  #baseline(names, given) {
    const [{ holdout_share: share, holdout_arm: arm }, { paused, lapsed }] = [this.snapshot, this.roster];
    const listed = given == null ? [] : (Array.isArray(given) ? given : [given]).map(checkedName);
    const wanted = listed.filter((name) => !paused.has(name));
    if (listed.length > MOST_SLOTS || (share && !wanted.every((name) => names.includes(name)))) throw unusual();
    const { is_comparable: isComparable, is_concluded: isConcluded } = this.snapshot;
    if (!share) return { share, picks: [], against: "uniform", comparedSlots: +(isComparable && !isConcluded) };
    const picks = (wanted.length ? wanted : [arm ?? ""]).map((name) => names.indexOf(name)).filter((i) => i >= 0);
    const isLost = isConcluded || (lapsed.has(arm ?? "") && !picks.length);
    return { share, picks, against: "holdout", comparedSlots: isLost ? 0 : share < 1 ? MOST_SLOTS : +!picks.length };
  }
}

/** @param {unknown} unit */
const unitText = (unit) => checkedText(Number.isSafeInteger(unit) ? String(unit) : unit || null, LONGEST_UNIT);

/** @param {Draw} draw @param {Draw[]} made @param {Baseline} baseline @param {boolean} hasUnit */
function contrast({ weights, prediction, mode }, made, { share, against, comparedSlots }, hasUnit) {
  const [first, held, isSplit] = [made[0].prediction, +(mode === "holdout"), share > 0 && share < 1];
  if (!weights || !prediction || !first) return undefined;
  if (hasUnit) {
    // A unit speaks for its own side alone, and both sides are measured from one prediction.
    if (isSplit) weights = [(1 - held) / (1 - share), held / share, 1 / (share * (1 - share))];
    const mix = isSplit ? share : 0.5;
    const level = mix * first[0] + (1 - mix) * first[1];
    prediction = [level, level, Number.isNaN(first[2]) ? NaN : level];
  }
  return [against, Math.min(made.length, comparedSlots), weights[0], weights[1], ...prediction, weights[2]];
}
