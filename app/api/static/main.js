// @ts-nocheck
import { addArm, newExperiment, setExploring } from "./actions.js";
import { curl, dropAnswers, firstDecision, pathOf, read, readExperiment } from "./api.js";
import { resetArms, showArms } from "./arms.js";
import { drawLift, drawShares } from "./charts.js";
import { resetCurves, showCurves } from "./curves.js";
import { closeDialog } from "./dialogs.js";
import { byId, named, setText, showOnly } from "./dom.js";
import { showEvents } from "./events.js";
import { addGuardrail } from "./guarding.js";
import { resetGuardrails, showGuardrails } from "./guardrails.js";
import { holdoutText, isStopped, resume, setHoldout, showStop, stop } from "./holdout.js";
import { clearAnswers, watchLookups } from "./lookups.js";
import { aimOf, metricNamed, metricsOf, queryOf, REWARD, showChoice } from "./metrics.js";
import { resetOverview, showOverview } from "./overview.js";
import { showHealth, showTraffic, showWarnings } from "./panels.js";
import { explained } from "./problems.js";
import { conclude, download, readResults, reopen, resetResults, showConclusion, showResults } from "./results.js";
import { harmsOf, showScorecard } from "./scorecard.js";
import { changeText, doingText, exploringText, showChanges, stickyText } from "./sentences.js";
import { keyRefused, showKey, watchSession } from "./session.js";
import { outdateStudy, resetStudy, study } from "./study.js";
import { baselineOf, showLift, showTimeToVerdict, showVerdict } from "./verdict.js";
import { rollBack, undoRollback } from "./versions.js";
import { go, here, showView } from "./views.js";

const REFRESH_MS = 2000;
// A slow refresh is followed by a longer rest, so that an open page costs a large experiment little.
const REST_PER_MS = 8;
// The name of the experiment that every control acts on, and its options once they are shown.
let wanted = here().experiment;
let options = null;
let turn = 0;
let timer;

function isRevalued(before, after) {
  const values = new Map(before.arms.map((arm) => [arm.name, arm.value]));
  const directions = (experiment) => metricsOf(experiment).map((metric) => metric.lowerIsBetter).join();
  return directions(before) !== directions(after) || after.arms.some((arm) => (values.get(arm.name) ?? arm.value) !== arm.value);
}

// On a page that has only just been opened, nothing had it.
const hasLostFocus = () => document.activeElement === document.body && navigator.userActivation?.hasBeenActive !== false;

const aimsOf = ({ goal, guardrails }) => JSON.stringify([goal, guardrails]);

function listExperiments(names) {
  const [select, values] = [byId("experiment"), names.includes(wanted) ? names : ["", ...names]];
  // Rebuilding the list would close it under a user who has it open.
  if (JSON.stringify(values) !== JSON.stringify([...select.options].map((option) => option.value))) {
    select.replaceChildren(...values.map((name) => Object.assign(new Option(name || "Choose…", name), { disabled: !name })));
  }
  const chosen = names.includes(wanted) ? wanted : "";
  if (select.value !== chosen || select.selectedIndex < 0) select.value = chosen;
}

function showFirstCommand(title, command) {
  setText(byId("empty-title"), title);
  setText(byId("first-command"), command);
}

async function load(mine) {
  const [{ experiments }, status] = await Promise.all([read("experiments"), read("status")]);
  if (mine !== turn) return;
  showKey(status);
  listExperiments(experiments.map((experiment) => experiment.name));
  for (const button of document.querySelectorAll("[data-admin]")) button.hidden = !status.is_admin;
  if (wanted == null && experiments.length) {
    const isNew = byId("overview").hidden;
    showOnly("overview");
    if (isNew && hasLostFocus()) byId("overview-title").focus({ preventScroll: true });
    return showOverview(experiments);
  }
  const listed = experiments.find((experiment) => experiment.name === wanted);
  if (!listed) return showNone(experiments.length > 0);
  // The stop and its banner do not wait for the reports, which may be what is failing.
  byId("stop").hidden = !status.is_admin || isStopped(listed);
  if (byId("stopped").hidden === isStopped(listed)) showStop(listed);
  showConclusion(listed, status.is_admin);
  if (!options) showOnly("controls", "loading");
  const { view, metric: wantedMetric } = here();
  const period = byId("period").value ? `?seconds=${byId("period").value}` : "";
  const metric = metricNamed(listed, wantedMetric);
  const parts = ["stats", `arms${queryOf(metric)}`, `${metricsOf(listed).length > 1 ? "scorecard" : "lift"}${period}`, `history${period}`, `changes${period}`];
  const [experiment, stats, { arms }, compared, { points }, { changes }, results] = await Promise.all([readExperiment(wanted), ...parts.map((part) => read(`${pathOf(wanted)}/${part}`)), view === "results" && readResults(wanted)]);
  if (mine !== turn) return;
  if (options && isRevalued(options, experiment)) {
    clearAnswers("explanation", "comparison");
    outdateStudy();
  }
  if (options && aimsOf(options) !== aimsOf(experiment)) clearAnswers("explanation");
  options = experiment;
  const hasTraffic = stats.decisions > 0 || stats.samples > 0;
  if (!hasTraffic) showFirstCommand("No decisions yet", firstDecision(options));
  const isNew = byId("report").hidden;
  showOnly("controls", "views", "report", ...(hasTraffic || view !== "summary" ? [] : ["empty"]));
  // The link that led here has gone, and the keyboard would begin again at the top.
  if (isNew && hasLostFocus()) document.querySelector("#views [aria-current]").focus({ preventScroll: true });
  byId("report").ariaBusy = "false";
  for (const card of document.querySelectorAll("[data-traffic]")) card.hidden = !hasTraffic;
  byId("candidates-label").hidden = !options.open_arms;
  showStop(options, arms, changes);
  showWarnings(stats.warnings);
  const [metrics, lifts] = [metricsOf(options), new Map(Object.entries(compared.metrics ?? { [REWARD]: compared }))];
  const [[reward], lift] = [metrics, lifts.get(REWARD)];
  const harms = harmsOf(options, lifts, stats);
  for (const change of changes) change.text = changeText(change, metrics);
  // A goal may have been set between the two answers.
  if (lifts.has(aimOf(options).name)) showVerdict(lifts.get(aimOf(options).name), options, stats.warnings, harms);
  showLift(lift, options);
  showScorecard(metrics, lifts, stats, baselineOf(lift, options), harms);
  if (view === "guardrails") showGuardrails(options, stats, points, changes, status.is_admin);
  if (results) showResults(results, options);
  showTimeToVerdict(lift, options, points);
  setText(byId("doing-text"), doingText(options, stats, arms));
  showTraffic(stats, reward.format, isStopped(options) || options.concluded?.ship != null);
  showChoice(options, metric);
  showArms({ arms, experiment, points, decisions: stats.decisions, metric, isAdmin: status.is_admin });
  showSettings(stats, arms, status.is_admin);
  showChanges(changes);
  showEvents(stats.events);
  showHealth(stats, status);
  if (!hasTraffic) return resetAnalyses();
  // What is costly, or needs to know its width, is made only for the view that shows it.
  if (view === "summary") {
    drawLift(points, changes, reward.isRate);
    drawShares(points, changes);
  } else if (view === "arms") {
    study(options, period, stats, metric);
    showCurves(options, stats, metric);
  }
}

