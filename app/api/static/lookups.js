// The forms whose answer is shown under them. An answer stands only as long as its question does.
import { pathOf, read, readExperiment, segment } from "./api.js";
import { byId, element, inputById } from "./dom.js";
import { aimOf, metricsOf } from "./metrics.js";
import { comparisonOf, decisionOf, explanationOf } from "./panels.js";
import { findPerson } from "./people.js";
import { explained, Problem } from "./problems.js";
import { reasonsOf } from "./reasons.js";

/** @import { Experiment, Format } from "./reports.js" */

/** @param {...string} ids of the answers; by default all */
export function clearAnswers(...ids) {
  for (const answer of ids.length ? ids.map(byId) : document.querySelectorAll(".result")) answer.replaceChildren();
}

/**
 * @param {string} form
 * @param {string} result
 * @param {() => Promise<(Node | string)[]>} answer
 */
function answers(form, result, answer) {
  byId(form).addEventListener("input", () => clearAnswers(result));
  byId(form).addEventListener("submit", async (event) => {
    event.preventDefault();
    const waiting = element("p", "faint", "Working…");
    byId(result).replaceChildren(waiting);
    // Once that line has been cleared away, a late answer has no place to go.
    waiting.replaceWith(...(await answer().catch((error) => [element("p", "notice", explained(error))])));
  });
}

/**
 * @param {string} id
 * @param {string} problem
 */
function jsonIn(id, problem) {
  try {
    return JSON.parse(inputById(id).value);
  } catch {
    throw new Problem(problem);
  }
}

/** @param {() => Experiment} shown */
export function watchLookups(shown) {
  /** @type {Format} */
  const format = (value, signed) => metricsOf(shown())[0].format(value, signed);
  answers("try", "explanation", async () => {
    const covariates = jsonIn("covariates", 'That is not JSON. Write it like {"age": 31, "city": "Oslo"}.');
    const hasArms = shown().open_arms && inputById("candidates").value.trim();
    const arms = hasArms ? jsonIn("candidates", 'The candidates are not JSON. Write them like ["a", "b"].') : undefined;
    return explanationOf(await read(`${pathOf(shown().name)}/preview`, { body: { covariates, arms } }), metricsOf(shown()), aimOf(shown()));
  });
  answers("compare", "comparison", async () => comparisonOf(await read(`${pathOf(shown().name)}/evaluation`, { seconds: 180 }), format, shown().lower_is_better));
  answers("look-up", "decision", async () => {
    const [typed, find] = [inputById("decision-id").value, (/** @type {string} */ id) => read(`decisions/${segment(id)}?explain=true`)];
    const found = await find(typed).catch((error) => (error.code === "unknown_decision" && typed.trim() && typed.trim() !== typed ? find(typed.trim()) : Promise.reject(error)));
    return [...decisionOf(found), ...reasonsOf(found, found.experiment === shown().name ? shown() : await readExperiment(found.experiment))];
  });
  answers("find-unit", "unit", () => findPerson(shown().name, inputById("unit-id").value, () => {
    // The decision that was looked up may be theirs.
    clearAnswers();
    /** @type {HTMLFormElement} */ (byId("find-unit")).requestSubmit();
  }));
}
