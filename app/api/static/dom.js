// @ts-nocheck
// Everything on the page is built through here, as text nodes: a name can never become markup.

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => document.getElementById(id);
/** @type {(id: string) => HTMLInputElement} */
export const inputById = byId;

export function showOnly(...ids) {
  for (const id of ["login", "unknown", "empty", "loading", "overview", "views", "report", "controls"]) byId(id).hidden = !ids.includes(id);
}

/** @type {<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, className?: string, ...children: (Node | string | null)[]) => HTMLElementTagNameMap[Tag]} */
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

/** @type {(text: string, ...remarks: (string | undefined)[]) => HTMLTableCellElement} */
export const cell = (text, ...remarks) => element("td", "", text, ...remarks.filter(Boolean).map((remark) => element("small", "", remark)));

/**
 * Each cell carries its header, for a narrow screen.
 * @type {(table: HTMLElement, headers: string[], rows: HTMLTableRowElement[]) => void}
 */
export function fillRows(table, headers, rows) {
  for (const row of rows) headers.forEach((header, k) => (row.cells[k].dataset.label = header));
  const head = element("tr", "", ...headers.map((header) => Object.assign(element("th", "", header), { scope: "col" })));
  const parts = [element("thead", "", head), element("tbody", "", ...rows)];
  if (!parts.every((part, k) => part.isEqualNode(table.children[k]))) table.replaceChildren(...parts);
}

export const count = (value) => value.toLocaleString("en");
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const named = (name) => `“${name}”`;
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?!]$/.test(text) ? "" : "."}`;
export const moment = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

// Only nothing is 0%, and only everything is 100%.
export function percent(value, digits = 3) {
  if (value > 0 && value < 1e-6) return "<0.0001%";
  const text = value.toLocaleString("en", { style: "percent", maximumSignificantDigits: digits });
  return text === "100%" && value < 1 - 1e-9 ? `>${(100 - 10 ** (2 - digits)).toFixed(Math.max(digits - 2, 0))}%` : text;
}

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
