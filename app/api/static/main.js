import { addArm, eraseUnit, newExperiment, rollBack, setExploring, setHoldout, undoRollback } from "./actions.js";
import { call, chosenPath, curl, firstDecision, NeedsKey, segment } from "./api.js";
import { resetArms, showArms, showEstimates } from "./arms.js";
import { drawLift, drawShares } from "./charts.js";
import { showCurves } from "./curves.js";
import { byId, element, number, percent, setText } from "./dom.js";
import { showFindings } from "./findings.js";
import { comparisonOf, decisionOf, explanationOf, showHealth, showLift, showTimeToVerdict, showTraffic, showWarnings, unitOf } from "./panels.js";
import { exploringText, holdoutText, showChanges, stickyText } from "./sentences.js";

const REFRESH_MS = 2000;
// A slow refresh is followed by a longer rest, so that an open page costs a large experiment little.
const REST_PER_MS = 8;
let options = null;
let wanted = new URLSearchParams(location.search).get("experiment");
let turn = 0;
let timer;
// What the log was last analysed for, and when that is next due.
let studied = {};

// Clicks at one price are rates, and their differences are percentage points.
const isRate = () => options.family === "logistic" && options.arms.every((arm) => arm.value === 1);
function format(value, signed = false) {
  if (value == null || options.family !== "logistic") return number(value, signed, 4);
  // With prices it is what 100 decisions earn, so that 23.8% stays 23.8 for an arm at the price of 1.
  if (!isRate()) return `${number(100 * value, signed)} per 100`;
  return signed ? `${number(100 * value, true, 2)} points` : percent(value);
}

// It reads the log, so it keeps a slower pace of its own, and holds up nothing else.
async function study(period, stats) {
  const [path, started] = [chosenPath(), Date.now()];
  const [subject, state] = [path + period, JSON.stringify([options, stats.samples, stats.feedback.corrected])];
  if (studied.subject === subject && (started < studied.due || (studied.state === state && !period))) return;
  const mine = (studied = { subject, state, due: Infinity });
  try {
    const analysis = await call(`${path}/analysis${period}`, "GET", undefined, 180);
    const findings = await call(`${path}/findings${period}`, "GET", undefined, 180);
    if (mine !== studied) return;
    showEstimates(analysis.arms);
    showFindings(findings, analysis, options.family, format);
  } catch (error) {
    mine.state = null;
    if (mine === studied) byId("findings").replaceChildren(element("p", "notice", `The log could not be analysed: ${error.message}`));
  }
  mine.due = Date.now() + REST_PER_MS * (Date.now() - started);
}

function showOnly(...ids) {
  for (const id of ["login", "empty", "report", "controls"]) byId(id).hidden = !ids.includes(id);
}

function listExperiments(names) {
  const select = byId("experiment");
  // Rebuilding the list would close it under a user who has it open.
  if (JSON.stringify(names) === JSON.stringify([...select.options].map((option) => option.value))) return;
  select.replaceChildren(...names.map((name) => new Option(name, name, false, name === wanted)));
}

function showFirstCommand(title, command) {
  setText(byId("empty-title"), title);
  setText(byId("first-command"), command);
}

async function load(mine) {
  const [{ experiments }, status] = await Promise.all([call("experiments"), call("status")]);
  if (mine !== turn) return;
  listExperiments(experiments.map((experiment) => experiment.name));
  for (const button of document.querySelectorAll("[data-admin]")) button.hidden = !status.is_admin;
  if (!experiments.length) {
    showFirstCommand("There is no experiment yet", curl("PUT", "experiments/default", { arms: ["a", "b"], family: "logistic" }));
    return showOnly("empty");
  }
  const period = byId("period").value ? `?seconds=${byId("period").value}` : "";
  const parts = ["stats", "arms", `lift${period}`, `history${period}`, `changes${period}`];
  const [stats, { arms }, lift, { points }, { changes }] = await Promise.all(parts.map((part) => call(`${chosenPath()}/${part}`)));
  if (mine !== turn) return;
  options = experiments.find((experiment) => experiment.name === stats.experiment);
  const hasTraffic = stats.decisions > 0 || stats.samples > 0;
  if (!hasTraffic) showFirstCommand("No decisions yet", firstDecision(options));
  showOnly("controls", "report", ...(hasTraffic ? [] : ["empty"]));
  for (const card of document.querySelectorAll("[data-traffic]")) card.hidden = !hasTraffic;
  byId("candidates-label").hidden = !options.open_arms;
  showWarnings(stats.warnings);
  showLift(lift, options, format);
  showTraffic(stats, format);
  showArms({ arms, registered: options.arms, points, decisions: stats.decisions, format, isAdmin: status.is_admin });
  showTimeToVerdict(lift, points);
  if (hasTraffic) study(period, stats);
  showSettings(stats, status.is_admin);
  showChanges(changes);
  showHealth(stats, status);
  if (!hasTraffic) return void (byId("curves-card").hidden = true);
  drawLift(points, changes, isRate());
  drawShares(points, changes);
  await showCurves(stats, isRate());
}

