// The holdout, and the emergency stop, which is a holdout of everyone.
import { pathOf, read, readExperiment, write } from "./api.js";
import { ask, asShare, choice, field, inPercent, says, warns } from "./dialogs.js";
import { byId, count, moment, named, percent, sentence, setText } from "./dom.js";
import { Problem } from "./problems.js";
import { STATES } from "./sentences.js";

/** @import { ArmStates, Change, Experiment, Holdout } from "./reports.js" */

const USUAL_SHARE = 0.1;
// No arm's name holds a NUL, and an empty value is that of a choice that was not made.
const AT_RANDOM = "\0";

/** @param {Experiment} experiment */
export const isStopped = ({ holdout }) => holdout?.share === 1;

/**
 * What the options alone say of the arms. A stock that is used up is not among that.
 * @param {Experiment} experiment
 * @returns {ArmStates}
 */
function statesOf({ arms }) {
  return Object.fromEntries(arms.map(({ name, paused, starts_at: start = "", ends_at: end = "" }) => {
    const state = paused ? "paused" : Date.parse(start) > Date.now() ? "not_started" : Date.parse(end) <= Date.now() ? "ended" : "running";
    return [name, { state, remaining: null }];
  }));
}

/**
 * Why an arm cannot be given now, if it cannot.
 * @param {ArmStates} arms
 * @param {string | null} name
 */
function lapse(arms, name) {
  const state = name != null && Object.hasOwn(arms, name) ? arms[name].state : "";
  return state === "paused" || state === "not_started" || state === "ended" || state === "used_up" ? STATES[state].toLowerCase() : "";
}

/**
 * @param {Holdout} holdout
 * @param {ArmStates} arms
 */
function ruleText({ arm }, arms) {
  const given = arm == null ? "an arm at random" : lapse(arms, arm) ? `an arm at random (${named(arm)}: ${lapse(arms, arm)})` : named(arm);
  return `${given}, unless the request names its own old rule`;
}

/**
 * @param {Experiment} experiment
 * @param {ArmStates} arms
 */
export function holdoutText({ holdout }, arms) {
  if (!holdout?.share) return "No traffic is held out.";
  return `${holdout.share === 1 ? "Everyone" : `The holdout, ${percent(holdout.share)} of the traffic,`} gets ${ruleText(holdout, arms)}.`;
}

/**
 * The change that began the present stop, if it is among these.
 * @param {Change[]} changes newest first
 */
function stopAmong(changes) {
  const edits = changes.flatMap((change) => change.edits.map((edit) => ({ ...change, ...edit })));
  return edits.find(({ option, before, after }) => option === "holdout" && after?.share === 1 && before?.share !== 1);
}

/** @param {Change} [stop] */
const causeOf = (stop) => (stop?.role === "guardrail" ? ` A guardrail stopped it. ${sentence(stop.reason ?? "")}` : "");

/**
 * @param {Experiment} experiment
 * @param {ArmStates} arms
 * @param {Change[]} changes
 */
export function showStop(experiment, arms = statesOf(experiment), changes = []) {
  const stop = stopAmong(changes);
  const since = stop ? ` since ${moment(stop.time)}${stop.by ? `, by ${stop.by}` : ""}` : ", and only watches";
  byId("stopped").hidden = !isStopped(experiment);
  setText(byId("stopped-text"), isStopped(experiment) ? `The bandit of ${named(experiment.name)} is stopped${since}.${causeOf(stop)} ${holdoutText(experiment, arms)}` : "");
}

/**
 * The stop must work while reports fail, so it can do with the options alone.
 * @param {string} name
 * @returns {Promise<[Experiment, ArmStates]>}
 */
async function readWithArms(name) {
  const [experiment, listed] = await Promise.all([readExperiment(name), read(`${pathOf(name)}/arms`, { seconds: 3 }).catch(() => null)]);
  return [experiment, listed?.arms ?? statesOf(experiment)];
}

/**
 * @param {Experiment} experiment
 * @param {ArmStates} arms
 * @param {string} chosen if empty, the user must choose
 */
