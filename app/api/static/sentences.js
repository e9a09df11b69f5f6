// @ts-nocheck
// Settings and changes, in plain words.
import { goalText, guardrailEdits } from "./aims.js";
import { byId, count, counted, duration, moment, named, number, percent, showList } from "./dom.js";

export const STATES = { running: "Running", paused: "Paused", not_started: "Not yet started", ended: "Ended", used_up: "Used up", open: "From requests", other: "All the rest" };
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
  return start + (least ? `${least < 1 ? `At least ${percent(least)}` : "All"} of the bandit's decisions are drawn at random.` : "It draws at random only as much as learning needs.");
}

export const stickyText = ({ sticky_seconds: seconds }) => (seconds ? ` Whoever comes back keeps their arm for ${duration(seconds)}.` : "");

export function doingText({ holdout, min_exploration: least, open_arms: isOpen, guardrails, concluded }, { burn_in_left: left, pinned_version: pinned, model_version: version }, arms) {
  const running = Object.values(arms).filter(({ state }) => state === "running").length;
  if (!isOpen && !running) return "Nothing: no arm is running.";
  if (holdout?.share === 1) return "The bandit is stopped, and only watches. The old rule makes every decision.";
  if (concluded?.ship != null && ["running", "open"].includes(arms[concluded.ship]?.state)) return `It gives ${named(concluded.ship)}, which was shipped. Where a request rules that out, the bandit chooses.`;
  const how = !isOpen && running === 1 ? "Only one arm is running, so there is nothing to choose."
    : left || least === 1 ? `It draws the arms at random${least === 1 ? "" : `, for ${counted(left, "more decision")}`}.`
      : !version ? "It has no model yet, and tries the arms."
        : `It ${least < 0.5 ? "mostly" : `draws ${percent(least)} of its decisions at random. Otherwise it`} picks the arm that looks best for each user${guardrails?.length ? " within the guardrails" : ""}, and tries those that it is still unsure of.`;
  return how + (pinned == null ? "" : ` It is rolled back to version ${pinned}.`) + (holdout?.share ? ` The old rule keeps ${percent(holdout.share)} of the traffic.` : "");
}

const sourceText = (source) => (source ? `the event ${named(source.event)}${source.property ? `, valued by ${named(source.property)}` : ""}${source.follows ? `, following ${named(source.follows)}` : ""}` : "no event");
const METRIC_OPTIONS = {
  lower_is_better: (isLower) => `${isLower ? "less" : "more"} is better`,
  window_seconds: (seconds) => (seconds ? `a window of ${duration(seconds)}` : "no window"),
  default: (value) => (value == null ? "no default" : `a default of ${value}`),
  aggregation: (how) => `the ${{ once: "first value", sum: "sum", max: "largest value", last: "last value" }[how]} counts`,
  from: (source) => `from ${sourceText(source)}`,
  ratio: (parts) => parts?.map(named).join(" per ") ?? "no ratio",
};

function metricEdits(before, after) {
  const [old, now] = [before, after].map((metrics) => new Map(Object.entries(metrics ?? {})));
  return [...new Set([...old.keys(), ...now.keys()])].flatMap((name) => {
    if (!old.has(name) || !now.has(name)) return `${now.has(name) ? "Added" : "Removed"} the metric ${named(name)}`;
    const changed = Object.entries(METRIC_OPTIONS).filter(([option]) => JSON.stringify(old.get(name)[option]) !== JSON.stringify(now.get(name)[option]));
    return changed.length ? `Changed the metric ${named(name)} (${changed.map(([option, text]) => text(now.get(name)[option])).join(", ")})` : [];
  });
}

function edit({ option, arm, before, after }, metrics) {
  if (option === "guardrails") return guardrailEdits(before, after, metrics);
  if (option === "concluded") return after ? `Concluded it, and shipped ${after.ship ?? "the bandit itself"}` : "Opened it again";
  if (option === "audit") return `Turned the audit ${after ? "on" : "off"}`;
  if (option === "goal") return `Set the goal to ${after ? goalText(after) : "the reward alone"}`;
  if (option === "metrics") return metricEdits(before, after);
  if (option === "reward_from") return `The reward now comes from ${sourceText(after)}`;
  if (option === "pinned_version") return after == null ? "Undid the rollback" : `Rolled back to version ${after}`;
  if (option === "erased_decisions") return after ? `Erased ${counted(after, "decision")}` : "Erased the traces of a person without decisions";
  if (option === "old_rule") return `The old rule went from ${ruleName(before)} to ${ruleName(after)}, so the lift began anew`;
  if (option === "holdout" && before && after && before.share === after.share) return "Changed the holdout's arm";
  if (option === "holdout" && after?.share === 1) return "Stopped the bandit";
  if (option === "holdout" && before?.share === 1) return `Resumed the bandit, with ${after?.share ? `a holdout of ${percent(after.share)}` : "no holdout"}`;
  if (option === "min_exploration") return `Set the random draws to at least ${percent(after)}`;
  if (option === "burn_in") return `Set the first decisions that are drawn evenly to ${count(after)}`;
  if (option === "holdout") return after ? `Set the holdout to ${percent(after.share)}` : "Removed the holdout";
  if (arm == null) return typeof after === "object" && after ? `Changed ${option}` : `Set ${option} to ${after ?? "none"}`;
  if (!after) return `Removed ${arm}`;
  if (after.paused !== (before?.paused ?? false)) return `${after.paused ? "Paused" : "Resumed"} ${arm}`;
  if (before && limitsText(before) !== limitsText(after)) return `Set the limits of ${arm}: ${limitsText(after) || "none"}`;
  if (before && JSON.stringify(before.payload) !== JSON.stringify(after.payload)) return `Changed the payload of ${arm}`;
  return !before ? `Added ${arm}` : after.value !== before.value ? `Changed the value of ${arm} from ${number(before.value)} to ${number(after.value)}` : `Changed the features of ${arm}`;
}

export function changeText({ edits }, metrics) {
  const texts = edits.flatMap((each) => edit(each, metrics));
  return texts.slice(0, 3).join("; ") + (texts.length > 3 ? `; and ${texts.length - 3} more` : "");
}

export function showChanges(changes) {
  const roles = { admin: "with an admin key", keyless: "without a key", import: "by an import", guardrail: "by a guardrail" };
  const lines = changes.slice(0, 100).map((change) => `${moment(change.time)}: ${change.text}, ${change.by ? `by ${change.by}` : roles[change.role] ?? change.role}${change.reason ? `: ${change.reason}` : ""}`);
  showList(byId("changes"), lines.length ? lines : ["None."]);
}
