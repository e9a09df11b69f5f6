// Each guardrail against its limit, its price, and what other limits would earn.
import { guardrailText, identityOf, isBeyond } from "./aims.js";
import { pathOf, read } from "./api.js";
import { drawGuardrail, drawTradeoff, erase } from "./charts.js";
import { byId, count, counted, element, named, sentence, setText } from "./dom.js";
import { changeGuardrail, removeGuardrail } from "./guarding.js";
import { aimOf, metricsOf } from "./metrics.js";
import { explained, inPlainWords } from "./problems.js";

/** @import { Change, Experiment, GuardrailReport, Metric, Point, Stats } from "./reports.js" */

const REST_PER_MS = 8;
const LEAST_REST_MS = 5000;
/** The rows on the page, whose they are, and when their curves may be asked for again. */
let shown = { key: "", rows: /** @type {ReturnType<typeof newRow>[]} */ ([]), version: -1, due: 0 };

/**
 * @param {GuardrailReport} report
 * @param {Metric} metric
 */
function stateText(report, { format }) {
  const { state, mean, interval, values, recent, limit, times, price } = report;
  const seen = mean == null ? "" : ` The mean is ${format(mean)} over ${counted(values, "decision")}${interval ? ` (95%: ${interval.map((end) => format(end)).join(" to ")})` : ""}.`;
  const line = times && limit != null ? ` The limit comes to ${format(limit)}.` : "";
  const lately = recent ? ` In the latest ${count(recent.decisions)} it is ${format(recent.mean)}, and proven beyond ${format(recent.bound)}.` : "";
  const open = !interval ? "No verdict yet." : isBeyond(report) ? "Beyond its limit so far, though no breach is proven."
    : `Not proven kept or breached${price ? ", as is usual while it steers" : ""}.`;
  return { kept: "Kept.", breached: "⚠ Breached.", unproven: open }[state] + seen + line + lately;
}

/**
 * The price holds for small steps, so it is told for a round one below the limit's size.
 * @param {GuardrailReport} report
 * @param {Metric} metric
 * @param {Metric} aim
 */
function priceText({ price, limit, where, out_of_reach: isOutOfReach }, metric, aim) {
  if (isOutOfReach) return "By the models no choice of arms keeps this limit, so the least harmful are given.";
  if (!price) return "It has no price at present, so it holds the bandit back from nothing.";
  const step = limit ? 10 ** Math.floor(Math.log10(Math.abs(limit) / 2)) : 0.01;
  const size = (/** @type {Metric} */ { format }, /** @type {number} */ value) => format(Number(value.toPrecision(2)), true).replace("+", "");
  return `Its price: a limit looser by ${size(metric, step)} would improve ${aim.label} by about ${size(aim, price * step)}${where ? " among these users" : ""}.`;
}

/**
 * @param {string} name the experiment's
 * @param {GuardrailReport} report
 * @param {Metric[]} metrics
 */
function newRow(name, report, metrics) {
  const title = guardrailText(report, metrics);
  const buttons = Object.entries({ Change: changeGuardrail, Remove: removeGuardrail }).map(([label, open]) =>
    Object.assign(element("button", "quiet", label), { type: "button", onclick: () => open(name, report) }));
  const [overTime, curve] = ["The mean against the limit over time", "What other limits would earn"].map((ariaLabel) => Object.assign(element("div", "chart"), { role: "img", ariaLabel }));
  const [state, reason, price, problem, legend] = [element("p"), element("p", "caution"), element("p"), element("p", "faint", "Loading…"), element("ul", "legend")];
  const curveLegend = element("ul", "legend");
  const onBreach = element("small", "", ` A breach ${report.on_breach === "stop" ? "stops the bandit" : "warns"}.`);
  const node = element("section", "guardrail", element("div", "bar wide", element("h3", "", title, onBreach), ...buttons),
    element("div", "", state, reason, legend, overTime), element("div", "", price, problem, curveLegend, curve));
  return { node: Object.assign(node, { ariaLabel: title }), buttons, state, reason, price, problem, legend, overTime, curveLegend, curve };
}

export function resetGuardrails() {
  for (const { overTime, curve } of shown.rows) [overTime, curve].forEach(erase);
  shown = { key: "", rows: [], version: -1, due: 0 };
  byId("guardrails").replaceChildren();
}

/**
 * A curve takes a while to work out, so they come one by one, at a slower pace than the page.
 * @param {Experiment} experiment
 * @param {Stats} stats
 */
async function showTradeoffs(experiment, { guardrails, model_version: version }) {
  const [mine, started] = [shown, Date.now()];
  if (started < mine.due || version === mine.version) return;
  Object.assign(mine, { version, due: Infinity });
  for (const [k, { problem, curve, curveLegend }] of mine.rows.entries()) {
    const { metric } = guardrails[k];
    const found = await read(`${pathOf(experiment.name)}/tradeoff?${new URLSearchParams({ metric, guardrail: String(k) })}`, { seconds: 60 })
      .catch((error) => ({ limits: [], reason: `what other limits would earn could not be loaded. ${explained(error)}` }));
    if (mine !== shown) return;
    setText(problem, found.reason ? sentence(found.reason) : "");
    curve.hidden = curveLegend.hidden = !found.limits.length;
    if (curve.hidden) mine.version = -1;
    else drawTradeoff(curve, curveLegend, found, metricsOf(experiment).find(({ name }) => name === metric), aimOf(experiment));
  }
  mine.due = Date.now() + Math.max(LEAST_REST_MS, REST_PER_MS * (Date.now() - started));
}

/**
 * @param {Experiment} experiment
 * @param {Stats} stats
 * @param {Point[]} points
 * @param {Change[]} changes
 * @param {boolean} isAdmin
 */
export function showGuardrails(experiment, stats, points, changes, isAdmin) {
  const [metrics, reports] = [metricsOf(experiment), stats.guardrails];
  byId("unguarded").hidden = reports.length > 0;
  setText(byId("unguarded"), metrics.length > 1 ? "No metric has a limit." : "It measures only the reward. To limit a harm or a cost, first add that to the option metrics.");
  byId("add-guardrail").hidden = !isAdmin || (metrics.length < 2 && !reports.length);
  const key = JSON.stringify([experiment.goal, metrics.map(({ isRate }) => isRate), reports.map((each) => identityOf(each) + each.on_breach)]);
  if (key !== shown.key) {
    resetGuardrails();
    Object.assign(shown, { key, rows: reports.map((report) => newRow(experiment.name, report, metrics)) });
    byId("guardrails").append(...shown.rows.map(({ node }) => node));
  }
  for (const [k, row] of shown.rows.entries()) {
    const [report, metric] = [reports[k], metrics.find(({ name }) => name === reports[k].metric)];
    // It may have been added or removed between the two answers.
    if (!metric) return;
    for (const button of row.buttons) button.hidden = !isAdmin;
    setText(row.state, stateText(report, metric));
    row.state.className = { kept: "good", breached: "bad", unproven: "" }[report.state];
    const wait = metric.wait && !report.values && report.decisions ? ` A value of ${named(metric.name)} is final once its window has closed.` : "";
    setText(row.reason, report.reason ? sentence(inPlainWords(report.reason)) + wait : "");
    setText(row.price, priceText(report, metric, aimOf(experiment)));
    drawGuardrail(row.overTime, row.legend, report, k, points, changes, metric);
  }
  showTradeoffs(experiment, stats);
}
