// Findings and changes, in plain words.
import { byId, count, duration, element, moment, number, percent, showList } from "./dom.js";

const MOST_SHOWN = 8;
const MOST_FOR_ONE_ARM = 2;

function condition(name, step) {
  if (step != null) return `each ${number(step)} more of ${name}`;
  const split = name.indexOf("=");
  return split < 0 ? name : `${name.slice(0, split)} is ${name.slice(split + 1)}`;
}

function sentence(finding, family, isFirst) {
  const { covariate, built, step, arm, arm_feature: feature, arm_feature_step: featureStep, position, typical, change } = finding;
  const size = family === "logistic" ? `${number(100 * Math.abs(change), false, 2)} points` : number(Math.abs(change), false, 2);
  const effect = `about ${size} ${change > 0 ? "higher" : "lower"}`;
  const level = ` (it is typically ${family === "logistic" ? percent(typical, 2) : number(typical)})`;
  const what = family === "logistic" ? "the rate" : "the reward";
  const who = covariate && (step != null ? `With ${condition(covariate, step)}, ` : built ? `Where ${covariate.replaceAll("=", " is ")}, ` : covariate.includes("=") || covariate.endsWith(" is missing") ? `Where ${condition(covariate)}, ` : `With ${covariate}, `);
  const where = arm ? ` on ${arm}` : position ? ` in slot ${position}` : !feature ? "" : featureStep != null ? ` for ${condition(feature, featureStep)} in the arm` : built ? ` on arms where ${feature.replaceAll("=", " is ")}` : ` on arms ${feature.includes("=") ? "whose" : "with"} ${condition(feature)}`;
  return `${who ? who + what : `T${what.slice(1)}`}${where} is ${effect}${arm || feature || !isFirst ? "" : level}.`;
}

export function showFindings(findings, family) {
  const isOfArm = (finding) => finding.arm || finding.arm_feature;
  const seen = new Map();
  const ofArms = findings.filter(isOfArm).filter(({ arm }) => !arm || seen.set(arm, (seen.get(arm) ?? 0) + 1).get(arm) <= MOST_FOR_ONE_ARM);
  const groups = [["Who responds anyway", findings.filter((finding) => !isOfArm(finding))], ["Who does better on which arm", ofArms]];
  byId("findings").replaceChildren(...groups.flatMap(([title, own]) => [
    element("h3", "", title),
    own.length ? element("ul", "", ...own.slice(0, MOST_SHOWN).map((finding, k) => element("li", "", sentence(finding, family, k === 0))))
      : element("p", "faint", "Nothing stands out from noise yet."),
  ]));
}

const ruleName = (arm) => (arm == null ? "an arm at random" : arm);

export function limitsText({ starts_at: start, ends_at: end, min_share: least, max_share: most, max_decisions: stock }, { remaining, share } = {}) {
  const bounds = [least > 0 && `at least ${percent(least)}`, most != null && `at most ${percent(most)}`].filter(Boolean).join(" and ");
  return [
    [start && `from ${moment(start)}`, end && `until ${moment(end)}`].filter(Boolean).join(" "),
    bounds && bounds + (share == null ? "" : `, lately ${percent(share, 2)}`),
    stock != null && (remaining == null ? `${count(stock)} in all` : `${count(remaining)} of ${count(stock)} left`),
  ].filter(Boolean).join("; ");
}

export function exploringText({ burn_in: first, min_exploration: least }, left) {
  const start = !first ? "" : left ? `The first ${count(first)} decisions are drawn evenly; ${count(left)} are to go. ` : `The first ${count(first)} decisions were drawn evenly. `;
  return start + (least ? `At least ${percent(least)} of the bandit's decisions are drawn at random.` : "It draws at random only as much as learning needs.");
}

export const stickyText = ({ sticky_seconds: seconds }) => (seconds ? ` Whoever comes back keeps their arm for ${duration(seconds)}.` : "");

export function holdoutText({ holdout, arms }) {
  if (!holdout?.share) return "No traffic is held out.";
  if (arms.some((arm) => arm.paused && arm.name === holdout.arm)) {
    return `⚠ ${percent(holdout.share)} of the traffic gets the caller's own choice, or else an arm at random, since ${holdout.arm} is paused.`;
  }
  const rule = `the caller's own choice, or else ${ruleName(holdout.arm)}`;
  return holdout.share === 1 ? `Shadow mode: every user gets the old rule (${rule}).` : `${percent(holdout.share)} of the traffic stays on the old rule (${rule}).`;
}

function edit({ option, arm, before, after }) {
  if (option === "pinned_version") return after == null ? "Undid the rollback" : `Rolled back to version ${after}`;
  if (option === "old_rule") return `The old rule went from ${ruleName(before)} to ${ruleName(after)}, so the lift began anew`;
  if (option === "holdout" && before && after && before.share === after.share) return "Changed the holdout's arm";
  if (option === "holdout") return after ? `Set the holdout to ${percent(after.share)}` : "Removed the holdout";
  if (arm == null) return typeof after === "object" && after ? `Changed ${option}` : `Set ${option} to ${after ?? "none"}`;
  if (!after) return `Removed ${arm}`;
  if (after.paused !== (before?.paused ?? false)) return `${after.paused ? "Paused" : "Resumed"} ${arm}`;
  if (before && limitsText(before) !== limitsText(after)) return `Set the limits of ${arm}: ${limitsText(after) || "none"}`;
  if (before && JSON.stringify(before.payload) !== JSON.stringify(after.payload)) return `Changed the payload of ${arm}`;
  return !before ? `Added ${arm}` : after.value !== before.value ? `Repriced ${arm} from ${number(before.value)} to ${number(after.value)}` : `Changed the features of ${arm}`;
}

export function changeText({ edits }) {
  return edits.slice(0, 3).map(edit).join("; ") + (edits.length > 3 ? `; and ${edits.length - 3} more` : "");
}

export function showChanges(changes) {
  const roles = { admin: "with an admin key", keyless: "without a key", import: "by an import" };
  const lines = changes.slice(0, 100).map((change) => `${moment(change.time)}: ${changeText(change)}, ${roles[change.role] ?? change.role}`);
  showList(byId("changes"), lines.length ? lines : ["None."]);
}
