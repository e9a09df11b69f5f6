// @ts-nocheck
// The table of arms. Rows are updated in place, so that a refresh takes nobody's keyboard focus away.
import { limit as setLimits, pause, setValue } from "./actions.js";
import { byId, count, element, number, percent, sentence, setText, showList } from "./dom.js";
import { REWARD } from "./metrics.js";
import { inPlainWords } from "./problems.js";
import { limitsText, STATES } from "./sentences.js";

const PAGE = 15;
const COLUMNS = [["name", "Arm"], ["decisions", "Traffic"], ["rate", "Reward"], ["mean", "If everyone got it"], ["trend", "Trend"], ["state", "State"]];
const OUTCOME = COLUMNS.findIndex(([key]) => key === "rate");
const rows = new Map();
// Null while the log is being analysed.
let estimates = null;
let [view, sortedBy, direction, limit] = [null, "decisions", -1, PAGE];

// Each arm's share of the period's last quarter, and how far that is from its share before: 0 if within noise.
function trends(points) {
  const [first, last] = [points[0], points.at(-1)];
  const middle = points.findLast((point) => point.decisions <= (first.decisions + 3 * last.decisions) / 4);
  return (name) => {
    if (!middle || !Object.hasOwn(last.arms, name)) return {};
    const total = (point) => (Object.hasOwn(point.arms, name) ? point.arms[name] : 0);
    const sizes = [middle.decisions - first.decisions, last.decisions - middle.decisions];
    if (Math.min(...sizes) < 50) return {};
    const [before, lately] = [total(middle) - total(first), total(last) - total(middle)].map((gained, k) => Math.min(1, Math.max(0, gained / sizes[k])));
    const usual = (before * sizes[0] + lately * sizes[1]) / (sizes[0] + sizes[1]);
    const noise = Math.sqrt(usual * (1 - usual) * (1 / sizes[0] + 1 / sizes[1]));
    return { lately, trend: Math.abs(lately - before) > Math.max(4 * noise, usual / 10) ? lately - before : 0 };
  };
}

export function showArms({ arms, experiment, points, decisions, metric, isAdmin }) {
  const options = new Map(experiment.arms.map((arm) => [arm.name, arm]));
  const trend = trends(points);
  const all = Object.entries(arms).map(([name, arm]) => ({ ...arm, name, options: options.get(name), ...trend(name), rate: arm.rewards ? arm.total_reward / arm.rewards : null }));
  view = { experiment: experiment.name, all, decisions, format: metric.format, outcome: metric.name === REWARD ? "Reward" : "Mean", isAdmin };
  setText(byId("arms").rows[0].cells[OUTCOME].firstChild, view.outcome);
  draw();
}

export function showEstimates(arms) {
  estimates = arms && new Map(Object.entries(arms));
  // A reason that holds for every arm is said once.
  const [first, ...rest] = Object.values(arms ?? {}).map(({ interval, reason }) => !interval && reason);
  const common = first && rest.every((reason) => reason === first) ? `The arms cannot be compared. ${sentence(inPlainWords(first))}` : "";
  setText(byId("no-estimates"), common);
  byId("no-estimates").hidden = !common;
  draw();
}

export function resetArms() {
  [view, estimates] = [null, null];
  rows.clear();
  byId("arms").tBodies[0].replaceChildren();
  byId("search").value = "";
  limit = PAGE;
}

function draw() {
  if (!view) return;
  const search = byId("search").value.trim().toLowerCase();
  const found = view.all.filter((arm) => arm.name.toLowerCase().includes(search)).map((arm) => ({ ...arm, mean: estimates?.get(arm.name)?.mean }));
  const listed = found.filter((arm) => arm.state !== "removed").sort(order);
  const shown = listed.slice(0, limit).map(row);
  const body = byId("arms").tBodies[0];
  if (shown.length !== body.rows.length || shown.some((each, k) => body.rows[k] !== each)) {
    const focused = body.contains(document.activeElement) && document.activeElement;
    body.replaceChildren(...shown);
    if (focused) focused.focus({ preventScroll: true });
  }
  for (const [name, each] of rows) if (!each.isConnected) rows.delete(name);
  COLUMNS.forEach(([key], k) => (byId("arms").rows[0].cells[k].ariaSort = key !== sortedBy ? "none" : direction > 0 ? "ascending" : "descending"));
  byId("no-arms").hidden = listed.length > 0;
  byId("no-arms").textContent = search ? "No arm has that name." : "No request has brought an arm yet.";
  byId("more").hidden = listed.length <= limit;
  byId("more").textContent = `Show more (${count(limit)} of ${count(listed.length)} are shown)`;
  const removed = found.filter((arm) => arm.state === "removed");
  byId("removed").hidden = !removed.length;
  setText(byId("removed").firstChild, `Removed arms (${count(removed.length)})`);
  showList(byId("removed").lastChild, removed.slice(0, 200).map((arm) => `${arm.name}: ${count(arm.decisions)} decisions, ${view.outcome.toLowerCase()} ${view.format(arm.rate)}`));
}