function showSettings({ model_version: version, pinned_version: pinned, burn_in_left: left }, isAdmin) {
  setText(byId("exploring"), exploringText(options, left));
  setText(byId("holdout"), holdoutText(options) + stickyText(options));
  setText(byId("version"), pinned != null ? `⚠ Rolled back to version ${pinned}.` : version ? `Deciding with the newest model, version ${version}.` : "There is no model yet.");
  byId("version").className = pinned != null ? "bad" : "";
  byId("roll-back").hidden = !isAdmin || !version;
  byId("unpin").hidden = !isAdmin || pinned == null;
}

function showTrouble(text) {
  Object.assign(byId("trouble"), { textContent: text, hidden: !text });
}

async function refresh() {
  const [mine, started] = [++turn, Date.now()];
  clearTimeout(timer);
  try {
    if (!document.hidden) await load(mine);
    showTrouble("");
  } catch (error) {
    if (error instanceof NeedsKey) return askForKey();
    showTrouble(`Could not refresh, so what is shown may be old: ${error.message}`);
  }
  if (mine === turn) timer = setTimeout(refresh, Math.min(Math.max(REFRESH_MS, REST_PER_MS * (Date.now() - started)), 5 * REFRESH_MS));
}

function askForKey() {
  const refused = sessionStorage.getItem("key") ? "That key was refused. " : "";
  sessionStorage.removeItem("key");
  byId("login-hint").textContent = `${refused}Enter one with the role read or admin. It is kept only in this tab.`;
  byId("new-experiment").hidden = true;
  showWarnings([]);
  showOnly("login");
  byId("key").focus();
}

function open(name) {
  wanted = name;
  history.replaceState(null, "", `?${new URLSearchParams({ experiment: name })}`);
  for (const result of document.querySelectorAll(".result")) result.replaceChildren();
  for (const id of ["findings", "habits"]) byId(id).replaceChildren();
  studied = {};
  resetArms();
}

// A form whose answer is shown under it.
function answers(form, result, answer) {
  byId(form).addEventListener("submit", async (event) => {
    event.preventDefault();
    byId(result).replaceChildren(element("p", "faint", "Working…"));
    try {
      byId(result).replaceChildren(...(await answer()));
    } catch (error) {
      if (error instanceof NeedsKey) return askForKey();
      const hint = error instanceof SyntaxError ? 'That is not JSON. Write it like {"age": 31, "city": "Oslo"}.' : error.message;
      byId(result).replaceChildren(element("p", "notice", hint));
    }
  });
}

answers("try", "explanation", async () => {
  const arms = options.open_arms && byId("candidates").value.trim() && { arms: JSON.parse(byId("candidates").value) };
  return explanationOf(await call(`${chosenPath()}/preview`, "POST", { covariates: JSON.parse(byId("covariates").value), ...arms }), format);
});
answers("compare", "comparison", async () => comparisonOf(await call(`${chosenPath()}/evaluation`, "GET", undefined, 180), format, options.lower_is_better));
answers("look-up", "decision", async () => decisionOf(await call(`decisions/${segment(byId("decision-id").value.trim())}`)));
answers("find-unit", "unit", async () => {
  const path = `${chosenPath()}/units/${segment(byId("unit-id").value)}`;
  return unitOf(await call(path), () => eraseUnit(path, () => byId("find-unit").requestSubmit()));
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry other characters, and no key has them.
  sessionStorage.setItem("key", byId("key").value.trim().replace(/[^ -~]/g, "?"));
  byId("key").value = "";
  refresh();
});
byId("experiment").addEventListener("change", () => {
  open(byId("experiment").value);
  refresh();
});
byId("period").addEventListener("change", refresh);
byId("along").addEventListener("change", refresh);
byId("new-experiment").addEventListener("click", () => newExperiment(open));
byId("add-arm").addEventListener("click", addArm);
byId("set-holdout").addEventListener("click", () => setHoldout(options));
byId("set-exploring").addEventListener("click", () => setExploring(options));
byId("roll-back").addEventListener("click", () => rollBack().catch((error) => showTrouble(error.message)));
byId("unpin").addEventListener("click", undoRollback);
document.addEventListener("changed", refresh);
refresh();
