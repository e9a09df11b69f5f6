// The last step: a candidate for each slot, by the bandit or by the holdout's rule.

import { sum } from "./distribution.js";

/** @import {Distribution} from "./distribution.js" */
/** The other rule: its share of the requests, and its candidates by slot. Beyond those it is uniform.
 * @typedef {{share: number, picks: number[], against: string, comparedSlots: number}} Baseline */
/** `chances` are the bandit's, of the candidates that were `left`. Where it is compared, it has each rule's weight
 * and the spread of their difference; and what the models expect of each rule and of the chosen arm.
 * @typedef {{candidate: number, probability: number, mode: string, left: number[], chances: number[], shadow?: number,
 *   weights?: number[], prediction?: number[]}} Draw */

/** One for each slot, given those before it, while candidates last.
 * @param {(left: number[]) => Distribution} distributionOf @param {import("./scores.js").Score[]} rewards
 * @param {Baseline} baseline @param {{slots: number, held: boolean, bounds: number[], uniform: () => number}} asked */
export function draws(distributionOf, rewards, { share, picks, comparedSlots }, { slots, held, bounds, uniform }) {
  /** @type {Draw[]} */
  const made = [];
  let [left, above, level] = [rewards.map((_, i) => i), [1, 1], NaN];
  while (made.length < slots && left.length) {
    const found = distributionOf(left);
    const [drawn, mode] = draw(found, uniform());
    const chances = found.forced.map((chance, i) => chance + found.greedy[i]);
    const pick = left.indexOf(picks.find((i) => left.includes(i)) ?? -1);
    const chosen = !held ? drawn : pick >= 0 ? pick : Math.floor(uniform() * left.length);
    const ours = chances.map((chance) => above[0] * chance);
    const theirs = chances.map((_, i) => above[1] * (pick < 0 ? 1 / left.length : +(i === pick)));
    const logged = ours.map((own, i) => (1 - share) * own + share * theirs[i]);
    /** @type {Draw} */
    const result = { candidate: left[chosen], probability: Math.min(logged[chosen], 1), mode, left, chances };
    if (held) Object.assign(result, { mode: "holdout", shadow: left[drawn] });
    const weights = [ours[chosen] / logged[chosen], theirs[chosen] / logged[chosen]];
    if (made.length < comparedSlots) {
      result.weights = [
        ...weights,
        sum(ours.map((own, i) => (own === theirs[i] ? 0 : (own - theirs[i]) ** 2 / logged[i]))),
      ];
      result.prediction = [0, 0, NaN];
      const own = left.map((i) => rewards[i]);
      if (!own.some((score) => Number.isNaN(score.predictor))) {
        const expected = own.map(
          ({ whole, value }) => value && Math.min(Math.max(whole, value * bounds[0]), value * bounds[1]),
        );
        const [bandit, other] = [ours, theirs].map((rule) => sum(rule.map((chance, i) => chance * expected[i])));
        if (Number.isNaN(level)) level = bandit;
        result.prediction = [bandit + (1 - above[0]) * level, other + (1 - above[1]) * level, expected[chosen]];
      }
    }
    made.push(result);
    [above, left] = [weights, left.toSpliced(chosen, 1)];
  }
  return made;
}

/** The random draw takes the low end. Should rounding leave something over, the last with a chance gets it.
 * @param {Distribution} found @param {number} uniform @returns {[number, string]} */
function draw({ forced, greedy, screened }, uniform) {
  let [chosen, mode] = [0, "random"];
  for (const chances of [forced, greedy]) {
    for (let i = 0; i < chances.length && uniform >= 0; i++) {
      if (chances[i] > 0) [chosen, mode] = [i, chances === forced ? "random" : screened ? "screened" : "whole"];
      uniform -= chances[i];
    }
  }
  return [chosen, mode];
}
