// What the log shows, and apart from that what the policy does, in plain words.
import { byId, element, number, percent } from "./dom.js";

const MOST_SHOWN = 8;

// A covariate of yes or no has no step, and is no rule.
function where(name, built) {
  if (built) return name.replaceAll("=", " is ");
  return name.endsWith(" is missing") ? name : name.includes("=") ? name.replace("=", " is ") : `${name} is yes`;
}

function association({ covariate, built, step, position, change, interval }, family) {
  const isRate = family === "logistic";
  const size = (value) => number((isRate ? 100 : 1) * Math.abs(value), false, 2);
  const [near, far] = change > 0 ? interval : interval.toReversed();
  const effect = `${isRate ? "the rate" : "the reward"} is ${size(change)}${isRate ? " points" : ""} ${change > 0 ? "higher" : "lower"}`;
  const range = ` (${size(near)} to ${size(far)}).`;
  if (position) return `In slot ${position}, ${effect} than in the first${range}`;
  return step == null ? `Where ${where(covariate, built)}, ${effect} than elsewhere${range}` : `Where ${covariate} is ${number(step)} higher, ${effect}${range}`;
}

const span = (interval, format) => interval.map((end) => format(end, true).replace(" points", "")).join(" to ");

function subgroup({ rule, share, arm, against, difference, interval, elsewhere }, format) {
  return `Where ${rule} (${percent(share, 2)} of the users), ${arm} against ${against} is ${format(difference, true)} (${span(interval, format)}). Elsewhere it is ${format(elsewhere, true)}.`;
}

const habit = ({ arm, covariate, built, share, elsewhere }) => `Where ${where(covariate, built)}, it gives ${arm} to ${percent(share, 2)} of the users; elsewhere to ${percent(elsewhere, 2)}.`;

const list = (lines, otherwise) => (lines.length ? element("ul", "", ...lines.slice(0, MOST_SHOWN).map((line) => element("li", "", line))) : element("p", "faint", otherwise));
const asSentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export function showFindings({ findings, reason, policy }, { subgroups, personalisation }, family, format) {
  const nothing = "Nothing stands out from noise yet.";
  const { verdict, best_arm: best, difference, interval } = personalisation;
  const pays = verdict === "better" ? `Choosing for each user beats giving everyone ${best}, by ${format(difference, true)} (${span(interval, format)}).`
    : `It is not proven that choosing for each user beats giving everyone ${best}.`;
  byId("findings").replaceChildren(
    element("h3", "", "Who does better on which arm"),
    list(subgroups.map((each) => subgroup(each, format)), reason ? asSentence(reason) : nothing),
    ...(interval ? [element("p", "", pays)] : []),
    element("h3", "", "Who responds more, as they were served"),
    list(findings.filter(({ arm }) => !arm).map((each) => association(each, family)), nothing),
  );
  byId("habits").replaceChildren(...(policy.length ? [element("h3", "", "Its habits lately, which prove nothing"), list(policy.map(habit))] : []));
}
