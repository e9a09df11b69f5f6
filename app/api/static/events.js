// What became of the tracked events, and which names came.
import { byId, cell, count, counted, element, fillRows, named, setText, showList } from "./dom.js";

/** @import { Events } from "./reports.js" */

/** @type {Record<string, string>} */
const MISSES = {
  no_unit: "without a userId or an anonymousId",
  no_value: "without the property that holds the value",
  bad_value: "with a value that this metric cannot take",
  no_key: "without the property that says what they follow",
  no_decision: "from someone who had no decision with an open window",
  not_followed: "following an event that never came",
  late: "after the window",
  second: "after the first, which alone counts",
  invalid: "too large, or with an unusable time or id",
};

/**
 * @param {string} metric
 * @param {Events["metrics"][string]} source
 * @param {Events["names"]} names
 */
function row(metric, { event, matched, duplicates, waiting, unmatched }, names) {
  const misses = Object.entries(unmatched).sort(([, a], [, b]) => b - a);
  const missed = misses.reduce((sum, [, n]) => sum + n, 0);
  const isUnseen = !(matched || duplicates || waiting || missed || Object.hasOwn(names, event));
  const besides = [duplicates && `${count(duplicates)} sent again`, waiting && `${count(waiting)} waiting for what they follow`];
  const taken = isUnseen ? cell("⚠ None seen", "Compare its spelling with the names that came.") : cell(count(matched), besides.filter(Boolean).join("; "));
  taken.className = isUnseen || (missed && !matched) ? "bad" : "";
  return element("tr", "", cell(metric), cell(named(event)), taken, cell(count(missed), ...misses.map(([why, n]) => `${count(n)} ${MISSES[why] ?? why}`)));
}

/** @param {Events | null} events */
export function showEvents(events) {
  byId("events-card").hidden = !events;
  if (!events) return;
  const { metrics, names, merged, not_merged: apart } = events;
  fillRows(byId("events"), ["Metric", "Its event", "Matched", "Not matched"], Object.entries(metrics).map(([metric, source]) => row(metric, source, names)));
  const used = new Set(Object.values(metrics).map(({ event }) => event));
  const lines = Object.entries(names).sort(([, a], [, b]) => b - a).map(([name, n]) => `${named(name)}: ${count(n)}${used.has(name) ? "" : ", not used here"}`);
  showList(byId("event-names"), lines.length ? lines : ["None."]);
  setText(byId("merged"), merged || apart ? `Logins joined ${counted(merged, "id")} to another. Not joined, as the id was someone else's already: ${count(apart)}.` : "");
}
