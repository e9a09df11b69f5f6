// Every metric against the old rule, and the words for those that are proven worse.
import { byId, cell, duration, element, named, sentence, showRows } from "./dom.js";
import { REWARD } from "./metrics.js";
import { inPlainWords } from "./problems.js";
import { isAlike } from "./verdict.js";

/** @import { Lift, Metric, Stats } from "./reports.js" */

/**
 * The further metrics that are proven worse. A short period may hold too little to show what the whole has proven.
 * @param {Map<string, Lift>} lifts of the period
 * @param {Stats} stats
 */
export function harmsOf(lifts, { metrics }) {
  const now = [...lifts].filter(([name, { verdict }]) => name !== REWARD && verdict === "worse").map(([name]) => name);
  const overall = Object.entries(metrics).filter(([name, { lift }]) => lift.verdict === "worse" && !now.includes(name)).map(([name]) => name);
  return { now, overall };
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
 * @param {Stats["metrics"][string]} [overall]
 */
function row(metric, lift, overall) {
  const isWorseOverall = overall?.lift.verdict === "worse" && lift.verdict !== "worse";
  const { name, ratio, lowerIsBetter, wait, format } = metric;
  const about = [ratio?.map(named).join(" per "), lowerIsBetter && "less is better", wait && `final after ${duration(wait)}`];
  const [verdict, remark] = verdictOf(metric, lift, overall);
  const judged = cell(verdict, isWorseOverall ? `In this period. ${remark}` : remark);
  judged.className = { better: isWorseOverall ? "" : "good", worse: "bad", unproven: "" }[lift.verdict];
  if (isWorseOverall) judged.append(element("strong", "bad", "⚠ Worse since the start"));
  const interval = isAlike(lift) ? "" : lift.interval?.map((end) => format(end, true).replace(/ points?$/, "")).join(" to ");
  return element("tr", "", cell(name, about.filter(Boolean).join("; ")), cell(format(lift.baseline_reward)),
    cell(format(isAlike(lift) ? 0 : lift.difference, true), interval), judged);
}

/**
 * @param {Metric[]} metrics
 * @param {Map<string, Lift>} lifts
 * @param {Stats} stats
 * @param {string} baseline what they are compared with
 */
export function showScorecard(metrics, lifts, stats, baseline) {
  const overall = new Map(Object.entries(stats.metrics));
  byId("scorecard").hidden = byId("reward-title").hidden = metrics.length < 2;
  // A metric may have been added or removed between the two answers.
  const rows = metrics.flatMap((metric) => {
    const lift = lifts.get(metric.name);
    return lift ? [row(metric, lift, overall.get(metric.name))] : [];
  });
  showRows("scorecard", ["Metric", baseline, "Difference", "Verdict"], rows);
}
