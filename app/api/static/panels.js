import { byId, count, duration, element, number, percent, showFigures } from "./dom.js";

const UNITS = { linear: "on the reward", logistic: "on the log-odds of a reward", poisson: "on the log of the count" };
const STALE_SECONDS = 60;
const EXPLAINED_ARMS = 6;

export function showReward({ reward }) {
  const [low, high] = reward.interval ?? [];
  let verdict = ["", "Too early to say: the comparison with random play needs more random draws with a known reward. Raising min_exploration gives more."];
  if (low > 0) {
    const share = reward.random_reward > 0 ? `, about ${count(Math.round((100 * reward.lift) / reward.random_reward))}% more` : "";
    verdict = ["good", `Yes. It earns more than picking arms at random${share}.`];
  } else if (high < 0) {
    verdict = ["bad", "No. It earns less than picking arms at random; check that rewards reach the right decisions."];
  } else if (reward.interval) {
    verdict = ["", "Not proven yet: the lift's interval includes zero. Raising min_exploration narrows it sooner."];
  }
  byId("verdict").className = verdict[0];
  byId("verdict").textContent = verdict[1];
  showFigures("reward-figures", [
    ["Average reward", number(reward.mean_reward), "per decision"],
    ["Random play", number(reward.random_reward), `from ${count(reward.random_draws)} draws`],
    ["Lift", number(reward.lift, true), reward.interval && `95%: ${number(low, true)} to ${number(high, true)}`],
  ]);
}

export function showTraffic(stats) {
  showFigures("traffic-figures", [
    ["Decisions", count(stats.decisions)],
    ["Exploration rate", percent(stats.exploration_rate), "picked at random now"],
    ["All samples (W)", count(stats.samples), "with a known reward"],
    ["Random ones (R)", count(stats.random_samples)],
  ]);
}

export function showHealth(stats, status) {
  const decide = status.routes["/decide"] ?? status.routes["/decide/batch"];
  const errors = Object.values(status.routes).flatMap((route) => Object.entries(route.statuses))
    .reduce((sum, [code, n]) => sum + (code >= 500 ? n : 0), 0);
  const failing = Object.values(stats.arms).filter((arm) => arm.error).length;
  const pinned = stats.pinned_version != null;
  const within = (seconds) => (seconds == null ? "–" : `≤ ${duration(seconds)}`);
  showFigures("health", [
    ["Model age", duration(stats.model_age_seconds), `version ${stats.model_version}${pinned ? ", pinned" : ""}`, pinned],
    ["Not yet fitted", count(stats.unfitted_samples), stats.unfitted_samples ? `samples, for ${duration(stats.model_lag_seconds)}` : "samples", stats.model_lag_seconds > STALE_SECONDS],
    ["Failed fits", count(stats.failed_fits), failing ? `${failing} arms failing now` : "", failing > 0],
    ["Rewards missing", count(stats.awaiting_reward), `${count(stats.feedback.defaulted)} more took the default`],
    ["Rewards late", count(stats.feedback.late + stats.feedback.overdue), `${count(stats.feedback.late)} of them refused`],
    ["Time to decide", within(decide?.p50_within_seconds), `median; 99% ${within(decide?.p99_within_seconds)}`],
    ["Server errors", count(errors), "in all"],
    ["Workers", count(status.workers), status.workers ? "" : "start gmcp worker", !status.workers],
    ["Redis", { up: "Up", down: "Down", unused: "Not used" }[status.redis], status.redis === "down" ? "deciding without it" : "", status.redis === "down"],
  ]);
}

export function showArms(stats, limit) {
  const search = byId("search").value.toLowerCase();
  const all = Object.entries(stats.arms);
  const arms = all.filter(([name]) => name.toLowerCase().includes(search));
  if (arms.length > limit) arms.sort((a, b) => b[1].decisions - a[1].decisions);
  byId("unit").textContent = UNITS[stats.family];
  byId("search-label").hidden = all.length <= 6 && !search;
  byId("arms").replaceChildren(...arms.slice(0, limit).map(([name, arm]) => armCard(name, arm, stats.decisions)));
  if (!arms.length) byId("arms").append(element("p", "faint", "No arm has that name."));
  byId("more").hidden = arms.length <= limit;
  byId("more").textContent = `Show more (the busiest ${limit} of ${count(arms.length)} are shown)`;
}

function armCard(name, arm, decisions) {
  const facts = [
    arm.state !== "running" && arm.state,
    `${percent(decisions ? arm.decisions / decisions : 0)} of traffic`,
    `${count(arm.samples)} samples`,
    arm.selected_features > arm.top_features.length && `top ${arm.top_features.length} of ${count(arm.selected_features)}`,
  ];
  const largest = Math.max(...arm.top_features.map((feature) => feature.importance));
  const rows = arm.top_features.map((feature) => {
    const bar = element("div", feature.coefficient < 0 ? "bar down" : "bar");
    bar.style.width = `${(100 * feature.importance) / largest}%`;
    return element("tr", "", element("td", "", feature.name), element("td", "gauge", bar), element("td", "number", number(feature.coefficient, true)));
  });
  return element("article", "", element("h3", "", name), element("p", "faint", facts.filter(Boolean).join(" · ")),
    rows.length ? element("table", "", ...rows) : element("p", "", "No covariate stands out yet."));
}

export function showExplanation({ arm, explanation }) {
  const arms = Object.entries(explanation.arms).sort((a, b) => b[1].probability - a[1].probability || b[1].whole - a[1].whole);
  const terms = (features) => Object.entries(features).slice(0, 3).map(([name, term]) => `${name} ${number(term, true)}`).join(", ");
  const head = element("tr", "", element("th", "", "Arm"), element("th", "number", "Chance"), element("th", "number", "Expected"), element("th", "number", "Bonus"));
  const rows = arms.slice(0, EXPLAINED_ARMS).map(([name, entry]) => element("tr", "",
    element("td", "", name, element("div", "faint", terms(entry.features))), element("td", "number", percent(entry.probability)),
    element("td", "number", number(entry.whole)), element("td", "number", number(entry.optimism, true))));
  byId("explanation").replaceChildren(
    element("p", "", "It would most likely pick ", element("strong", "", arm), ". An arm that it is still unsure of gets a bonus on top of its expected reward."),
    element("table", "", head, ...rows));
}
