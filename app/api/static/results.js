// Concluding an experiment and opening it again; the comparisons that have ended, and their reports.
import { guardrailText } from "./aims.js";
import { pathOf, read, readExperiment, write } from "./api.js";
import { ask, choice, field, input, sayDone, says, warns } from "./dialogs.js";
import { byId, cell, count, element, fillRows, moment, named, number, percent, setText } from "./dom.js";
import { holdoutText, isStopped } from "./holdout.js";
import { metricsOf } from "./metrics.js";
import { explained, Problem } from "./problems.js";

/** @import { ArmStates, Experiment, Result } from "./reports.js" */

// No arm's name holds a NUL.
const THE_BANDIT = "\0";
const MOST_SHOWN = 20;
const WHY = { concluded: "It was concluded", old_rule_changed: "The old rule changed", holdout_added: "A holdout was added", holdout_removed: "The holdout was removed" };
const VERDICTS = { better: ["Better", "good"], worse: ["⚠ Worse", "bad"], unproven: ["Not proven", ""] };
const STATES = { kept: "kept", breached: "⚠ breached", unproven: "not proven kept or breached" };

/** @param {string | null} ship */
export const shippedText = (ship) => (ship == null ? "the bandit itself" : named(ship));

/** @param {Experiment} experiment */
export function concludedText(experiment) {
  const ship = experiment.concluded?.ship;
  if (isStopped(experiment)) return "While it is stopped, everyone gets the old rule.";
  const isPaused = experiment.arms.some((arm) => arm.name === ship && arm.paused);
  return ship == null ? "The bandit chooses for everyone." : isPaused ? `${named(ship)} was shipped but is paused, so the bandit chooses.` : `Everyone who can get ${named(ship)} gets it.`;
}

/**
 * @param {Experiment} experiment
 * @param {boolean} isAdmin
 */
export function showConclusion(experiment, isAdmin) {
  byId("concluded").hidden = !experiment.concluded;
  byId("conclude").hidden = !isAdmin || Boolean(experiment.concluded);
  setText(byId("concluded-text"), experiment.concluded ? `${named(experiment.name)} is concluded. ${concludedText(experiment)}` : "");
}

/** @param {string} name */
export function conclude(name) {
  ask(`Conclude ${named(name)}?`, "Conclude", async () => {
    /** @type {[Experiment, {arms: ArmStates}]} */
    const [experiment, { arms }] = await Promise.all([readExperiment(name), read(`${pathOf(name)}/arms`)]);
    if (experiment.concluded) throw new Problem("It has been concluded already.");
    /** @type {[string, string][]} */
    const running = Object.keys(arms).filter((arm) => ["running", "open"].includes(arms[arm].state)).map((arm) => [arm, `Always ${arm}`]);
    const ship = Object.assign(choice([["", "Choose…"], [THE_BANDIT, "The bandit's choice for each user"], ...running]), { required: true });
    const reason = input({ maxLength: 1000 });
    const unlimited = Object.assign(warns("With one arm for everyone, nothing steers to the guardrails. They are still watched."), { hidden: true });
    ship.addEventListener("change", () => (unlimited.hidden = !experiment.guardrails?.length || ["", THE_BANDIT].includes(ship.value)));
    async function act() {
      const body = { ship: ship.value === THE_BANDIT ? null : ship.value, reason: reason.value.trim() || null };
      return `Concluded ${named(name)}. ${concludedText(await write("POST", `${pathOf(name)}/conclude`, { body, tag: experiment.tag }))}`;
    }
    const content = [
      says("The scorecard is kept as a result, and outcomes that are still on their way are added to it. The holdout ends. You can open it again later."),
      isStopped(experiment) && warns("The bandit is stopped. Concluding ends the stop."),
      field("What everyone gets from now on", ship),
      unlimited,
      field("Reason, if you like", reason, "It is kept with the result."),
    ];
    return { content, act };
  });
}

/** @param {string} name */
export function reopen(name) {
  ask(`Open ${named(name)} again?`, "Open it again", async () => {
    const { concluded, tag } = await readExperiment(name);
    if (!concluded) throw new Problem("It is open already.");
    async function act() {
      return `Opened ${named(name)} again. ${holdoutText(await write("POST", `${pathOf(name)}/reopen`, { tag }), {})}`;
    }
    return { content: [says("The bandit chooses again, and a new comparison begins, with the holdout as it was. The result stays, and so does all that was learned.")], act };
  });
}

