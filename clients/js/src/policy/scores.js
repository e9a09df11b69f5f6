// The first step: what each candidate is expected to earn, by one metric.

/** @import {Candidate} from "./candidates.js" */
/** @import {Features} from "./features.js" */
/** @import {Model, SharedTerms} from "./models.js" */
/** `random` and `whole` are the expected rewards, times the `value`. The `predictor` is NaN if nothing is known.
 * @typedef {{random: number, whole: number, predictor: number, bonus: number, value: number, margin: number,
 *   crowding: number, forced: number, starved: number}} Score */
/** Under a goal, rivals within about the `temperature` are chosen by lot.
 * @typedef {{each: Score[], family: string, sign: number, probes: number, temperature: number}} Scores */
/** @typedef {{name: string, family: string, sign: number, models: string[], terms: string | null,
 *   levels: (number | string)[][], open_arms: string[], probes: number, term_weight: number, valued_margins: boolean,
 *   best_reward: number | string, skewed: boolean, carried: (number | string)[][]}} MetricFields */

/** @param {string} family @param {number} eta */
export function mean(family, eta) {
  if (family === "linear") return eta;
  return family === "logistic" ? 1 / (1 + Math.exp(-eta)) : Math.exp(Math.min(eta, 60));
}

export class Scorer {
  #fields;
  #models;
  #terms;
  #levels;
  #open;

  /** @param {MetricFields} fields @param {Model[]} models @param {SharedTerms | null} terms */
  constructor(fields, models, terms) {
    this.name = fields.name;
    this.family = fields.family;
    this.sign = fields.sign;
    this.carried = fields.carried.map((column) => column.map(Number));
    this.#fields = fields;
    this.#models = models;
    this.#terms = terms;
    this.#levels = fields.levels.map((column) => column.map(Number));
    this.#open = new Map(fields.open_arms.map((name, k) => [name, models.length + k]));
  }

  /** @param {Features} features @param {Candidate[]} candidates @returns {Scores} */
  score(features, candidates) {
    const [fields, { family, sign }] = [this.#fields, this];
    const shared = this.#terms?.parts(features, candidates);
    const each = candidates.map(({ name, position, value }, i) => {
      const level = this.#levels[position >= 0 ? position : (this.#open.get(name) ?? this.#levels.length - 1)];
      const [forced, starved, width, fitted, moved, shrinkage, base, reach, crowding] = level;
      const own = position >= 0 ? this.#models[position].predict(features) : { random: 0, whole: 0, spread: 0 };
      const isKnown = !Number.isNaN(fitted);
      let [shift, variance] = [isKnown ? moved : 0, base + reach * own.spread];
      if (shared && isKnown) {
        shift += shared[i].ofFeatures;
        variance += fields.term_weight * (shared[i].featuresVariance + (fitted ? 0 : shared[i].restVariance));
        if (!fitted) own.random = own.whole = shared[i].ofRest;
      }
      const expected = mean(family, own.whole + shift);
      const skew = fields.skewed ? sign * (family === "poisson" ? 1 : 1 - 2 * expected) : 0;
      return {
        random: value * mean(family, own.random + shift),
        whole: value * expected,
        predictor: isKnown ? own.whole + shift + shrinkage : NaN,
        bonus: likelihoodBound(Math.sqrt(variance), skew),
        margin: fields.valued_margins && width < Infinity ? width * value : width,
        value,
        crowding,
        forced,
        starved,
      };
    });
    return { each, family, sign, probes: fields.probes && fields.probes * this.#odds(each), temperature: 0 };
  }

  /** The most that a probe could gain, over the most that it risks, up to 1. @param {Score[]} each */
  #odds(each) {
    const worths = each.map((score) => this.sign * score.whole);
    const ceiling = Math.max(...each.map((score) => this.sign * score.value * Number(this.#fields.best_reward)));
    const best = Math.max(...worths);
    const [gain, risk] = [Math.max(ceiling - best, 0), best - Math.min(...worths)];
    return gain < risk ? gain / risk : 1;
  }
}

/** @param {number} normal @param {number} skew */
function likelihoodBound(normal, skew) {
  const b = normal * skew;
  return b >= 1e-3 ? Math.log1p((b * b) / 2 + Math.log1p(b + (b * b) / 3)) / skew : normal;
}
