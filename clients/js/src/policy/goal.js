// What each candidate is worth by the goal, less what the guardrails charge for it.

import { holds } from "./models.js";
import { mean } from "./scores.js";

/** @import {Candidate} from "./candidates.js" */
/** @import {Score, Scorer, Scores} from "./scores.js" */
/** @typedef {{weights: number[], doubt: number, charges: {key: string, metric: number, sign: number,
 *   group: import("./models.js").Conditions, price: number, softness: number}[]}} Goal */
/** Of one metric and candidate. @typedef {typeof UNKNOWN} Expected */

const UNKNOWN = { isKnown: false, mean: 0, optimism: 0, crowding: 0, carried: 0, departure: 0, loading: 0 };

/** The first of the `scorers` is the `reward`'s.
 * @param {Goal} goal @param {Scorer[]} scorers @param {Scores} reward
 * @param {import("./features.js").Features} features @param {Candidate[]} candidates */
export function steered({ weights, doubt, charges: all }, scorers, reward, features, candidates) {
  const expected = [reward.each.map((score) => ofReward(reward, score))];
  for (const scorer of scorers.slice(1)) {
    const { each } = scorer.score(features, candidates);
    expected.push(each.map((score, i) => ofFurther(scorer, score, candidates[i], expected[0][i])));
  }
  const [charges, charged] = [all.filter((charge) => holds(charge.group, features)), weights.map(() => 0)];
  let [scores, temperature] = [reward, 0];
  for (const charge of charges) {
    charged[charge.metric] += charge.sign * charge.price;
    temperature += charge.price * charge.softness;
  }
  if (charged.some(Boolean) || weights.slice(1).some(Boolean) || weights[0] !== reward.sign) {
    const each = reward.each.map((score, i) =>
      worth(
        score,
        expected.map((own) => own[i]),
        weights,
        charged,
        doubt,
      ),
    );
    scores = { each, family: "linear", sign: 1, probes: reward.probes, temperature };
  }
  /** The keys of the guardrails that are for this user, and what is expected of a candidate. @param {number} i */
  const foreseen = (i) => {
    const known = scorers.map(({ name }, m) => ({ name, ...expected[m][i] })).filter((own) => own.isKnown);
    const metrics = Object.fromEntries(known.map((own) => [own.name, [own.mean, own.carried, own.departure]]));
    return [[...new Set(charges.map((charge) => charge.key))], metrics];
  };
  return { scores, foreseen };
}

/** @param {Scores} scores @param {Score} score @returns {Expected} */
function ofReward({ family, sign }, { predictor, bonus, value, crowding }) {
  if (Number.isNaN(predictor)) return UNKNOWN;
  const carried = mean(family, predictor);
  const optimism = value * Math.abs(mean(family, predictor + sign * bonus) - carried);
  return { isKnown: true, mean: value * carried, optimism, crowding, carried, departure: 0, loading: 0 };
}

/** @param {Scorer} scorer @param {Score} score @param {Candidate} candidate @param {Expected} reward @returns {Expected} */
function ofFurther({ family, sign, carried: table }, { predictor, bonus, value, crowding }, { position }, reward) {
  const [level, ratio, trust] = table[position < 0 ? table.length - 1 : position];
  const [canCarry, isFitted] = [reward.isKnown && !Number.isNaN(level), !Number.isNaN(predictor)];
  const [own, share] = [mean(family, predictor), isFitted ? (canCarry ? trust : 1) : 0];
  const carried = canCarry ? level + ratio * Math.max(reward.carried, 0) : own;
  const loading = canCarry && value > 0 ? ((1 - share) * ratio) / value : 0;
  if (!isFitted) return canCarry ? { ...UNKNOWN, isKnown: true, mean: carried, carried, loading } : UNKNOWN;
  const most = sign < 0 && family !== "linear" ? own / 2 : Infinity;
  const optimism = share * Math.min(Math.abs(mean(family, predictor + sign * bonus) - own), most);
  const departure = own - carried;
  return { isKnown: true, mean: carried + share * departure, optimism, crowding, carried, departure, loading };
}

/** @param {Score} reward @param {Expected[]} expected @param {number[]} weights @param {number[]} charged
 * @param {number} doubt @returns {Score} */
function worth(reward, expected, weights, charged, doubt) {
  let [total, variance, crowded, carried] = [0, 0, 0, 0];
  // The reward comes last, with what it carries.
  for (let m = weights.length - 1; m >= 0; m--) {
    const [own, weight] = [expected[m], weights[m] - doubt * charged[m]];
    total += (weights[m] - charged[m]) * own.mean;
    carried += weight * own.loading;
    const part = ((m ? weight : weight + carried) * own.optimism) ** 2;
    variance += part;
    crowded += part * own.crowding;
  }
  const [predictor, crowding] = [Number.isNaN(reward.predictor) ? NaN : total, variance ? crowded / variance : 0];
  const [bonus, { forced, starved }] = [Math.sqrt(variance), reward];
  return { random: total, whole: total, predictor, bonus, margin: Infinity, value: 1, crowding, forced, starved };
}
