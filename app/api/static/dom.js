// Everything on the page is built through here, as text nodes: a name can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

// Left alone if unchanged, so that it can be selected and copied.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function showList(list, lines) {
  while (list.children.length > lines.length) list.lastChild.remove();
  lines.forEach((line, k) => setText(list.children[k] ?? list.appendChild(element("li")), line));
}

export const count = (value) => value.toLocaleString("en");
export const percent = (value, digits = 3) => value.toLocaleString("en", { style: "percent", maximumSignificantDigits: digits, maximumFractionDigits: 3, roundingPriority: "lessPrecision" });
export const moment = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

export function number(value, signed = false, digits = 3) {
  if (value == null) return "–";
  const extreme = value !== 0 && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e7);
  return value.toLocaleString("en", {
    maximumSignificantDigits: digits,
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
