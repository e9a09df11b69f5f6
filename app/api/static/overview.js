// The first page: every experiment, with its state, its verdict, its guardrails and its warnings.
import { guardrailText, isBeyond } from "./aims.js";
import { pathOf, read } from "./api.js";
import { byId, cell, count, counted, element, inputById, named, percent, sentence, setText } from "./dom.js";
import { isStopped } from "./holdout.js";
import { aimOf, metricsOf, REWARD } from "./metrics.js";
import { explained, inPlainWords } from "./problems.js";
import { shippedText } from "./results.js";
import { harmsOf } from "./scorecard.js";
import { addressOf, leadsTo } from "./views.js";

/** @import { Experiment, Stats } from "./reports.js" */

const PAGE = 30;
const LISTED = 2;
const REST_PER_MS = 8;
const LABELS = ["Experiment", "State", "Verdict", "Guardrails", "Warnings"];
/** @type {Map<string, {row: HTMLTableRowElement, due: number}>} */
const rows = new Map();
let [all, limit, isReading] = [/** @type {Experiment[]} */ ([]), PAGE, false];

/**
 * @param {string} className
 * @param {HTMLTableCellElement} own
 */
const marked = (className, own) => Object.assign(own, { className });

/**
 * @param {Experiment} experiment
 * @param {Stats} [stats]
 */
function stateCell(experiment, stats) {
  const size = stats && counted(stats.decisions, "decision");
  if (isStopped(experiment)) return marked("bad", cell("⚠ Stopped", size));
  if (experiment.concluded) return cell("Concluded", `shipped ${shippedText(experiment.concluded.ship)}`, size);
  const held = experiment.holdout?.share ? `${percent(experiment.holdout.share)} held out` : "";
  return cell(stats?.decisions === 0 ? "No decisions yet" : "Running", stats?.pinned_version == null ? "" : "rolled back", held, stats?.decisions ? size : "");
}

/**
 * @param {Experiment} experiment
 * @param {Stats} stats
 */
function verdictCell(experiment, stats) {
  const lifts = new Map([[REWARD, stats.lift], ...Object.entries(stats.metrics).map(([name, { lift }]) => /** @type {const} */ ([name, lift]))]);
  const [aim, harms] = [aimOf(experiment), harmsOf(experiment, lifts, stats)];
  const { verdict, interval, difference, caveat } = lifts.get(aim.name) ?? stats.lift;
  const size = interval ? `${aim.format(difference, true)} on ${aim.label}` : "";
  const worse = [...harms.now, ...harms.limited, ...harms.weighed].map(named).join(", ");
  const remarks = [size, worse && `worse on ${worse}`];
  if (verdict === "worse") return marked("bad", cell("⚠ Worse", ...remarks));
  if (harms.breached.length) return marked("bad", cell("⚠ Beyond its limits", ...remarks));
  if (harms.now.length) return marked("bad", cell(verdict === "better" ? "⚠ Not on every metric" : "⚠ Does harm", ...remarks));
  if (verdict === "unproven") return cell(interval ? "Not proven" : "No verdict", ...remarks);
  const doubt = stats.warnings.length ? "but see the warnings" : caveat ? "with a caveat" : "";
  return marked(worse || doubt ? "" : "good", cell(worse ? "Better, at a price" : "Better", ...remarks, doubt));
}

/**
 * @param {Experiment} experiment
 * @param {Stats} stats
 */
function guardrailsCell(experiment, { guardrails }) {
  const [breached, beyond] = [guardrails.filter(({ state }) => state === "breached"), guardrails.filter(isBeyond)];
  const texts = (breached.length ? breached : beyond).slice(0, LISTED).map((each) => guardrailText(each, metricsOf(experiment)));
  if (breached.length) return marked("bad", cell(`⚠ ${breached.length} of ${guardrails.length} breached`, ...texts));
  if (beyond.length) return cell(`${beyond.length} of ${guardrails.length} beyond, unproven`, ...texts);
  const kept = guardrails.filter(({ state }) => state === "kept").length;
  return guardrails.length ? cell("No breach proven", `${kept} of ${guardrails.length} proven kept`) : cell("None");
}