function ruleChoice({ arms: registered, holdout }, arms, chosen) {
  const ends = new Map(registered.map((arm) => [arm.name, arm.ends_at]));
  if (holdout?.arm != null && !ends.has(holdout.arm)) ends.set(holdout.arm, undefined);
  /** @type {[string, string, boolean][]} */
  const options = [...ends].map(([name, end]) => {
    const left = arms[name]?.remaining;
    const mark = lapse(arms, name) || [left != null && `${count(left)} left`, end && `until ${moment(end)}`].filter(Boolean).join(", ");
    return [name, `Always ${name}${mark && ` (${mark})`}`, Boolean(lapse(arms, name)) && name !== chosen];
  });
  options.push([AT_RANDOM, "An arm at random", false]);
  return Object.assign(choice(chosen ? options : [["", "Choose…"], ...options], chosen), { required: true });
}

/** @param {HTMLSelectElement} rule */
const armOf = ({ value }) => (value === AT_RANDOM ? null : value);
const RULE_HINT = "A request's own baseline_arm comes first. With another rule the lift begins anew, and the scorecard so far is kept as a result.";

/** @param {string} name */
export function stop(name) {
  ask(`Stop the bandit of ${named(name)}?`, "Stop it", async () => {
    const [experiment, arms] = await readWithArms(name);
    const old = experiment.holdout?.arm;
    const rule = ruleChoice(experiment, arms, old == null || lapse(arms, old) ? "" : old);
    async function act() {
      // No other change may stand in a stop's way, so it carries no tag, and checks only what it relies on.
      const [arm, [, now]] = [armOf(rule), await readWithArms(name)];
      if (lapse(now, arm)) throw new Problem(`${named(arm)} can no longer be given (${lapse(now, arm)}). Choose another.`);
      const saved = await write("PATCH", pathOf(name), { body: { holdout: { share: 1, arm } } });
      return `Stopped the bandit of ${named(name)}. ${holdoutText(saved, now)}`;
    }
    const effect = says("From the next request on, it chooses for nobody. What it has learned is kept, and you can resume it.");
    return { content: [effect, field("What everyone gets instead", rule, RULE_HINT)], act };
  });
}

/** @param {string} name */
export function resume(name) {
  ask(`Resume the bandit of ${named(name)}?`, "Resume", async () => {
    const [[experiment, arms], { changes }] = await Promise.all([readWithArms(name), read(`${pathOf(name)}/changes`)]);
    if (!isStopped(experiment)) throw new Problem("It has been resumed already.");
    const stopped = stopAmong(changes);
    const share = Object.assign(inPercent(stopped ? stopped.before?.share ?? 0 : USUAL_SHARE), { required: true });
    async function act() {
      const kept = asShare(share.value);
      if (kept === 1) throw new Problem("At 100 it stays stopped. Give a lower share.");
      const holdout = !kept && stopped && !stopped.before ? null : { share: kept };
      const saved = await write("PATCH", pathOf(name), { body: { holdout }, tag: experiment.tag });
      return `Resumed the bandit of ${named(name)}. ${holdoutText(saved, arms)}`;
    }
    const hint = `${stopped ? "As before the stop. " : ""}The bandit chooses for all the rest.`;
    const cause = causeOf(stopped) && warns(`${causeOf(stopped).trim()} Remove the cause first: it stops again if the decisions from now on prove a breach.`);
    return { content: [cause || false, field("Share that stays on the old rule, in percent", share, hint)], act };
  });
}

/** @param {string} name */
export function setHoldout(name) {
  ask(`Set the holdout of ${named(name)}`, "Save", async () => {
    const [experiment, arms] = await readWithArms(name);
    const share = Object.assign(inPercent(experiment.holdout?.share ?? USUAL_SHARE), { required: true });
    const rule = ruleChoice(experiment, arms, experiment.holdout?.arm ?? AT_RANDOM);
    async function act() {
      const holdout = { share: asShare(share.value), arm: armOf(rule) };
      const saved = await write("PATCH", pathOf(name), { body: { holdout }, tag: experiment.tag });
      return `Saved the holdout of ${named(name)}. ${holdoutText(saved, arms)}`;
    }
    const content = [
      isStopped(experiment) && warns("The bandit is stopped. A share below 100 resumes it."),
      Boolean(experiment.concluded) && warns("It is concluded. A share above 0 and below 100 opens it again."),
      field("Share of the traffic, in percent", share, "It stays on the old rule, to compare with. At 100 the bandit is stopped, and only watches."),
      field("The old rule", rule, RULE_HINT),
    ];
    return { content, act };
  });
}
