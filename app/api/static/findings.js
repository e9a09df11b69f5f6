// @ts-nocheck
// What the log shows, and apart from that what the policy does, in plain words.
import { byId, element, number, percent, sentence } from "./dom.js";
import { REWARD } from "./metrics.js";
import { inPlainWords } from "./problems.js";

const MOST_SHOWN = 8;

// A covariate of yes or no has no step, and is no rule.
function where(name, built) {
  if (built) return name.replaceAll("=", " is ");
  return name.endsWith(" is missing") ? name : name.includes("=") ? name.replace("=", " is ") : `${name} is yes`;
}

function association({ covariate, built, step, position, change, interval }, { family, name, label }) {
  const isRate = family === "logistic";
  const size = (value) => number((isRate ? 100 : 1) * Math.sign(change) * value, false, 2);
  const [near, far] = change > 0 ? interval : interval.toReversed();
  const effect = `${isRate && name === REWARD ? "the rate" : label} is ${size(change)}${!isRate ? "" : size(change) === "1" ? " point" : " points"} ${change > 0 ? "higher" : "lower"}`;
  const range = ` (${size(near)} to ${size(far)}).`;
  if (position) return `In slot ${position}, ${effect} than in the first${range}`;
  return step == null ? `Where ${where(covariate, built)}, ${effect} than elsewhere${range}` : `Where ${covariate} is ${number(step)} higher, ${effect}${range}`;
}

const span = (interval, format) => interval?.map((end) => format(end, true).replace(/ points?$/, "")).join(" to ") ?? "no interval";

function subgroup({ rule, share, arm, against, difference, interval, elsewhere }, { format, lowerIsBetter }) {
  const lead = !interval || interval[0] * interval[1] <= 0 ? "" : `, so ${difference < 0 === lowerIsBetter ? arm : against} does better there`;
  return `Where ${rule} (${percent(share, 2)} of the users), ${arm} against ${against} is ${format(difference, true)} (${span(interval, format)})${lead}. Elsewhere it is ${format(elsewhere, true)}.`;
}

const habit = ({ arm, covariate, built, share, elsewhere }) => `Where ${where(covariate, built)}, it gives ${arm} to ${percent(share, 2)} of the users; elsewhere to ${percent(elsewhere, 2)}.`;

const list = (lines, otherwise) => (lines.length ? element("ul", "", ...lines.slice(0, MOST_SHOWN).map((line) => element("li", "", line))) : element("p", "faint", otherwise));
const asSentence = (text) => sentence(inPlainWords(text));

function whetherItPays({ verdict, best_arm: best, difference, interval }, { format, lowerIsBetter, label }, hasOthers) {
  if (verdict !== "better") return `It is not proven that choosing for each user beats giving everyone ${best}.`;
  const size = (value, signed) => format(lowerIsBetter ? -value : value, signed).replace("+", "");
  return `${hasOthers ? `Judged by ${label} alone, choosing` : "Choosing"} for each user beats giving everyone ${best}: ${label} is ${size(difference, true)} ${lowerIsBetter ? "lower" : "higher"} (${span(lowerIsBetter ? interval.toReversed() : interval, size)}).`;
}

export function showFindings({ findings, reason, policy }, { subgroups, personalisation, warnings }, metric, hasOthers) {
  const nothing = "Nothing stands out from noise yet.";
  // Where the arms cannot be compared, nothing was searched for, and it would be wrong to say that nothing was found.
  const why = reason ?? (personalisation.interval ? null : personalisation.reason);
  byId("findings").replaceChildren(
    ...warnings.map((warning) => element("p", "caution", asSentence(warning))),
    element("h3", "", "Who does better on which arm"),
    list(subgroups.map((each) => subgroup(each, metric)), !why ? nothing : warnings.includes(why) ? "The log cannot tell, as said above." : asSentence(why)),
    ...(personalisation.interval ? [element("p", "", whetherItPays(personalisation, metric, hasOthers))] : []),
    element("h3", "", "Who responds more, as they were served"),
    list(findings.filter(({ arm }) => !arm).map((each) => association(each, metric)), nothing),
  );
  byId("habits").replaceChildren(...(policy.length ? [element("h3", "", "Its habits lately, which prove nothing"), list(policy.map(habit))] : []));
}
