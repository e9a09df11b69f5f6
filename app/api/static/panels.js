// @ts-nocheck
import { byId, count, counted, duration, element, moment, named, number, percent, sentence, showFigures, showList } from "./dom.js";
import { inPlainWords } from "./problems.js";

const STALE_SECONDS = 60;
const LISTED_ARMS = 8;

export function showTraffic(stats, format, isFixed) {
  showFigures("traffic-figures", [
    ["Decisions", count(stats.decisions), "since the start"],
    ["Learned from", count(stats.samples), stats.surplus_samples ? `less ${count(stats.surplus_samples)} of the most frequent visitors` : "with a known reward"],
    ["Average reward", format(stats.reward.mean_reward)],
    ...(isFixed ? [] : [["Picked at random", percent(stats.exploration_rate, 2), "of the bandit's, now"]]),
  ]);
}

export function showWarnings(warnings) {
  showList(byId("warnings"), warnings.map(({ message, requests }) => `⚠ ${sentence(inPlainWords(message))}` + (requests ? ` Requests in the last day: ${count(requests)}.` : "")));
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
    ["Failed fits", count(stats.failed_fits), failing ? `${counted(failing, "arm")} failing now` : "", failing > 0],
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

export function table(headers, rows) {
  const line = (tag, cells) => element("tr", "", ...cells.map((cell, k) => element(tag, k ? "number" : "", ...[cell].flat())));
  return element("table", "", line("th", headers), ...rows.map((cells) => line("td", cells)));
}

// With a goal or guardrails: what is expected of each arm, and what the limits charge it.
export function chargesOf(arms, metrics, aim) {
  if (arms[0]?.[1].goal == null) return [];
  const figure = (name, value) => metrics.find((metric) => metric.name === name)?.format(value) ?? number(value);
  const lines = (figures, text) => Object.entries(figures).map(([name, value]) => element("div", "", text(name, value)));
  const rows = arms.map(([name, { metrics: expected, goal, charges }]) => [
    name,
    lines({ ...expected, ...(aim.weights && { goal }) }, (metric, value) => `${metric}: ${figure(metric, value)}`),
    !charges ? "Only admins see it" : Object.keys(charges).length ? lines(charges, (limit, value) => element("span", "", aim.format(value, true).replace("+", ""), element("small", "", limit))) : "Nothing",
  ]);
  const note = `A limit charges its price times the expected metric. The choice goes by ${aim.label}, less the charges.`;
  return [Object.assign(table(["Arm", "Expected", "The limits charge"], rows), { className: "charges" }), element("p", "faint", note)];
}

export function explanationOf({ arm, explanation, from_typical: moves, warnings = [] }, metrics, aim) {
  const [{ format }] = metrics;
  const arms = Object.entries(explanation.arms).sort((a, b) => b[1].probability - a[1].probability || b[1].whole - a[1].whole);
  const terms = (name) => Object.entries(moves?.[name] ?? {}).slice(0, 3).map(([covariate, move]) => `${covariate} ${move > 0 ? "▲" : "▼"}`).join(", ");
  const rows = arms.slice(0, LISTED_ARMS).map(([name, entry]) =>
    [[name, element("div", "faint", terms(name))], percent(entry.probability), format(entry.whole), format(entry.optimism, true)]);
  return [
    ...warnings.map(({ message }) => element("p", "notice", sentence(message))),
    element("p", "", "It would most likely pick ", element("strong", "", arm), ". An arm that it is still unsure of gets a bonus on top of its expected reward."),
    ...(explanation.passed_over ? [element("p", "caution", explanation.passed_over)] : []),
    table(["Arm", "Chance", "Expected", "Bonus"], rows),
    element("p", "faint", moves ? "▲ and ▼: this user's value raises or lowers the arm's expected reward, against the typical recent user's." : "Too few users have a reward yet to say how this one differs from the typical."),
    ...chargesOf(arms.slice(0, LISTED_ARMS), metrics, aim),
  ];
}

export function comparisonOf({ samples, policies }, format, lowerIsBetter) {
  if (!samples) return [element("p", "faint", "No decision has a reward yet.")];
  const label = (name) => ({ logged: "What was done", uniform: "An arm at random" })[name] ?? `Always ${name.slice("always:".length)}`;
  const [logged, uniform, ...fixed] = Object.entries(policies);
  fixed.sort(([, a], [, b]) => !!a.warning - !!b.warning || (lowerIsBetter ? 1 : -1) * (a.snips - b.snips));
  const listed = [logged, uniform, ...fixed.slice(0, LISTED_ARMS)];
  const rows = listed.map(([name, { snips, interval, warning }]) =>
    [label(name), format(warning ? null : snips), warning || !interval ? "cannot tell" : interval.map((end) => format(end)).join(" to ")]);
  const doubts = [...Map.groupBy(listed, ([, { warning }]) => warning)].filter(([warning]) => warning)
    .map(([warning, own]) => element("p", "caution", `${own.map(([name]) => label(name)).join(", ")}: ${inPlainWords(warning)}.`));
  return [table(["Policy", "Estimate", "95% interval"], rows), ...doubts];
}

const finalText = (closes) => (closes ? `; final at ${moment(closes)}` : "");
const valueText = (value, isDefault) => (value == null ? "None yet" : `${value}${isDefault ? ", the default" : ""}`);
const correctionsText = (corrections) => corrections.map(({ reward, corrected_to }) => `from ${number(reward, false, 9)} to ${corrected_to}`).join("; ");

function metricText({ value, defaulted, window_closes: closes, corrections, removed, unlearned }) {
  const use = removed ? "; the metric has been removed" : unlearned ? "; kept, but not learned from" : "";
  return valueText(value, defaulted) + finalText(closes) + (corrections.length ? `; corrected ${correctionsText(corrections)}` : "") + use;
}

export function decisionOf(decision) {
  const how = { random: "at random", holdout: "by the old rule", observed: decision.model_version === 0 ? "by the caller, as its fallback" : "elsewhere" }[decision.mode] ?? "by the model";
  const facts = [
    ["Decision", decision.decision_id],
    ["Experiment", decision.experiment],
    ["Time", moment(decision.time)],
    ["Arm", `${decision.arm}${decision.slot > 1 ? ` in slot ${decision.slot}` : ""}, chosen ${how}${decision.probability ? ` with a chance of ${percent(decision.probability)}` : ""}`],
    ["The bandit's choice", decision.shadow_arm],
    ["Given instead", decision.override_arm],
    ["Reward", decision.deferred ? "It has not been shown" : valueText(decision.reward, decision.defaulted) + finalText(decision.window_closes)],
    ["Corrected", correctionsText(decision.corrections)],
    ...Object.entries(decision.metric_details).map(([name, own]) => [named(name), metricText(own)]),
    ["Candidates", decision.arms && count(decision.arms.length)],
    ["Covariates", JSON.stringify(decision.covariates)?.slice(0, 2000)],
  ];
  return [element("table", "", ...facts.filter(([, text]) => text).map(([name, text]) => element("tr", "", element("th", "", name), element("td", "", text))))];
}