function order(a, b) {
  const [x, y] = [a[sortedBy], b[sortedBy]];
  if (x == null || y == null) return (x == null) - (y == null);
  return direction * (typeof x === "string" ? x.localeCompare(y, "en", { numeric: true }) : x - y);
}

function row(arm) {
  if (!rows.has(arm.name)) {
    const cell = ([, label]) => {
      const made = element("td", "", element("span"), element("small"));
      made.dataset.label = label;
      return made;
    };
    const buttons = [0, 1, 2].map(() => Object.assign(element("button", "quiet"), { type: "button" }));
    rows.set(arm.name, element("tr", "", ...COLUMNS.map(cell), element("td", "actions", ...buttons)));
  }
  const each = rows.get(arm.name);
  each.cells[OUTCOME].dataset.label = view.outcome;
  const estimate = estimates?.get(arm.name);
  const why = byId("no-estimates").hidden && estimate?.reason ? `: ${inPlainWords(estimate.reason)}` : "";
  const doubt = !estimates ? "analysing…" : estimate ? `${arm.mean == null ? "the log cannot tell" : "no interval"}${why}` : "";
  const texts = [
    [arm.name, arm.value != null && arm.value !== 1 ? `value ${number(arm.value)}` : ""],
    [percent(view.decisions ? arm.decisions / view.decisions : 0), count(arm.decisions) + (arm.decisions || !arm.samples ? "" : `, and ${count(arm.samples)} from elsewhere`)],
    [view.format(arm.rate), arm.reward_interval?.map((end) => view.format(end)).join(" to ") ?? ""],
    [view.format(arm.mean), estimate?.interval?.map((end) => view.format(end)).join(" to ") ?? doubt],
    arm.trend == null ? ["–", ""] : [!arm.trend ? "Steady" : arm.trend > 0 ? "▲ Gaining" : "▼ Losing", `lately ${percent(arm.lately, 2)}`],
    [arm.at_cap ? "At its cap" : STATES[arm.state], arm.options ? limitsText(arm.options, arm) : ""],
  ];
  texts.forEach((parts, k) => parts.forEach((text, part) => setText(each.cells[k].children[part], text)));
  const [paused, { experiment }] = [arm.state === "paused", view];
  const actions = [[paused ? "Resume" : "Pause", () => pause(experiment, arm.name, !paused)], ["Value", () => setValue(experiment, arm.name)], ["Limits", () => setLimits(experiment, arm.name)]];
  actions.forEach(([verb, onclick], k) => {
    const button = each.cells[COLUMNS.length].children[k];
    setText(button, verb);
    // The value of an arm that is not registered comes with each request.
    Object.assign(button, { onclick, hidden: !view.isAdmin || arm.state === "other" || (k > 0 && arm.state === "open") });
  });
  return each;
}

for (const [key, label] of COLUMNS) {
  const button = Object.assign(element("button", "sort", label), { type: "button" });
  button.addEventListener("click", () => {
    [sortedBy, direction] = [key, key === sortedBy ? -direction : ["name", "state"].includes(key) ? 1 : -1];
    draw();
  });
  byId("arms").rows[0].append(Object.assign(element("th", "", button), { scope: "col" }));
}
byId("arms").rows[0].append(element("td"));
byId("search").addEventListener("input", draw);
byId("more").addEventListener("click", () => {
  limit *= 3;
  draw();
});
