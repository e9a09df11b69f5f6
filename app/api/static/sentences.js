// Settings and changes, in plain words.
import { byId, count, duration, moment, number, percent, showList } from "./dom.js";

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
  if (option === "erased_decisions") return `Erased ${count(after)} decisions`;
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
  const lines = changes.slice(0, 100).map((change) => `${moment(change.time)}: ${changeText(change)}, ${change.by ? `by ${change.by}` : roles[change.role] ?? change.role}${change.reason ? `: ${change.reason}` : ""}`);
  showList(byId("changes"), lines.length ? lines : ["None."]);
}
