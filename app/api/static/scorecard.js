// Every metric against the old rule, and the words for those that are proven worse.
import { goalText, isBeyond } from "./aims.js";
import { byId, cell, duration, element, fillRows, named, sentence } from "./dom.js";
import { aimOf, metricsOf } from "./metrics.js";
import { inPlainWords } from "./problems.js";
import { isAlike } from "./verdict.js";

/** @import { Experiment, Harms, Lift, Metric, Stats } from "./reports.js" */

/**
 * What is proven worse, besides the aim. A short period may hold too little to show what the whole has proven.
 * @param {Experiment} experiment
 * @param {Map<string, Lift>} lifts of the period
 * @param {Stats} stats
 * @returns {Harms}
 */
export function harmsOf(experiment, lifts, { metrics, guardrails }) {
  const [aim, sinceStart] = [aimOf(experiment), new Map(Object.entries(metrics))];
  /** @type {Harms} */
  const harms = { now: [], overall: [], weighed: [], limited: [], breached: guardrails.filter(({ state }) => state === "breached") };
  for (const { name, lowerIsBetter } of metricsOf(experiment)) {
    const isWorse = lifts.get(name)?.verdict === "worse";
    if (name === aim.name || !(isWorse || sinceStart.get(name)?.lift.verdict === "worse")) continue;
    const isWeighed = Object.entries(aim.weights ?? {}).some(([part, weight]) => part === name && (lowerIsBetter ? weight < 0 : weight > 0));
    // A limit for some users, or on the other side, allows no such harm.
    const isLimited = guardrails.some((each) => each.metric === name && !each.where && (lowerIsBetter ? each.at_most : each.at_least) != null);
    const isKept = !guardrails.some((each) => each.metric === name && (each.state === "breached" || isBeyond(each)));
    harms[isKept && isLimited ? "limited" : isKept && isWeighed ? "weighed" : isWorse ? "now" : "overall"].push(name);
  }
  return harms;
}

/**
 * @param {Metric} metric
 * @param {Lift} lift
 * @param {Stats["metrics"][string]} [overall] of a further metric
 * @returns {[verdict: string, remark: string]}
 */
function verdictOf({ wait, ratio }, lift, overall) {
  const caveat = lift.caveat ? sentence(`but ${inPlainWords(lift.caveat)}`) : "";
  if (lift.verdict !== "unproven") return [lift.verdict === "better" ? "Better" : "⚠ Worse", caveat];
  if (lift.interval) return [isAlike(lift) ? "No different" : "Not proven", ""];
  if (overall?.samples === 0 && !wait && !ratio) return ["No verdict", "No value has come yet."];
  const why = wait && !lift.decisions && lift.waiting_helps ? `a decision counts once its window of ${duration(wait)} has closed` : inPlainWords(lift.reason ?? "");
  return [lift.waiting_helps ? "Too early" : "No verdict", sentence(why)];
}

/**
 * @param {Metric} metric
 * @param {Lift} lift
 * @param {Harms} harms
 * @param {Stats["metrics"][string]} [overall]
 */
function row(metric, lift, harms, overall) {
  const { name, ratio, weights, lowerIsBetter, wait, format } = metric;
  const allowed = harms.limited.includes(name) ? "Its guardrail is not breached." : harms.weighed.includes(name) && "The goal weighs that.";
  const isWorseOverall = overall?.lift.verdict === "worse" && lift.verdict !== "worse";
  const about = [weights && goalText(weights), ratio?.map(named).join(" per "), lowerIsBetter && "less is better", wait && `final after ${duration(wait)}`];
  const [verdict, remark] = verdictOf(metric, lift, overall);
  const judged = cell(allowed ? verdict.replace("⚠ ", "") : verdict, isWorseOverall ? `In this period. ${remark}` : remark);
  judged.className = { better: isWorseOverall ? "" : "good", worse: allowed ? "" : "bad", unproven: "" }[lift.verdict];
  if (isWorseOverall) judged.append(element("strong", allowed ? "" : "bad", `${allowed ? "" : "⚠ "}Worse since the start`));
  if (allowed) judged.append(element("small", "", allowed));
  const interval = isAlike(lift) ? "" : lift.interval?.map((end) => format(end, true).replace(/ points?$/, "")).join(" to ");
  return element("tr", "", cell(name, about.filter(Boolean).join("; ")), cell(format(lift.baseline_reward)),
    cell(format(isAlike(lift) ? 0 : lift.difference, true), interval), judged);
}

/**
 * @param {Metric[]} metrics
 * @param {Map<string, Lift>} lifts
 * @param {Stats} stats
 * @param {string} baseline what they are compared with
 * @param {Harms} harms
 */
export function showScorecard(metrics, lifts, stats, baseline, harms) {
  const overall = new Map(Object.entries(stats.metrics));
  byId("scorecard").hidden = byId("reward-title").hidden = metrics.length < 2;
  // A metric may have been added or removed between the two answers.
  const rows = metrics.flatMap((metric) => {
    const lift = lifts.get(metric.name);
    return lift ? [row(metric, lift, harms, overall.get(metric.name))] : [];
  });
  fillRows(byId("scorecard"), ["Metric", baseline, "Difference", "Verdict"], rows);
}