function resetAnalyses() {
  resetStudy();
  resetCurves();
}

function showNone(hasOthers) {
  if (options) leave();
  byId("stop").hidden = true;
  setText(byId("unknown"), `There is no experiment named ${named(wanted)}, or this key does not hold for it.${hasOthers ? " Choose one above." : ""}`);
  showFirstCommand("There is no experiment yet", curl("PUT", "experiments/default", { arms: ["a", "b"], family: "logistic" }));
  showOnly(hasOthers ? "controls" : "empty", ...(wanted == null ? [] : ["unknown"]));
}

function showSettings({ model_version: version, pinned_version: pinned, burn_in_left: left }, arms, isAdmin) {
  setText(byId("exploring"), exploringText(options, left));
  setText(byId("holdout"), holdoutText(options, arms) + stickyText(options));
  setText(byId("version"), pinned != null ? `⚠ Rolled back to version ${pinned}.` : version ? `The model in use is the newest, version ${version}.` : "There is no model yet.");
  byId("version").className = pinned != null ? "bad" : "";
  byId("roll-back").hidden = !isAdmin || !version;
  byId("unpin").hidden = !isAdmin || pinned == null;
}

function showTrouble(text) {
  setText(byId("trouble"), text);
  byId("trouble").hidden = !text;
}

async function refresh() {
  const [mine, started] = [++turn, Date.now()];
  clearTimeout(timer);
  let trouble = "";
  try {
    if (!document.hidden) await load(mine);
  } catch (error) {
    // A key that may read nothing here.
    if (error.code === "forbidden" && mine === turn) return keyRefused();
    trouble = `${options ? "Could not refresh, so what is shown may be old." : "Could not load."} ${explained(error)} It will be tried again.`;
  }
  if (mine !== turn) return;
  showTrouble(trouble);
  timer = setTimeout(refresh, Math.min(Math.max(REFRESH_MS, REST_PER_MS * (Date.now() - started)), 5 * REFRESH_MS));
}

// Nothing of one experiment may stand, or arrive, under another's name.
function leave() {
  options = null;
  dropAnswers();
  closeDialog();
  clearAnswers();
  resetArms();
  resetGuardrails();
  resetAnalyses();
  resetResults();
  resetOverview();
  showWarnings([]);
  showTrouble("");
  byId("stop").hidden = byId("stopped").hidden = byId("concluded").hidden = true;
  showOnly("loading", ...(wanted == null ? [] : ["controls"]));
}

function follow() {
  const { experiment, seconds } = here();
  if (experiment !== wanted) {
    wanted = experiment;
    leave();
  }
  byId("period").value = [...byId("period").options].some(({ value }) => value === seconds) ? seconds : "";
  byId("report").ariaBusy = "true";
  showView();
  // A chart that was hidden has not followed the window's width.
  dispatchEvent(new Event("resize"));
  refresh();
}

const open = (experiment) => go({ experiment, view: "summary", metric: null });

addEventListener("popstate", () => byId("login").hidden && follow());
byId("experiment").addEventListener("change", () => go({ experiment: byId("experiment").value, metric: null }));
byId("period").addEventListener("change", () => go({ seconds: byId("period").value }, false));
byId("metric").addEventListener("change", () => go({ metric: byId("metric").value }, false));
byId("along").addEventListener("change", refresh);
byId("new-experiment").addEventListener("click", () => newExperiment(open));
const controls = { stop, resume, "add-arm": addArm, "add-guardrail": addGuardrail, conclude, reopen, download, "set-holdout": setHoldout, "set-exploring": setExploring, "roll-back": rollBack, unpin: undoRollback };
for (const [id, control] of Object.entries(controls)) byId(id).addEventListener("click", () => control(wanted));
for (const event of ["changed", "visibilitychange"]) document.addEventListener(event, () => byId("login").hidden && refresh());
watchLookups(() => options);
watchSession(follow);
follow();
