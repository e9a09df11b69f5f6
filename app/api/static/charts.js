import { byId, element } from "./dom.js";

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"];
const GREY = "#77828f";
const BAND = "rgba(119,130,143,0.18)";

// Plotly reads a few HTML tags and its own %{...} templates in labels.
function plain(name) {
  const short = [...name].length > 24 ? `${[...name].slice(0, 23).join("")}…` : name;
  return short.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}

// Plotly shows a time as it is written, so it is written in the viewer's zone.
function local(time) {
  const date = new Date(time);
  return new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 19);
}

// Both charts cover the same time. It is at least a few seconds, or the ticks would be milliseconds.
function timeSpan(points) {
  if (!points.length) return {};
  const [start, end] = [points[0], points.at(-1)].map((point) => Date.parse(point.time));
  return { range: [local(start), local(Math.max(end, start + 5000))] };
}

// The legend is our own, since it must wrap on a phone; `swatch` puts a trace in it.
function draw(id, points, traces, yaxis) {
  const visible = traces.some((trace) => trace.x.length);
  byId(`${id}-legend`).replaceChildren(...traces.filter((trace) => visible && trace.swatch).map((trace) => {
    const swatch = element("i");
    swatch.style.background = trace.swatch;
    return element("li", "", swatch, trace.name);
  }));
  const layout = {
    margin: { l: 48, r: 20, t: 8, b: 36 },
    font: { family: "system-ui, sans-serif", size: 12 },
    showlegend: false,
    hovermode: "x unified",
    hoverdistance: -1,
    hoverlabel: { namelength: -1 },
    annotations: visible ? [] : [{ text: "Nothing to show yet", showarrow: false, xref: "paper", yref: "paper" }],
    xaxis: { type: "date", fixedrange: true, nticks: 5, ticklabelstandoff: 6, visible, ...timeSpan(points) },
    yaxis: { fixedrange: true, visible, ...yaxis },
  };
  Plotly.react(id, traces.map((trace) => ({ ...trace, name: plain(trace.name) })), layout, { displayModeBar: false, responsive: true });
}

export function drawReward(points) {
  const line = (name, shown, value, style) =>
    ({ name, x: shown.map((p) => local(p.time)), y: shown.map(value), mode: shown.length > 1 ? "lines" : "markers", cliponaxis: false, ...style });
  const known = points.filter((p) => p.mean_reward != null);
  const compared = points.filter((p) => p.interval);
  const edge = { mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  draw("reward-chart", points, [
    line("This experiment", known, (p) => p.mean_reward, { swatch: COLOURS[0], line: { color: COLOURS[0], width: 3 } }),
    line("Random play", compared, (p) => p.random_reward, { swatch: GREY, line: { color: GREY, dash: "dash" } }),
    line("", compared, (p) => p.mean_reward - p.interval[1], edge),
    line("95% interval of the gap", compared, (p) => p.mean_reward - p.interval[0], { ...edge, fill: "tonexty", fillcolor: BAND, swatch: BAND }),
  ], { hoverformat: ".3~r" });
}

export function drawShares(points) {
  const steps = points.slice(1).map((point, i) => [points[i], point]).filter(([a, b]) => b.decisions > a.decisions);
  const first = new Map(Object.entries(points[0]?.arms ?? {}));
  const totals = Object.entries(points.at(-1)?.arms ?? {}).map(([name, total]) => [name, total - (first.get(name) ?? 0)]);
  const busiest = new Set(totals.toSorted((a, b) => b[1] - a[1]).slice(0, COLOURS.length).map(([name]) => name));
  const names = totals.map(([name]) => name).filter((name) => busiest.has(name));
  const total = (point, name) => (Object.hasOwn(point.arms, name) ? point.arms[name] : 0);
  const share = (name, [a, b]) => (total(b, name) - total(a, name)) / (b.decisions - a.decisions);
  // The first step's share also stands at its start, so that one step already has a width.
  const x = steps.length ? [steps[0][0], ...steps.map(([, b]) => b)].map((p) => local(p.time)) : [];
  const area = (name, color, value) =>
    ({ name, x, y: [...steps.slice(0, 1), ...steps].map(value), stackgroup: "all", mode: "lines", line: { width: 0, color }, fillcolor: color, swatch: color });
  const traces = names.map((name, i) => area(name, COLOURS[i], (step) => share(name, step)));
  if (totals.length > names.length) {
    const rest = (step) => 1 - names.reduce((sum, name) => sum + share(name, step), 0);
    traces.push(area(`${totals.length - names.length} other arms`, "#c9cfd7", rest));
  }
  draw("share-chart", points, traces, { range: [0, 1], tickformat: ".0%" });
}
