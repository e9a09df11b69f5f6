import { byId, count, duration, element, moment, number, percent, setText, showFigures, showList } from "./dom.js";

const STALE_SECONDS = 60;
const LISTED_ARMS = 8;

export function showLift(lift, options, format) {
  const isPaused = options.arms.some((arm) => arm.paused && arm.name === options.holdout?.arm);
  const isRule = lift.against === "holdout" && !isPaused;
  const other = isRule ? "the old rule" : "picking arms at random";
  const share = lift.baseline_reward > 0 ? `, by about ${count(Math.round((100 * Math.abs(lift.difference)) / lift.baseline_reward))}%` : "";
  const shadow = options.holdout?.share === 1;
  const [style, verdict] = {
    better: ["good", `Yes. It does better than ${other}${share}.`],
    worse: ["bad", `No. It does worse than ${other}${share}. A holdout of 100% puts everyone back on the old rule.`],
    unproven: ["", lift.interval ? `Not proven yet: it may do better or worse than ${other}.` : `${lift.unbalanced ? "No verdict" : shadow ? "It only watches" : "Too early to say"}: ${lift.reason}.`],
  }[lift.verdict];
  byId("verdict").className = style;
  setText(byId("verdict"), verdict + (lift.returns ? ` People come back ${lift.returns} often than under the old rule.` : ""));
  const people = lift.baseline_units && lift.units < lift.decisions ? ` for ${count(lift.baseline_units)} people` : "";
  setText(byId("lift-title"), `Lift over ${other}, per decision${options.lower_is_better ? " (below zero is better)" : ""}`);
  showFigures("reward-figures", [
    ["The bandit", format(lift.interval && lift.baseline_reward + lift.difference), "per decision"],
    [isRule ? "The old rule" : "Random play", format(lift.baseline_reward), `from ${count(lift.baseline_decisions)} decisions${people}${lift.rule_changed ? ` since it changed, ${moment(lift.rule_changed)}` : ""}`],
    ["Lift", format(lift.difference, true), lift.interval && `95%: ${lift.interval.map((end) => format(end, true)).join(" to ")}`],
    ...(lift.agreement == null ? [] : [["Agreement", percent(lift.agreement, 2), "with the old rule"]]),
  ]);
}

// At the pace of the last quarter of the period.
export function showTimeToVerdict({ decisions_to_verdict: more, interval, verdict }, points) {
  const [from, last] = [points.at(Math.min(-2, -points.length >> 2)), points.at(-1)];
  const pace = from ? (last.rewards - from.rewards) / ((Math.max(Date.now(), new Date(last.time)) - new Date(from.time)) / 1000) : 0;
  const time = pace > 0 ? `, or about ${duration(Math.max(more / pace, 1))} at the present pace` : "";
  const text = more ? `If the difference stays as it is, a verdict takes about ${count(more)} more decisions${time}.` : "The difference is so small that no verdict is in sight.";
  setText(byId("to-verdict"), interval && verdict === "unproven" ? text : "");
}

export function showTraffic(stats, format) {
  showFigures("traffic-figures", [
    ["Decisions", count(stats.decisions), "since the start"],
    ["Learned from", count(stats.samples), stats.surplus_samples ? `less ${count(stats.surplus_samples)} of the most frequent visitors` : "with a known reward"],
    ["Average reward", format(stats.reward.mean_reward)],
    ["Picked at random", percent(stats.exploration_rate, 2), "of the bandit's, now"],
  ]);
}

export function showWarnings(warnings) {
  const sentence = (text) => `⚠ ${text[0].toUpperCase()}${text.slice(1)}.`;
  showList(byId("warnings"), warnings.map(({ message, requests }) => sentence(message) + (requests ? ` Requests in the last day: ${count(requests)}.` : "")));
}

export function showHealth(stats, status) {
  const decide = status.routes["/decide"] ?? status.routes["/decide/batch"];
  const errors = Object.values(status.routes).flatMap((route) => Object.entries(route.statuses))
    .reduce((sum, [code, n]) => sum + (code >= 500 ? n : 0), 0);
  const failing = Object.values(stats.arms).filter((arm) => arm.error).length;
  const within = (seconds) => (seconds == null ? "–" : `≤ ${duration(seconds)}`);
  showFigures("health", [
    ["Model age", duration(stats.model_age_seconds)],
    ["Not yet fitted", count(stats.unfitted_samples), stats.unfitted_samples ? `samples, for ${duration(stats.model_lag_seconds)}` : "samples", stats.model_lag_seconds > STALE_SECONDS],
    ["Failed fits", count(stats.failed_fits), failing ? `${failing} arms failing now` : "", failing > 0],
    ["Rewards awaited", count(stats.awaiting_reward), `${count(stats.feedback.defaulted)} more took the default`],
    ["Rewards late", count(stats.feedback.late + stats.feedback.overdue), `${count(stats.feedback.late)} of them refused`],
    ...(stats.feedback.unmatched ? [["Rewards unmatched", count(stats.feedback.unmatched), "their person had no open decision"]] : []),
    ["Extreme values", count(stats.altered.rewards + stats.altered.covariates), "far beyond the rest, and capped for learning"],
    ...(stats.unreadable_values ? [["Unreadable values", count(stats.unreadable_values), "under today's covariate types; learned as missing", true]] : []),
    ...(stats.left_out.length ? [["Covariates left out", count(stats.left_out.length), stats.left_out.slice(0, 5).map((each) => each.covariate).join(", ")]] : []),
    ["Time to decide", within(decide?.p50_within_seconds), `median; 99% ${within(decide?.p99_within_seconds)}`],
    ["Server errors", count(errors), "in all"],
    ["Workers", count(status.workers), status.workers ? "" : "start gmcp worker", !status.workers],
    ["Redis", { up: "Up", down: "Down", unused: "Not used" }[status.redis], status.redis === "down" ? "deciding without it" : "", status.redis === "down"],
  ]);
}