/**
 * @param {string} name
 * @param {number} [result] its number
 */
export async function download(name, result) {
  sayDone("Writing the report… A long log can take a minute.");
  try {
    const page = await read(`${pathOf(name)}/report${result ? `?result=${result}` : ""}`, { seconds: 180, isPage: true });
    const link = Object.assign(element("a"), { href: URL.createObjectURL(page), download: `${name}-report${result ? `-${result}` : ""}.html` });
    link.click();
    URL.revokeObjectURL(link.href);
    sayDone(`Downloaded the report on ${result ? `result ${result} of ` : ""}${named(name)}.`);
  } catch (error) {
    sayDone(`The report could not be written. ${explained(error)}`);
  }
}

/**
 * @param {Result} result
 * @param {Experiment} experiment
 */
function card(result, experiment) {
  const { number: k, started, ended, old_rule: rule, why, ship, by, reason } = result;
  const [metrics, title] = [metricsOf(experiment), `Result ${k}: ${moment(started)} to ${moment(ended)}`];
  const rows = Object.entries(result.metrics).map(([name, { verdict, baseline_reward: baseline, difference, interval, decisions }]) => {
    const format = metrics.find((metric) => metric.name === name)?.format ?? number;
    const span = interval?.map((end) => format(end, true).replace(/ points?$/, "")).join(" to ");
    const judged = Object.assign(cell(interval ? VERDICTS[verdict][0] : "No verdict"), { className: VERDICTS[verdict][1] });
    return element("tr", "", cell(name, `${count(decisions)} decisions`), cell(format(baseline)), cell(format(difference, true), span), judged);
  });
  const table = Object.assign(element("table", "listing"), { ariaLabel: `The scorecard of result ${k}` });
  fillRows(table, ["Metric", rule ? "The old rule" : "Random play", "Difference", "Verdict"], rows);
  const against = rule ? `The holdout, ${percent(rule.share)} at the end, got ${rule.arm == null ? "an arm at random" : named(rule.arm)}.` : "There was no holdout.";
  const end = `${WHY[why]}${by ? ` by ${by}` : ""}${why === "concluded" ? `, and ${shippedText(ship)} was shipped` : ""}${reason ? `: ${named(reason)}` : ""}.`;
  const limits = result.guardrails.map((each) => element("p", each.state === "breached" ? "bad" : "faint", `The guardrail ${guardrailText(each, metrics)}: ${STATES[each.state]}.`));
  const button = Object.assign(element("button", "quiet", "Download its report"), { type: "button", onclick: () => download(experiment.name, k) });
  return Object.assign(element("section", "ended", element("div", "bar", element("h3", "", title), button), element("p", "", `${against} ${end}`), table, ...limits), { ariaLabel: title });
}

/** @param {string} name */
export async function readResults(name) {
  const all = /** @type {Result[]} */ ([]);
  for (let offset = 0; offset != null;) {
    const page = await read(`${pathOf(name)}/results?offset=${offset}`);
    all.push(...page.results);
    offset = page.next_offset;
  }
  return all;
}

/**
 * @param {Result[]} results oldest first
 * @param {Experiment} experiment
 */
export function showResults(results, experiment) {
  const now = experiment.concluded ? "Nothing is being compared now." : "A comparison is running. Its scorecard is kept here once you conclude it, or change the old rule.";
  setText(byId("comparing"), now + (results.length > MOST_SHOWN ? ` Here are the newest ${MOST_SHOWN} of ${count(results.length)} results.` : ""));
  const [cards, holder] = [results.slice(-MOST_SHOWN).reverse().map((result) => card(result, experiment)), byId("results")];
  if (cards.length !== holder.children.length) return holder.replaceChildren(...cards);
  // Only what has changed is replaced, so that a button keeps the focus.
  cards.forEach((own, k) => [...own.children].forEach((part, i) => part.isEqualNode(holder.children[k].children[i]) || holder.children[k].children[i]?.replaceWith(part)));
}

export const resetResults = () => byId("results").replaceChildren();
