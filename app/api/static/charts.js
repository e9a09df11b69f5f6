// @ts-nocheck
import { byId, element } from "./dom.js";
import { isAlike } from "./verdict.js";

export const FONT = { family: "system-ui, sans-serif", size: 12 };
export const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"];
const GREY = "#77828f";
const RED = "#b3261e";
const BAND = "rgba(0,114,178,0.16)";
const MOST_MARKS = 30;
// A guardrail's recent mean is that of this share of the period's values.
const LATELY = 0.1;
const CONFIG = { displayModeBar: false, responsive: true };

// Plotly reads a few HTML tags and its own %{...} templates in labels.
export function plain(name, most = 24) {
  const short = [...name].length > most ? `${[...name].slice(0, most - 1).join("")}…` : name;
  return short.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}

// Plotly shows a time as it is written, so it is written in the viewer's zone.
function local(time) {
  const date = new Date(time);
  return new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 19);
}

// All charts over time cover the same time. It is at least a few seconds, or the ticks would be milliseconds.
function timeSpan(points, changes) {
  if (!points.length) return {};
  const [start, end, changed] = [points[0], points.at(-1), changes[0] ?? points[0]].map((each) => Date.parse(each.time));
  return { range: [local(start), local(Math.max(end, changed + 1000, start + 5000))] };
}

export function legendItem(colour, label) {
  const swatch = element("i");
  swatch.style.background = colour;
  return element("li", "", swatch, label);
}

// The legend is our own, since it must wrap on a phone; `swatch` puts a trace in it.
function draw(chart, legend, points, changes, traces, yaxis) {
  const visible = traces.some((trace) => trace.x.length);
  const marks = visible ? changes.slice(0, MOST_MARKS).map((change) => ({ x: local(change.time), text: change.text })) : [];
  legend.replaceChildren(...traces.filter((trace) => visible && trace.swatch).map((trace) => legendItem(trace.swatch, trace.label ?? trace.name)));
  if (marks.length) legend.append(element("li", "", "▼ A change"));
  const layout = {
    margin: { l: 48, r: 20, t: 18, b: 36 },
    font: FONT,
    showlegend: false,
    hovermode: "x unified",
    hoverdistance: -1,
    hoverlabel: { namelength: -1 },
    shapes: marks.map(({ x }) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: "#1b2430", width: 1, dash: "dot" } })),
    annotations: visible ? marks.map(({ x, text }) => ({ x, y: 1, yref: "paper", yanchor: "bottom", text: "▼", hovertext: plain(text, 60), showarrow: false })) : [{ text: "Nothing to show yet", showarrow: false, xref: "paper", yref: "paper" }],
    xaxis: { tickangle: 0, nticks: innerWidth < 600 ? 3 : 6, type: "date", fixedrange: true, ticklabelstandoff: 6, visible, ...timeSpan(points, changes) },
    yaxis: { fixedrange: true, visible, ...yaxis },
  };
  Plotly.react(chart, traces.map((trace) => ({ ...trace, name: plain(trace.name) })), layout, CONFIG);
}

// Each comparison has a line of its own.
function comparisonsOf(points) {
  const all = [];
  points.forEach((point, k) => {
    const before = points[k - 1];
    if (!before || (before.has_ended && (!point.has_ended || point.period.decisions < before.period.decisions))) all.push([]);
    if (point.period.interval && !isAlike(point.period)) all.at(-1).push(point);
  });
  return all.filter((known) => known.length);
}

export function drawLift(points, changes, inPoints) {
  const [settled, edge] = [[0], { line: { width: 0, color: COLOURS[0] } }];
  const traces = comparisonsOf(points).flatMap((known, k) => {
    const values = (value) => known.map((point) => value(point.period) * (inPoints ? 100 : 1));
    const line = (name, y, style) => ({ name, x: known.map((point) => local(point.time)), y, mode: known.length > 1 ? "lines" : "markers", ...style });
    const [lows, highs] = [0, 1].map((end) => values((lift) => lift.interval[end]));
    // The first intervals are so wide that they would flatten all the rest.
    settled.push(...[lows, highs].flatMap((ends) => ends.slice(Math.floor(known.length / 8))));
    return [
      line("At least", lows, edge),
      line("At most", highs, { ...edge, fill: "tonexty", fillcolor: BAND, swatch: !k && BAND, label: "95% interval, however often you look" }),
      line("Lift", values((lift) => lift.difference), { swatch: !k && COLOURS[0], line: { color: COLOURS[0], width: 3 } }),
    ];
  });
  const [low, high] = [Math.min(...settled), Math.max(...settled)];
  draw("lift-chart", byId("lift-chart-legend"), points, changes, traces, { hoverformat: "+.3~r", zerolinecolor: GREY, zerolinewidth: 2, range: [low - (high - low) / 10, high + (high - low) / 10] });
}