function table(headers, rows) {
  const line = (tag, cells) => element("tr", "", ...cells.map((cell, k) => element(tag, k ? "number" : "", ...[cell].flat())));
  return element("table", "", line("th", headers), ...rows.map((cells) => line("td", cells)));
}

export function explanationOf({ arm, explanation, warnings = [] }, format) {
  const arms = Object.entries(explanation.arms).sort((a, b) => b[1].probability - a[1].probability || b[1].whole - a[1].whole);
  const terms = (features) => Object.entries(features).slice(0, 3).map(([name, term]) => `${name} ${term > 0 ? "▲" : "▼"}`).join(", ");
  const rows = arms.slice(0, LISTED_ARMS).map(([name, entry]) =>
    [[name, element("div", "faint", terms(entry.features))], percent(entry.probability), format(entry.whole), format(entry.optimism, true)]);
  return [
    ...warnings.map(({ message }) => element("p", "notice", message)),
    element("p", "", "It would most likely pick ", element("strong", "", arm), ". An arm that it is still unsure of gets a bonus on top of its expected reward."),
    table(["Arm", "Chance", "Expected", "Bonus"], rows),
  ];
}

export function comparisonOf({ samples, policies }, format, lowerIsBetter) {
  if (!samples) return [element("p", "faint", "No decision has a reward yet.")];
  const label = (name) => ({ logged: "What was done", uniform: "An arm at random" })[name] ?? `Always ${name.slice("always:".length)}`;
  const [logged, uniform, ...fixed] = Object.entries(policies);
  fixed.sort(([, a], [, b]) => !!a.warning - !!b.warning || (lowerIsBetter ? 1 : -1) * (a.snips - b.snips));
  const rows = [logged, uniform, ...fixed.slice(0, LISTED_ARMS)].map(([name, { snips, interval, warning }]) =>
    [[label(name), warning && element("div", "faint", `Cannot tell yet: ${warning}.`)], format(warning ? null : snips), warning ? "–" : interval.map((end) => format(end)).join(" to ")]);
  const cure = Object.values(policies).some(({ warning }) => warning) && element("p", "faint", "A rule can be judged only if it was often tried. More random draws help, and cost that share of the bandit's gain.");
  return [table(["Policy", "Reward", "95% interval"], rows), cure || ""];
}

export function unitOf({ decisions, next_offset: more }, erase) {
  if (!decisions.length) return [element("p", "faint", "No decision is logged for this person.")];
  const rows = decisions.slice(-LISTED_ARMS).map(({ time, arm, reward }) => [moment(time), arm, number(reward, false, 6)]);
  const button = Object.assign(element("button", "quiet", "Erase this person"), { type: "button", onclick: erase });
  return [element("p", "", `Decisions: ${more ? "over " : ""}${count(decisions.length)}.`), table(["Time", "Arm", "Reward"], rows), button];
}

export function decisionOf(decision) {
  const how = { random: "at random", holdout: "by the old rule", observed: "elsewhere" }[decision.mode] ?? "by the model";
  const reward = decision.reward == null ? "None yet" : `${decision.reward}${decision.defaulted ? ", the default" : ""}`;
  const facts = [
    ["Experiment", decision.experiment],
    ["Time", moment(decision.time)],
    ["Arm", `${decision.arm}${decision.slot > 1 ? ` in slot ${decision.slot}` : ""}, chosen ${how}${decision.probability ? ` with a chance of ${percent(decision.probability)}` : ""}`],
    ["The bandit's choice", decision.shadow_arm],
    ["Given instead", decision.override_arm],
    ["Reward", decision.deferred ? "It has not been shown" : reward + (decision.window_closes ? `; final at ${moment(decision.window_closes)}` : "")],
    ["Corrected", decision.corrections.map(({ reward, corrected_to }) => `from ${number(reward, false, 9)} to ${corrected_to}`).join("; ")],
    ["Candidates", decision.arms && count(decision.arms.length)],
    ["Covariates", JSON.stringify(decision.covariates)?.slice(0, 2000)],
  ];
  return [element("table", "", ...facts.filter(([, text]) => text).map(([name, text]) => element("tr", "", element("th", "", name), element("td", "", text))))];
}
