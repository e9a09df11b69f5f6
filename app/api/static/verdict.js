// The lift in words and figures, and how long a verdict may take.
import { guardrailText } from "./aims.js";
import { byId, count, counted, duration, moment, named, percent, setText, showFigures } from "./dom.js";
import { isStopped } from "./holdout.js";
import { aimOf, metricsOf } from "./metrics.js";
import { inPlainWords } from "./problems.js";

/** @import { Experiment, Format, Harms, Lift, Point, Stats } from "./reports.js" */

// Rewards have stopped once none has come for so many of their usual gaps, and at least so long.
const IDLE_GAPS = 10;
const IDLE_SECONDS = 60;

/**
 * Where both sides choose alike, the interval is nothing but round-off.
 * @param {Lift} lift
 */
export const isAlike = ({ interval, baseline_reward: baseline }) => interval != null && interval.every((end) => Math.abs(end) <= 1e-11 * Math.abs(baseline ?? 0));

/**
 * As a share of the baseline, where that says something: not of one near zero, and not if it is next to nothing.
 * @param {number} difference
 * @param {number} baseline
 * @param {Format} format
 */
function margin(difference, baseline, format) {
  const share = Math.abs(difference) / baseline;
  return share >= 0.001 && share <= 10 ? percent(share, 2) : format(Math.abs(difference), true).replace("+", "");
}

/**
 * @param {Lift} lift
 * @param {Experiment} experiment
 */
const isAgainstRule = ({ against }, { arms, holdout, concluded }) => against === "holdout" && (Boolean(concluded) || !arms.some((arm) => arm.paused && arm.name === holdout?.arm));

/** @type {(lift: Lift, experiment: Experiment) => string} */
export const baselineOf = (lift, experiment) => (isAgainstRule(lift, experiment) ? "The old rule" : "Random play");

const listed = (/** @type {string[]} */ names) => new Intl.ListFormat("en").format(names.map(named));
/** @type {(lift: Lift, experiment: Experiment) => string} */
const otherOf = (lift, experiment) => (isAgainstRule(lift, experiment) ? "the old rule" : "picking arms at random");

/**
 * @param {Harms} harms
 * @param {string} other
 */
function harmText({ now, overall }, other) {
  const where = [now.length && `on ${listed(now)}`, overall.length && `since the start on ${listed(overall)}`].filter(Boolean).join(", and ");
  return where && `It is proven worse than ${other} ${where}.`;
}

/** @param {Harms} harms */
function tradeText({ limited, weighed }) {
  const prices = [limited.length && `on ${listed(limited)}, with no guardrail breached`, weighed.length && `on ${listed(weighed)}, which the goal weighs`].filter(Boolean);
  return prices.length ? ` It does worse ${prices.join(", and ")}.` : "";
}

/**
 * @param {Lift} lift of the goal, or else of the reward
 * @param {Experiment} experiment
 * @param {Stats["warnings"]} warnings
 * @param {Harms} harms
 */
export function showVerdict(lift, experiment, warnings, harms) {
  const { baseline_reward: baseline, difference, interval } = lift;
  const [metrics, aim, other] = [metricsOf(experiment), aimOf(experiment), otherOf(lift, experiment)];
  const size = `by about ${margin(difference ?? 0, baseline ?? 0, aim.format)}`;
  const by = `than ${other}${metrics.length > 1 ? ` on ${aim.label}` : ""}, ${size}`;
  const does = experiment.concluded ? "Before it was concluded, it did" : isStopped(experiment) ? "Before it was stopped, it did" : "It does";
  const breaches = harms.breached.map((each) => `The guardrail ${guardrailText(each, metrics)} is breached.`);
  const [harm, cure] = [[...breaches, harmText(harms, other)].filter(Boolean).join(" "), isStopped(experiment) || experiment.concluded?.ship != null ? "" : " The emergency stop takes it out of use."];
  const [gain, theAim] = [`${aim.lowerIsBetter ? "lower" : "higher"} ${size}`, aim.label.replace("the", "The")];
  const trade = breaches.length ? "" : tradeText(harms);
  const verdict = harm ? {
    better: breaches.length ? `No. ${harm} ${theAim} is ${gain}, but not within your limits.${cure}` : `Not on every metric. ${harm} Weigh that against ${aim.label}, which is ${gain}.`,
    worse: `No. ${harm} ${theAim} is worse too, ${size}.${cure}`,
    unproven: `No. ${harm} ${theAim} has no verdict.${cure}`,
  }[lift.verdict] : {
    better: `${trade ? "At a price that you allowed" : "Yes"}. ${does} better ${by}.`,
    worse: `No. ${does} worse ${by}.${cure}`,
    unproven: isAlike(lift) ? `So far its choices are no different from ${other}.`
      : interval ? `Not proven: it may do better or worse than ${other}.` : `${lift.waiting_helps ? "Too early to say" : "No verdict"}: ${inPlainWords(lift.reason ?? "")}.`,
  }[lift.verdict];
  const returns = lift.returns ? ` People come back ${lift.returns} often than under the old rule.` : "";
  const doubt = interval && warnings.length ? " But see the warnings above." : interval && lift.caveat ? ` But ${lift.caveat}.` : "";
  byId("verdict").className = harm || lift.verdict === "worse" ? "bad" : lift.verdict === "better" && !doubt && !trade ? "good" : "";
  setText(byId("verdict"), verdict + trade + returns + doubt);
}