export function drawShares(points, changes) {
  const steps = points.slice(1).map((point, i) => [points[i], point]).filter(([a, b]) => b.decisions > a.decisions);
  const first = new Map(Object.entries(points[0]?.arms ?? {}));
  const totals = Object.entries(points.at(-1)?.arms ?? {}).map(([name, total]) => [name, total - (first.get(name) ?? 0)]);
  const busiest = new Set(totals.filter(([name]) => name !== "other" || totals.length <= COLOURS.length).toSorted((a, b) => b[1] - a[1]).slice(0, COLOURS.length).map(([name]) => name));
  const names = totals.map(([name]) => name).filter((name) => busiest.has(name));
  const total = (point, name) => (Object.hasOwn(point.arms, name) ? point.arms[name] : 0);
  // An arm that has just come to be among the busiest brings its whole past along.
  const gained = (name, [a, b]) => (Object.hasOwn(a.arms, name) || !Object.hasOwn(a.arms, "other") ? Math.max(0, total(b, name) - total(a, name)) : 0);
  const share = (name, step) => Math.min(1, gained(name, step) / (step[1].decisions - step[0].decisions));
  // The first step's share also stands at its start, so that one step already has a width.
  const x = steps.length ? [steps[0][0], ...steps.map(([, b]) => b)].map((p) => local(p.time)) : [];
  const area = (name, color, value) =>
    ({ name, x, y: [...steps.slice(0, 1), ...steps].map(value), stackgroup: "all", mode: "lines", line: { width: 0, color }, fillcolor: color, swatch: color });
  const traces = names.map((name, i) => area(name, COLOURS[i], (step) => share(name, step)));
  if (totals.length > names.length) {
    const rest = (step) => 1 - names.reduce((sum, name) => sum + share(name, step), 0);
    traces.push(area("Other arms", "#c9cfd7", rest));
  }
  draw("share-chart", byId("share-chart-legend"), points, changes, traces, { range: [0, 1], tickformat: ".0%" });
}

export const erase = (chart) => Plotly.purge(chart);
const formatsOf = ({ isRate }) => (isRate ? { tickformat: ".3~p", hoverformat: ".3~p" } : { hoverformat: ".4~r" });

export function drawGuardrail(chart, legend, report, k, points, changes, metric) {
  const { at_most: most, at_least: least, times } = report;
  const known = points.map(({ time, guardrails }) => ({ x: local(time), ...guardrails[k] })).filter(({ mean }) => mean != null);
  const stretch = Math.max(1, LATELY * (known.at(-1)?.decisions - known[0]?.decisions));
  function lately({ decisions, mean }) {
    const from = known.findLast((point) => point.decisions <= decisions - stretch);
    return from ? (decisions * mean - from.decisions * from.mean) / (decisions - from.decisions) : null;
  }
  const line = (name, value, style, swatch = style.color) => ({ name, x: known.map(({ x }) => x), y: known.map(value), mode: known.length > 1 ? "lines" : "markers", line: style, swatch });
  const limits = [most, least].filter((bound) => bound != null).map((bound, i) =>
    line("The limit", ({ holdout_mean: held }) => (!times ? bound : held == null ? null : bound * held), { color: RED, width: 2, dash: "dash" }, i ? null : RED));
  const traces = [line("Lately", lately, { color: COLOURS[4], width: 1.5 }), line("Mean since it was set", ({ mean }) => mean, { color: COLOURS[0], width: 3 }), ...limits];
  draw(chart, legend, points, changes, traces, { rangemode: "tozero", ...formatsOf(metric) });
}

export function drawTradeoff(chart, legend, { limit, limits, goal }, metric, aim) {
  // Where less is better, the goal is the reward's negative.
  const y = goal.map((value) => (aim.lowerIsBetter ? -value : value) * (aim.family === "logistic" && !aim.isRate ? 100 : 1));
  legend.replaceChildren(legendItem(COLOURS[2], `What the models expect of ${aim.label} under each limit`), legendItem(RED, "The present limit"));
  Plotly.react(chart, [
    { name: "Expected", x: limits, y, mode: "lines", line: { color: COLOURS[2], width: 3 } },
    { name: "Now", x: [limit], y: [y[limits.indexOf(limit)]], mode: "markers", marker: { color: RED, size: 12 }, hoverinfo: "skip" },
  ], {
    margin: { l: 48, r: 20, t: 18, b: 40 },
    font: FONT,
    showlegend: false,
    hovermode: "x unified",
    xaxis: { fixedrange: true, zeroline: false, title: { text: `Limit on ${plain(metric.name)}`, font: FONT, standoff: 6 }, ...formatsOf(metric) },
    yaxis: { fixedrange: true, ...formatsOf(aim) },
  }, CONFIG);
}
