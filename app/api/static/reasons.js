// Why a logged decision was made: its candidates, what each was expected to earn, and what tipped it.
import { count, element, named, number, percent, sentence } from "./dom.js";
import { aimOf, metricsOf } from "./metrics.js";
import { chargesOf, table } from "./panels.js";

/** @import { Candidate, Experiment, LookedUp } from "./reports.js" */

const LISTED_ARMS = 8;
const LISTED_TERMS = 3;

/**
 * The terms on which the two arms' models differ most for this user.
 * @param {Candidate} own
 * @param {Candidate} rival
 * @param {number} sign
 */
function termsText(own, rival, sign) {
  const [ours, theirs] = [own, rival].map(({ features }) => new Map(Object.entries(features)));
  const gaps = [...new Set([...ours.keys(), ...theirs.keys()])].map((term) => ({ term, gap: sign * ((ours.get(term) ?? 0) - (theirs.get(term) ?? 0)) }));
  const most = gaps.filter(({ gap }) => gap > 0).sort((a, b) => b.gap - a.gap).slice(0, LISTED_TERMS);
  return most.length ? ` What speaks most for it there: ${most.map(({ term }) => term).join("; ")}.` : "";
}

/**
 * @param {LookedUp} decision
 * @param {[string, Candidate][]} arms
 * @param {Experiment} experiment
 */
function tipped({ arm, mode, slot, explanation }, arms, experiment) {
  if (slot > 1) return "These are the first slot's candidates. A later slot draws among those that are left.";
  if (mode === "holdout") return "It was held out, so the old rule chose. The models had no say.";
  if (explanation?.shipped != null) return `${named(explanation.shipped)} had been shipped. The models had no say.`;
  if (mode === "random") return "It was one of the random draws, which the models learn from.";
  const sign = experiment.lower_is_better ? -1 : 1;
  const worth = (/** @type {Candidate} */ { goal, whole }) => goal ?? sign * whole;
  const [own, [rival]] = [arms.find(([name]) => name === arm)?.[1], arms.filter(([name]) => name !== arm).sort(([, a], [, b]) => worth(b) - worth(a))];
  if (!own || !rival) return "It was the only candidate.";
  if (worth(own) === worth(rival[1])) return `The models expected the same of ${named(arm)} and ${named(rival[0])}.`;
  if (worth(own) > worth(rival[1])) return `${named(arm)} was expected to do best, ahead of ${named(rival[0])}.${termsText(own, rival[1], sign)}`;
  if (explanation?.passed_over) return explanation.passed_over;
  const isBonus = own.goal == null && worth(own) + own.optimism >= worth(rival[1]) + rival[1].optimism;
  const others = own.goal == null ? "It was being tried, or a limit on an arm's share called for it." : "A guardrail's charge tipped it, or it was being tried.";
  return `${named(rival[0])} was expected to do better. ${isBonus ? `The bonus for what was still uncertain of ${named(arm)} tipped it.` : others}`;
}

/**
 * @param {LookedUp} decision
 * @param {Experiment} experiment its own
 */
export function reasonsOf(decision, experiment) {
  const { explanation, explained_by: by, reason, arm } = decision;
  const title = element("h3", "", "Why it was made");
  if (!explanation) return [title, element("p", "faint", sentence(`that is not known: ${reason}`))];
  const [all, metrics] = [Object.entries(explanation.arms), metricsOf(experiment)];
  const listed = all.toSorted(([x, a], [y, b]) => Number(y === arm) - Number(x === arm) || b.probability - a.probability).slice(0, LISTED_ARMS);
  const terms = (/** @type {Candidate} */ { features }) => Object.entries(features).slice(0, LISTED_TERMS).map(([term, value]) => `${term} ${number(value, true, 2)}`).join(", ");
  const rows = listed.map(([name, own]) =>
    [[element(name === arm ? "strong" : "span", "", name), element("div", "faint", terms(own))], percent(own.probability), metrics[0].format(own.whole), metrics[0].format(own.optimism, true)]);
  const source = by === "audit" ? "As it was kept when the decision was made." : `Worked out again from the model and the options of its time (version ${decision.model_version}).`;
  return [
    title,
    element("p", "", tipped(decision, all, experiment)),
    table(["Candidate", "Chance", "Expected", "Bonus"], rows),
    ...chargesOf(listed, metrics, aimOf(experiment)),
    element("p", "faint", source + (all.length > listed.length ? ` These are ${listed.length} of ${count(all.length)} candidates.` : "")),
  ];
}