/**
 * @param {Lift} lift the reward's
 * @param {Experiment} experiment
 */
export function showLift(lift, experiment) {
  const { baseline_reward: baseline, difference, interval } = lift;
  const [[{ format }, ...further], other] = [metricsOf(experiment), otherOf(lift, experiment)];
  setText(byId("lift-title"), `${further.length ? "The reward's lift" : "Lift"} over ${other}, per decision${experiment.lower_is_better ? " (below zero is better)" : ""}`);

  const people = lift.baseline_units && (lift.units ?? 0) < lift.decisions ? ` for ${count(lift.baseline_units)} people` : "";
  const own = `${counted(lift.baseline_decisions, "decision")}${people}${lift.rule_changed ? ` since it changed, ${moment(lift.rule_changed)}` : ""}`;
  const earned = lift.baseline_counted == null ? `it made ${own}` : `counted: ${format(lift.baseline_counted)} in its ${own}`;
  showFigures("reward-figures", [
    ["The bandit", format(interval && (baseline ?? 0) + (difference ?? 0)), interval && `estimated from ${counted(lift.decisions, "decision")}`],
    [baselineOf(lift, experiment), format(baseline), baseline == null ? earned : `estimated; ${earned}`],
    ["Lift", format(isAlike(lift) ? 0 : difference, true), interval && !isAlike(lift) && `95%: ${interval.map((end) => format(end, true)).join(" to ")}`],
    ...(lift.agreement == null ? [] : [["Agreement", percent(lift.agreement, 2), "with the old rule"]]),
  ]);
}

/**
 * At the pace of the last quarter of the period, if rewards still come.
 * @param {number} more
 * @param {Point[]} points
 */
function timeFor(more, points) {
  const [from, last] = [points.at(Math.min(-2, -points.length >> 2)), points.at(-1)];
  if (!from || !last) return ".";
  const newest = Date.parse(points.find(({ rewards }) => rewards === last.rewards)?.time ?? last.time);
  const [gained, idle] = [last.rewards - from.rewards, (Date.now() - newest) / 1000];
  const gap = gained > 0 ? (newest - Date.parse(from.time)) / 1000 / gained : 0;
  if (idle > Math.max(IDLE_SECONDS, IDLE_GAPS * gap)) return `. No reward has come for ${duration(idle)}.`;
  return gap ? `, or about ${duration(Math.max(more * (gap + Math.max(idle, 0) / gained), 1))} at the present pace.` : ".";
}

/**
 * @param {Lift} lift
 * @param {Experiment} experiment
 * @param {Point[]} points
 */
export function showTimeToVerdict({ decisions_to_verdict: more, interval, verdict, waiting_helps: helps }, experiment, points) {
  const text = experiment.concluded ? "It is concluded, so only the outcomes of earlier decisions are still added."
    : isStopped(experiment) ? "While the bandit is stopped, waiting brings no verdict."
    : !helps ? "As it is set up now, nothing more is compared, so waiting brings no verdict."
      : more ? `If the difference stays as it is, a verdict takes about ${count(more)} more decisions${timeFor(more, points)}` : "The difference is so small that no verdict is in sight.";
  setText(byId("to-verdict"), interval && verdict === "unproven" ? text : "");
}
