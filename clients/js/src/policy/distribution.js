// The second step: each candidate's exact chance.

import { mean } from "./scores.js";

/** @import {Score, Scores} from "./scores.js" */
/** In temperatures, a candidate's gap to the best and its price; then the bounds on its share.
 * @typedef {{gap: number, price: number, least: number, most: number}} Price */
/** By candidate: its chance by the random draw, and by the two-level choice.
 * @typedef {{forced: number[], greedy: number[], screened: boolean}} Distribution */

const [HALVINGS, TIE, RUNNER_UP, NEGLIGIBLE] = [24, 1e-12, 1e-3, 1e-6];

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
/** @param {number[]} numbers */
export const max = (numbers) => numbers.reduce((most, each) => (each > most ? each : most), -Infinity);
/** @param {number} score */
const lowestTie = (score) => score * (score > 0 ? 1 - TIE : 1 + TIE);

/** @param {Scores} scores @param {Price[] | undefined} prices @param {number} leastRate @returns {Distribution} */
export function distribution({ each, family, sign, probes, temperature }, prices, leastRate) {
  const [count, first] = [each.length, each[0].value];
  const lowest = lowestTie(max(each.map((s) => sign * s.random))) - max(each.map((s) => s.margin));
  const passed = each.filter((s) => sign * s.random >= lowest);
  const probe = Math.min(probes / Math.max(sum(each.map((s) => s.starved)), 1), 1 / count);
  const forced = each.map((s) => Math.max(s.forced / count, s.starved * probe));
  const left = 1 - sum(forced);
  let greedy = each.map(() => 0);
  if (left > 1e-14) {
    // At equal values the predictors decide, which still differ where the means saturate.
    const areAlike = first > 0 && each.every((s) => s.value === first);
    const chances = twoLevelChoice(passed, areAlike ? "linear" : family, sign);
    const scale = left / sum(chances);
    let next = 0;
    greedy = each.map((s) => (s === passed[next] ? chances[next++] * scale : 0));
    if (temperature) greedy = softened(greedy, each, temperature);
  }
  if (prices?.some(({ price, most }, i) => price || forced[i] > most)) {
    return tilted(forced, greedy, each, prices, leastRate / count);
  }
  return { forced, greedy, screened: passed.length === 1 };
}

/** Once it has had `share` of the pending decisions.
 * @param {Score} score @param {number} share @param {string} family @param {number} sign */
export function upperBound({ predictor, bonus, crowding, value }, share, family, sign) {
  if (Number.isNaN(predictor)) return -Infinity;
  return sign * value * mean(family, predictor + (sign * bonus) / Math.sqrt(1 + share * crowding));
}

/** In proportion to the chances: the shares that give all who get any the same bound.
 * @param {Score[]} each @param {string} family @param {number} sign */
function twoLevelChoice(each, family, sign) {
  const [bounds, crowded] = [0, 1].map((share) => each.map((score) => upperBound(score, share, family, sign)));
  let [low, high] = [max(crowded), max(bounds)];
  const [floor, top] = [lowestTie(low), lowestTie(high)];
  if (low < top && bounds.filter((bound) => bound >= floor).length > 1) {
    let above = each.map(() => 0);
    let below = each.map((s, i) => (bounds[i] < floor ? 0 : crowded[i] < floor ? shareAt(s, low, family, sign) : 1));
    for (let halving = 0; halving < HALVINGS; halving++) {
      const middle = (low + high) / 2;
      const shares = each.map((s, i) => (bounds[i] > middle ? shareAt(s, middle, family, sign) : 0));
      if (sum(shares) >= 1) [low, below] = [middle, shares];
      else [high, above] = [middle, shares];
    }
    const part = (1 - sum(above)) / (sum(below) - sum(above));
    return above.map((least, i) => least + part * (below[i] - least));
  }
  const chances = bounds.map((bound) => +(bound >= top));
  // A saturated mean rounds unequal predictors to one number; the predictors then decide.
  const tied = family === "linear" ? [] : [...each.keys()].filter((i) => chances[i] && each[i].value > 0);
  const reach = (/** @type {number} */ i) => sign * each[i].predictor + each[i].bonus;
  for (const i of tied) {
    const rivals = tied.filter((j) => chances[j] && (each[i].value === each[j].value || high === 0));
    if (rivals.some((j) => reach(i) < lowestTie(reach(j)))) chances[i] = 0;
  }
  return chances;
}

/** The inverse of `upperBound`, up to 1.
 * @param {Score} score @param {number} bound @param {string} family @param {number} sign */
function shareAt({ predictor, bonus, crowding, value }, bound, family, sign) {
  const level = (sign * bound) / value;
  const eta = family === "linear" ? level : Math.log(family === "logistic" ? level / (1 - level) : level);
  const needed = sign * (eta - predictor);
  const share = ((bonus / needed) ** 2 - 1) / crowding;
  return needed > 0 && share < 1 ? Math.max(share, 0) : 1;
}

/** Near rivals get a chance too. @param {number[]} greedy @param {Score[]} each @param {number} temperature */
function softened(greedy, each, temperature) {
  const bounds = each.map((score) => upperBound(score, 0, "linear", 1));
  const [best, most] = [max(bounds), max(greedy)];
  const nearness = bounds.map((bound) => Math.exp((bound - best) / temperature));
  const weights = nearness.map((near, i) => Math.max(greedy[i] / most, near > NEGLIGIBLE ? near : 0));
  const scale = sum(greedy) / sum(weights);
  return weights.map((weight) => weight * scale);
}

/** Under the prices of the arms' shares.
 * @param {number[]} forced @param {number[]} greedy @param {Score[]} each @param {Price[]} prices @param {number} floor */
function tilted(forced, greedy, each, prices, floor) {
  const needed = sum(prices.map(({ least }, i) => Math.max(forced[i], least)));
  let [room, spare] = [1, 0];
  prices.forEach(({ least, most }, i) => {
    if (Number.isNaN(each[i].predictor) && forced[i] > floor) [greedy[i], forced[i]] = [forced[i] - floor, floor];
    forced[i] = Math.min(forced[i], most);
    room -= Math.max(floor, least);
    spare += Math.max(forced[i] - floor, 0);
  });
  const [total, best] = [sum(greedy), max(prices.map(({ gap }) => gap))];
  const logs = prices.map(({ gap, price }, i) => {
    if (needed > 1 && forced[i] > floor)
      forced[i] = floor + (forced[i] - floor) * Math.min(Math.max(room, 0) / spare, 1);
    return Math.max(greedy[i] > 0 ? Math.log(greedy[i] / total) : -Infinity, Math.log(RUNNER_UP) + gap - best) + price;
  });
  const top = max(logs);
  const weights = logs.map((log) => (log - top > Math.log(NEGLIGIBLE) ? Math.exp(log - top) : 0));
  const scale = Math.max(1 - sum(forced), 0) / sum(weights);
  weights.forEach((weight, i) => {
    greedy[i] = Number.isNaN(each[i].predictor) ? 0 : weight * scale;
    if (Number.isNaN(each[i].predictor)) forced[i] += weight * scale;
  });
  return { forced, greedy, screened: false };
}
