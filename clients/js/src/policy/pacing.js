// Meets the bounds on arms' shares by a price for each. Each process paces its own traffic.

import { max, sum, upperBound } from "./distribution.js";

/** `centre` is the running mean of its advantage over the arms without a price, and `spread` that of its distance.
 * @typedef {typeof FRESH} Arm */

const [MOST_DEBT, MEMORY, LUCK_MEMORY, TEMPERATURE] = [40, 64, 500, 0.1];
const FRESH = {
  least: 0,
  most: 1,
  debtToLeast: 0,
  debtToMost: 0,
  luck: 0,
  count: 0,
  centre: 0,
  spread: 0,
  seen: 0,
  price: 0,
};

/** @param {number} value @param {number} least @param {number} most */
const within = (value, least, most) => Math.min(Math.max(value, least), most);
/** @param {Arm} arm */
const debtLimit = (arm) => Math.min(MOST_DEBT, 5 + Math.sqrt(arm.count));

export class Pacer {
  /** @type {Map<string, Arm>} */
  arms = new Map();
  /** @type {Map<string, Arm>} */
  #learned = new Map();

  /** An arm goes on as it was, if its bounds are the same.
   * @param {Map<string, [number, number]>} shares @param {Pacer | undefined} previous */
  constructor(shares, previous) {
    for (const [name, [least, most]] of shares) {
      const old = previous?.arms.get(name);
      this.arms.set(name, old?.least === least && old.most === most ? old : { ...FRESH, least, most });
    }
  }

  /** What it learns from the request counts only if `book` follows.
   * @param {import("./scores.js").Scores} scores @param {string[]} names @param {number} slots */
  quote({ each, family, sign }, names, slots) {
    const bounds = each.map((score) => upperBound(score, 0, family, sign));
    const best = max(bounds);
    const worths = bounds.map((bound) => (Number.isFinite(bound) ? bound - best : 0));
    const unpriced = [...names.keys()]
      .filter((i) => !this.arms.get(names[i])?.price)
      .sort((a, b) => worths[b] - worths[a]);
    this.#learned = new Map();
    names.forEach((name, i) => {
      const known = this.arms.get(name);
      if (!known) return;
      // The last candidate without a price that would get a slot, were this one not there.
      const rival = unpriced
        .filter((other) => other !== i)
        .slice(0, slots)
        .pop();
      const advantage = worths[i] - (rival === undefined ? sum(worths) / worths.length : worths[rival]);
      const arm = { ...known, seen: known.seen + 1 };
      const rate = 1 / Math.min(arm.seen, MEMORY);
      arm.centre += rate * (advantage - arm.centre);
      arm.spread += rate * (Math.abs(advantage - arm.centre) - 0.01 * Math.min(...worths) - arm.spread);
      this.#learned.set(name, arm);
    });
    const widest = max([1e-100, ...[...this.#learned.values()].map((arm) => arm.spread)]);
    let temperature = TEMPERATURE * widest;
    for (const arm of this.#learned.values()) {
      const spread = Math.max(arm.spread, 0.02 * widest);
      const byDebt = (/** @type {number} */ debt) =>
        spread * Math.tan((Math.PI / 2) * within(debt / debtLimit(arm), -0.999, 0.999)) - arm.centre;
      const subsidy = arm.least > 0 ? Math.max(byDebt(arm.debtToLeast), 0) : 0;
      arm.price = subsidy + (arm.most < 1 ? Math.min(byDebt(arm.debtToMost), 0) : 0);
      temperature = Math.min(temperature, TEMPERATURE * spread);
    }
    return names.map((name, i) => {
      const { price, least, most } = this.#learned.get(name) ?? FRESH;
      return { gap: worths[i] / temperature, price: price / temperature, least, most };
    });
  }

  /** An arm is due its share of every request, eligible or not.
   * @param {(name: string) => number} chanceOf summed over the slots @param {string[]} chosen */
  book(chanceOf, chosen) {
    for (const [name, arm] of this.#learned) this.arms.set(name, arm);
    for (const [name, arm] of this.arms) {
      const [chance, slots] = [chanceOf(name), chosen.length];
      arm.luck += +chosen.includes(name) - chance;
      const madeUp = (arm.luck * slots) / LUCK_MEMORY;
      arm.luck -= madeUp;
      arm.count += slots;
      const [got, limit] = [chance + madeUp, debtLimit(arm)];
      arm.debtToLeast = within(arm.debtToLeast + slots * arm.least - got, -limit, 2 * limit);
      arm.debtToMost = within(arm.debtToMost + slots * arm.most - got, -2 * limit, limit);
    }
  }
}
