// An experiment's metrics: how each one's values are written, and which one the arms, curves and findings show.
import { byId, named, number, percent, setText } from "./dom.js";

/** @import { Experiment, Format, Metric } from "./reports.js" */

export const REWARD = "reward";
export const GOAL = "goal";

/**
 * @param {Experiment["family"]} family
 * @param {boolean} isRate
 * @returns {Format}
 */
const formatOf = (family, isRate) => (value, signed = false) => {
  if (value == null || family !== "logistic") return number(value, signed, 4);
  // With values it is what 100 decisions earn, so that 23.8% stays 23.8 for an arm of the value 1.
  if (!isRate) return `${number(100 * value, signed)} per 100`;
  return signed ? `${number(100 * value, true, 2)} points`.replace(/^(.1 point)s/, "$1") : percent(value);
};

/**
 * The reward first, and any goal last.
 * @param {Experiment} experiment
 * @returns {Metric[]}
 */
export function metricsOf(experiment) {
  const reward = { ...experiment, window_seconds: experiment.reward_window_seconds, default: experiment.default_reward, ratio: undefined };
  const all = new Map([[REWARD, reward], ...Object.entries(experiment.metrics ?? {})]);
  /** @type {(name: string) => number} */
  const waitOf = (name) => (all.get(name)?.default == null ? 0 : all.get(name)?.window_seconds ?? 0);
  /** @type {Metric[]} */
  const metrics = [...all].map(([name, { family, lower_is_better: lowerIsBetter, ratio }]) => {
    // Clicks of one value are rates, and their differences are percentage points. Only the reward has values.
    const isRate = family === "logistic" && (name !== REWARD || experiment.arms.every((arm) => arm.value === 1));
    const label = name === REWARD ? "the reward" : named(name);
    return { name, label, family, lowerIsBetter, ratio, isRate, format: formatOf(family, isRate), wait: Math.max(...(ratio ?? [name]).map(waitOf)) };
  });
  const { goal: weights } = experiment;
  if (!weights) return metrics;
  const wait = Math.max(...Object.keys(weights).filter((name) => weights[name]).map(waitOf));
  return [...metrics, { name: GOAL, label: "the goal", family: "linear", lowerIsBetter: false, weights, isRate: false, format: formatOf("linear", false), wait }];
}

/**
 * What the bandit tries to earn: the goal, or else the reward.
 * @param {Experiment} experiment
 */
export function aimOf(experiment) {
  const all = metricsOf(experiment);
  return all.find(({ weights }) => weights) ?? all[0];
}

/**
 * Those that have arms and models of their own.
 * @param {Experiment} experiment
 */
export const modelled = (experiment) => metricsOf(experiment).filter(({ ratio, weights }) => !ratio && !weights);

/**
 * @param {Experiment} experiment
 * @param {string | null} name if it has none such, its reward
 */
export function metricNamed(experiment, name) {
  const all = modelled(experiment);
  return all.find((each) => each.name === name) ?? all[0];
}

/**
 * @param {Metric} metric
 * @param {string} period a query, or nothing
 */
export const queryOf = ({ name }, period = "") => (name === REWARD ? period : `${period ? `${period}&` : "?"}${new URLSearchParams({ metric: name })}`);

/**
 * @param {Experiment} experiment
 * @param {Metric} chosen
 */
export function showChoice(experiment, chosen) {
  const [select, names] = [/** @type {HTMLSelectElement} */ (byId("metric")), modelled(experiment).map(({ name }) => name)];
  // Rebuilding the list would close it under a user who has it open.
  if (JSON.stringify(names) !== JSON.stringify([...select.options].map(({ value }) => value))) select.replaceChildren(...names.map((name) => new Option(name, name)));
  if (select.value !== chosen.name) select.value = chosen.name;
  byId("metric-label").hidden = names.length < 2;
  const note = names.length < 2 ? "" : `Shown for ${chosen.label}, where ${chosen.lowerIsBetter ? "less" : "more"} is better.`;
  for (const each of document.querySelectorAll(".of-metric")) setText(each, note);
  for (const each of document.querySelectorAll(".outcome")) setText(each, chosen.name === REWARD ? "reward" : "value");
}