/** @param {Stats} stats */
function warningsCell({ warnings }) {
  const texts = warnings.slice(0, LISTED).map(({ message }) => sentence(inPlainWords(message).split("; ")[0]));
  return warnings.length ? marked("bad", cell(`⚠ ${counted(warnings.length, "warning")}`, ...texts)) : cell("None");
}

/**
 * The link stays, and with it the keyboard's focus.
 * @param {HTMLTableRowElement} row
 * @param {HTMLTableCellElement[]} cells those after it
 */
function fill(row, cells) {
  cells.forEach((own, k) => {
    own.dataset.label = LABELS[k + 1];
    if (!row.cells[k + 1]) row.append(own);
    else if (!own.isEqualNode(row.cells[k + 1])) row.cells[k + 1].replaceWith(own);
  });
}

/** @param {Experiment} experiment */
function rowOf(experiment) {
  const known = rows.get(experiment.name);
  if (known) return known;
  const place = { experiment: experiment.name, view: "summary", metric: null, seconds: null };
  const link = leadsTo(Object.assign(element("a", "", experiment.name), { href: addressOf(place) }), () => place);
  const made = { row: element("tr", "", element("td", "", link)), due: 0 };
  fill(made.row, [stateCell(experiment), cell("…"), cell("…"), cell("…")]);
  rows.set(experiment.name, made);
  return made;
}

function draw() {
  const search = inputById("find-experiment").value.trim().toLowerCase();
  const found = all.filter(({ name }) => name.toLowerCase().includes(search));
  const [shown, body] = [found.slice(0, limit), /** @type {HTMLTableElement} */ (byId("experiments")).tBodies[0]];
  const wanted = shown.map((experiment) => rowOf(experiment).row);
  if (wanted.length !== body.rows.length || wanted.some((row, k) => row !== body.rows[k])) body.replaceChildren(...wanted);
  byId("no-experiments").hidden = found.length > 0;
  byId("more-experiments").hidden = found.length <= limit;
  setText(byId("more-experiments"), `Show more (${count(shown.length)} of ${count(found.length)} are shown)`);
  if (!isReading) readAll(shown);
}

/**
 * One at a time, and each at its own pace, so that an open page costs the service little.
 * @param {Experiment[]} shown
 */
async function readAll(shown) {
  isReading = true;
  for (const experiment of shown) {
    const [own, started] = [rowOf(experiment), Date.now()];
    if (started < own.due || !own.row.isConnected) continue;
    try {
      const stats = await read(`${pathOf(experiment.name)}/stats`);
      fill(own.row, [stateCell(experiment, stats), verdictCell(experiment, stats), guardrailsCell(experiment, stats), warningsCell(stats)]);
    } catch (error) {
      fill(own.row, [stateCell(experiment), cell("Unknown"), cell("Unknown"), marked("bad", cell("⚠ Could not be read", explained(error)))]);
    }
    own.due = Date.now() + REST_PER_MS * shown.length * Math.min(Date.now() - started, 250);
  }
  isReading = false;
}

/** @param {Experiment[]} experiments oldest first */
export function showOverview(experiments) {
  // Those that are over go last.
  const next = experiments.toSorted((a, b) => Number(Boolean(a.concluded)) - Number(Boolean(b.concluded)));
  const before = new Map(all.map((experiment) => [experiment.name, JSON.stringify(experiment)]));
  for (const experiment of next) if (before.get(experiment.name) !== JSON.stringify(experiment)) rowOf(experiment).due = 0;
  all = next;
  draw();
}

export function resetOverview() {
  [all, limit, isReading] = [[], PAGE, false];
  rows.clear();
}

byId("find-experiment").addEventListener("input", draw);
byId("more-experiments").addEventListener("click", () => {
  limit += PAGE;
  draw();
});
