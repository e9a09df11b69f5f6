// Everything on the page is built through here, as text nodes: a name can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

export const count = (value) => value.toLocaleString("en");
export const percent = (value) => value.toLocaleString("en", { style: "percent", maximumSignificantDigits: 3 });

export function number(value, signed = false) {
  if (value == null) return "–";
  const extreme = value !== 0 && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e7);
  return value.toLocaleString("en", {
    maximumSignificantDigits: 3,
    signDisplay: signed ? "exceptZero" : "auto",
    notation: extreme ? "scientific" : "standard",
  });
}

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 1) return `${number(seconds * 1000)} ms`;
  const [size, unit] = [[172800, "days"], [7200, "hours"], [120, "minutes"]].find(([least]) => seconds >= least) ?? [2, "s"];
  return `${Math.round(seconds / (size / 2))} ${unit}`;
}

// Each figure is [label, value, remark, whether it needs attention].
export function showFigures(id, figures) {
  byId(id).replaceChildren(...figures.map(([label, value, remark, bad]) =>
    element("div", "", element("dt", "", label),
      element("dd", bad ? "bad" : "", bad ? `⚠ ${value}` : value, remark ? element("small", "", remark) : null))));
}
