// An arm's own fits, and the effects that all arms share.

import { MISSING_SUFFIX } from "./features.js";

/** @import {Features} from "./features.js" */
/** @import {Candidate} from "./candidates.js" */
/** Each has a feature, 1 for above or −1 for below, a threshold, and where it holds fully.
 * @typedef {[string, number, number, number][]} Conditions */

/** @param {Conditions} conditions @param {Features} features */
export function holds(conditions, features) {
  let value = 1;
  for (const [name, sign, threshold, fullyAt] of conditions) {
    const beyond = (features.get(name) ?? 0) - threshold;
    if (sign * beyond <= 0 || features.get(name + MISSING_SUFFIX)) return 0;
    if (fullyAt !== threshold) value *= Math.min(beyond / (fullyAt - threshold), 1);
  }
  return value;
}

/** @param {Features} features @param {[string, Conditions][]} rules @returns {Features} */
function withRules(features, rules) {
  if (!rules.length) return features;
  const all = new Map(features);
  for (const [key, conditions] of rules) all.set(key, holds(conditions, features));
  return all;
}

export class Model {
  /** @type {Map<string, {random: number, whole: number, place: number, isCentred: boolean}>} */
  #entries = new Map();
  #intercepts;
  #rules;
  #centres;
  #matrix;

  /** @param {{intercepts: number[], random: Record<string, number>, whole: Record<string, number>,
   *   rules: Record<string, Conditions>, uncertain: string[], centres: Record<string, number>, matrix: string}} part */
  constructor(part) {
    for (const name of [...Object.keys(part.random), ...Object.keys(part.whole), ...part.uncertain]) {
      this.#entries.set(name, { random: 0, whole: 0, place: 0, isCentred: Object.hasOwn(part.centres, name) });
    }
    const entry = (/** @type {string} */ name) => this.#entries.get(name) ?? { place: 0 };
    for (const [name, random] of Object.entries(part.random)) Object.assign(entry(name), { random });
    for (const [name, whole] of Object.entries(part.whole)) Object.assign(entry(name), { whole });
    part.uncertain.forEach((name, k) => (entry(name).place = k + 1));
    this.#centres = Object.entries(part.centres).map(([name, centre]) => ({ name, centre, place: entry(name).place }));
    this.#intercepts = part.intercepts;
    this.#rules = Object.entries(part.rules);
    const bytes = Buffer.from(part.matrix, "base64");
    this.#matrix = Float64Array.from({ length: bytes.length / 8 }, (_, k) => bytes.readDoubleLE(8 * k));
  }

  /** β-random's and β-whole's linear predictors, and zᵀAz. @param {Features} given */
  predict(given) {
    const [features, places, values] = [withRules(given, this.#rules), [0], [1]];
    let [random, whole] = this.#intercepts;
    for (const [name, value] of features) {
      const entry = this.#entries.get(name);
      if (!entry) continue;
      random += entry.random * value;
      whole += entry.whole * value;
      if (entry.place && !entry.isCentred) {
        places.push(entry.place);
        values.push(value);
      }
    }
    for (const { name, centre, place } of this.#centres) {
      places.push(place);
      values.push((features.get(name) ?? 0) - centre);
    }
    let spread = 0;
    for (let a = 0; a < places.length; a++) {
      for (let b = 0; b <= a; b++) {
        const row = Math.max(places[a], places[b]);
        spread += this.#matrix[(row * (row + 1)) / 2 + Math.min(places[a], places[b])] * values[a] * values[b];
      }
    }
    return { random, whole, spread: Math.max(spread, 0) };
  }
}

/** @param {{places: Record<string, number>, centres: number[], rules: Record<string, Conditions>}} side */
const sideOf = ({ places, centres, rules }) => ({
  places: new Map(Object.entries(places)),
  centres,
  rules: Object.entries(rules),
});

export class SharedTerms {
  #users;
  #shown;
  #terms;
  #arms;
  #others;

  /** @param {{users: Parameters<typeof sideOf>[0], shown: Parameters<typeof sideOf>[0], terms: number[][],
   *   arms: Record<string, number>, others: Record<string, number>}} part */
  constructor(part) {
    this.#users = sideOf(part.users);
    this.#shown = sideOf(part.shown);
    this.#terms = part.terms;
    this.#arms = new Map(Object.entries(part.arms));
    this.#others = new Map(Object.entries(part.others));
  }

  /** The terms on each candidate's features, and those that an arm without a fit needs.
   * @param {Features} features @param {Candidate[]} candidates */
  parts(features, candidates) {
    const [x, centres] = [this.#users.centres.map((centre) => -centre), this.#shown.centres];
    for (const [name, value] of withRules(features, this.#users.rules)) x[this.#users.places.get(name) ?? 0] += value;
    x[0] = 1;
    const [slopes, variances] = [centres.map(() => 0), centres.map(() => 0)];
    for (const [user, shown, coefficient, variance] of this.#terms) {
      slopes[shown] += coefficient * x[user];
      variances[shown] += variance * x[user] ** 2;
    }
    const atZero = centres.reduce((sum, centre, k) => sum - slopes[k] * centre, 0);
    const varianceAtZero = centres.reduce((sum, centre, k) => sum + variances[k] * centre ** 2, 0);
    return candidates.map((candidate) => {
      let [ofFeatures, variance] = [atZero, varianceAtZero];
      for (const [k, value] of this.#factors(candidate.features)) {
        ofFeatures += slopes[k] * value;
        variance += variances[k] * value * (value - 2 * centres[k]);
      }
      const arm = this.#arms.get(candidate.name);
      const [ofRest, restVariance] = arm ? [slopes[0] + slopes[arm], variances[arm]] : [slopes[0], 0];
      return { ofFeatures, featuresVariance: Math.max(variance, 0), ofRest, restVariance };
    });
  }

  /** @param {Features} features @returns {Map<number, number>} */
  #factors(features) {
    const factors = new Map();
    for (const [name, value] of withRules(features, this.#shown.rules)) {
      const k = this.#shown.places.get(name) ?? (name.includes("=") && this.#others.get(name.split("=", 1)[0]));
      if (k) factors.set(k, value);
    }
    return factors;
  }
}
