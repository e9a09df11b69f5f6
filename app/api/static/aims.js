// The goal and the guardrails in words, and what counts as the same guardrail.
import { named, number, percent } from "./dom.js";

/** @import { Guardrail, GuardrailReport, Metric } from "./reports.js" */

// A mean that is steered to its limit wanders about it by up to this share.
const LEEWAY = 0.1;

/**
 * Whether its mean is well beyond the limit, proven or not.
 * @param {GuardrailReport} report
 */
export function isBeyond({ mean, limit, at_most: most, at_least: least, times }) {
  if (mean == null || limit == null) return false;
  // Of two limits it is the nearer, and a multiple of the holdout does not tell which that is.
  const sides = most != null && least != null ? (times ? [] : [limit === most ? 1 : -1]) : [most == null ? -1 : 1];
  return sides.some((side) => side * (mean - limit) > LEEWAY * Math.abs(limit));
}

/**
 * Its mean begins anew when any of this changes.
 * @param {Guardrail} guardrail
 */
export const identityOf = ({ metric, at_most: most, at_least: least, where, times }) => JSON.stringify([metric, most, least, where, times]);

/**
 * @param {Guardrail} guardrail
 * @param {Metric[]} metrics
 */
export function guardrailText({ metric, at_most: most, at_least: least, where, times }, metrics = []) {
  const isRate = !times && metrics.find(({ name }) => name === metric)?.isRate;
  const bound = (/** @type {number} */ value) => (isRate ? percent(value, 6) : number(value, false, 6));
  const bounds = [least != null && `at least ${bound(least)}`, most != null && `at most ${bound(most)}`].filter(Boolean).join(" and ");
  return `${named(metric)} ${bounds}${times ? " times the holdout's" : ""}${where ? ` where ${where}` : ""}`;
}

/** @param {Record<string, number>} weights */
export function goalText(weights) {
  const terms = Object.entries(weights).filter(([, weight]) => weight).toSorted(([, a], [, b]) => b - a);
  return terms.map(([name, weight]) => `${weight < 0 ? "−" : "+"} ${Math.abs(weight) === 1 ? "" : `${number(Math.abs(weight), false, 6)} × `}${named(name)}`).join(" ").replace(/^\+ /, "");
}

/**
 * @param {Guardrail[] | null} before
 * @param {Guardrail[] | null} after
 * @param {Metric[]} metrics
 */
export function guardrailEdits(before, after, metrics) {
  const [old, now] = [before, after].map((all) => new Map((all ?? []).map((each) => [identityOf(each), each])));
  const [gone, come] = [[old, now], [now, old]].map(([own, other]) => [...own].filter(([key]) => !other.has(key)).map(([, each]) => guardrailText(each, metrics)));
  const stops = (/** @type {Guardrail | undefined} */ each) => each?.on_breach === "stop";
  const texts = [
    ...(gone.length === 1 && come.length === 1 ? [`Changed the guardrail ${gone[0]} to ${come[0]}`]
      : [...gone.map((text) => `Removed the guardrail ${text}`), ...come.map((text) => `Added the guardrail ${text}`)]),
    ...[...now].filter(([key, each]) => stops(each) !== stops(old.get(key)))
      .map(([, each]) => `A breach of ${guardrailText(each, metrics)} now ${stops(each) ? "stops the bandit" : "only warns"}`),
  ];
  return texts.length ? texts : ["Reordered the guardrails"];
}
