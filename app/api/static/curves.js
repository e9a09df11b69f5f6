// @ts-nocheck
// Each arm's expected reward along the covariates that matter most.
import { pathOf, read } from "./api.js";
import { COLOURS, FONT, legendItem, plain } from "./charts.js";
import { byId, element, setText } from "./dom.js";
import { showLeading } from "./leading.js";
import { REWARD } from "./metrics.js";
import { explained } from "./problems.js";

const SHOWN = 4;
const REFRESH_MS = 10000;
const BINS = 24;
const USERS = "rgba(119,130,143,0.22)";
let last = {};

export function resetCurves() {
  last = {};
  byId("curves-card").hidden = true;
  byId("along").replaceChildren();
}

// They cost a reading of the recent users, so they are not asked for at every refresh.
export async function showCurves({ name, tag }, stats, metric) {
  if (last.metric !== metric.name) resetCurves();
  const chosen = byId("along").value;
  // The tag changes with an arm's value, which moves the curves though the model stays.
  const isSame = last.tag === tag && last.chosen === chosen;
  if (last.due === Infinity || (isSame && (last.version === stats.model_version || Date.now() < last.due))) return;
  const mine = (last = { tag, chosen, metric: metric.name, version: stats.model_version, due: Infinity });
  const along = (covariate) => read(`${pathOf(name)}/curves?${new URLSearchParams({ arms: COLOURS.length, ...(metric.name !== REWARD && { metric: metric.name }), ...(covariate != null && { covariate }) })}`);
  // The recent users may have lost a covariate between two calls.
  const unlessGone = (error) => (error.code === "unknown_covariate" ? { values: [] } : Promise.reject(error));
  try {
    const first = await along();
    const names = first.covariates.filter((each, k) => k > 0 && (k < SHOWN || each === chosen));
    const all = [first, ...(await Promise.all(names.map((each) => along(each).catch(unlessGone))))].filter(({ values }) => values.length > 1);
    if (mine !== last) return;
    mine.due = Date.now() + (all.length ? REFRESH_MS : 0);
    showProblem("");
    showLeading(first.leading);
    drawAll(first, all, chosen, metric);
  } catch (error) {
    Object.assign(mine, { version: null, due: 0 });
    if (mine === last) showProblem(`The curves could not be read. ${explained(error)}`);
  }
}

function showProblem(text) {
  Object.assign(byId("curves-problem"), { textContent: text, hidden: !text });
  byId("curves").hidden = byId("curves-legend").hidden = Boolean(text);
  if (text) byId("curves-card").hidden = false;
}

function drawAll(first, all, chosen, { isRate, name: metric }) {
  const further = first.covariates.slice(SHOWN);
  byId("curves-card").hidden = !all.length;
  byId("along").parentNode.hidden = !further.length;
  if (document.activeElement !== byId("along")) byId("along").replaceChildren(new Option("–", ""), ...further.map((name) => new Option(name, name, false, name === chosen)));
  byId("curves-legend").replaceChildren(...Object.keys(first.arms).map((arm, k) => legendItem(COLOURS[k], arm)));
  const holder = byId("curves");
  while (holder.children.length > all.length) {
    Plotly.purge(holder.lastChild.lastChild);
    holder.lastChild.remove();
  }
  while (holder.children.length < all.length) holder.append(element("div", "", element("h3"), Object.assign(element("div", "chart"), { role: "img" })));
  // One scale for all, so that a small effect looks small.
  const rewards = all.flatMap(({ arms }) => Object.values(arms).flat());
  const [low, high] = [Math.min(...rewards), Math.max(...rewards)];
  const yaxis = { range: [low - (high - low) / 5, high + (high - low) / 20], fixedrange: true, zeroline: false, ...(isRate ? { tickformat: ".1~%" } : { hoverformat: ".4~r" }) };
  all.forEach((curves, k) => draw(holder.children[k], curves, Object.keys(first.arms), yaxis, metric));
}

// The values lie closer where the users do, so their shares are gathered into even bins.
function density(values, shares) {
  if (values.length <= BINS) return { x: values, y: shares };
  const [start, span] = [values[0], values.at(-1) - values[0]];
  const width = values.every(Number.isInteger) ? Math.ceil(span / BINS) : span / BINS;
  const y = Array(Math.floor(span / width) + 1).fill(0);
  values.forEach((value, k) => (y[Math.floor((value - start) / width)] += shares[k]));
  return { x: y.map((_, bin) => Math.min(start + (bin + 0.5) * width, start + span)), y };
}

function draw({ firstChild: title, lastChild: chart }, { covariate, values, arms, shares }, order, yaxis, metric) {
  setText(title, covariate);
  chart.ariaLabel = `Each arm's expected ${metric} along ${covariate}`;
  const isFlag = values.length === 2 && values[0] === 0 && values[1] === 1;
  const labels = isFlag ? ["no", "yes"] : typeof values[0] === "string" && values.map((value) => plain(value, 14));
  const x = labels ? labels.map((_, k) => k) : values;
  const users = labels ? { x, y: shares, type: "bar", marker: { color: USERS } } : { ...density(values, shares), fill: "tozeroy", fillcolor: USERS, mode: "none" };
  const lines = Object.entries(arms).map(([arm, y]) => {
    const color = COLOURS[order.indexOf(arm)];
    return { name: plain(arm), x, y, mode: labels ? "markers" : "lines", line: { color, width: 2.5 }, marker: { color, size: 10 } };
  });
  Plotly.react(chart, [{ ...users, yaxis: "y2", hoverinfo: "skip" }, ...lines], {
    margin: { l: 48, r: 8, t: 6, b: 36 },
    font: FONT,
    showlegend: false,
    hovermode: "x unified",
    xaxis: { fixedrange: true, showgrid: false, zeroline: false, automargin: true, ...(labels && { tickvals: x, ticktext: labels }) },
    yaxis,
    yaxis2: { overlaying: "y", visible: false, fixedrange: true, range: [0, 7 * Math.max(...users.y)] },
  }, { displayModeBar: false, responsive: true });
  Plotly.Plots.resize(chart).catch(() => {});
}
