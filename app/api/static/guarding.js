// The dialogs that add, change and remove a guardrail.
import { guardrailText, identityOf } from "./aims.js";
import { pathOf, readExperiment, write } from "./api.js";
import { ask, asShare, choice, field, inPercent, input, says } from "./dialogs.js";
import { named, setText } from "./dom.js";
import { modelled, REWARD } from "./metrics.js";
import { Problem } from "./problems.js";

/** @import { Experiment, Guardrail } from "./reports.js" */

/**
 * The one that the page showed may have moved in the list, or be gone.
 * @param {Experiment} experiment
 * @param {Guardrail} shown
 */
function find({ guardrails = [] }, shown) {
  const found = guardrails.find((each) => identityOf(each) === identityOf(shown));
  if (!found) throw new Problem("This guardrail has been changed or removed.");
  return found;
}

/** @type {(experiment: Experiment, guardrails: Guardrail[]) => Promise<unknown>} */
const save = ({ name, tag }, guardrails) => write("PATCH", pathOf(name), { body: { guardrails }, tag });

/**
 * @param {Experiment} experiment
 * @param {Guardrail} [old]
 */
function form(experiment, old) {
  const metrics = modelled(experiment);
  const metric = choice(metrics.map(({ name }) => [name, name]), old?.metric ?? metrics.find(({ name }) => name !== REWARD)?.name);
  const times = choice([["", "A fixed value"], ["holdout", "A multiple of the holdout's mean"]], old?.times ?? "");
  const where = input({ value: old?.where ?? "", placeholder: "Everyone" });
  const onBreach = choice([["warn", "Warn"], ["stop", "Stop the bandit, and give everyone the old rule"]], old?.on_breach);
  const isInPercent = () => !times.value && metrics.some(({ name, isRate }) => isRate && name === metric.value);
  const wasInPercent = isInPercent();
  const bounds = /** @type {const} */ ([["At most", old?.at_most], ["At least", old?.at_least]]).map(([label, value]) => {
    const control = input({ type: "number", step: "any", value: wasInPercent ? inPercent(value ?? undefined).value : value ?? "" });
    return { label, value, control, before: control.value, row: field(label, control) };
  });
  function showUnit() {
    const unit = times.value ? ", times the holdout's mean" : isInPercent() ? ", in percent" : ", per decision";
    for (const { label, row } of bounds) setText(row.firstChild, label + unit);
  }
  for (const control of [metric, times]) control.addEventListener("change", showUnit);
  showUnit();

  /** @returns {Guardrail} */
  function entered() {
    // A bound that was not touched is not rounded, which would begin its mean anew.
    const [most, least] = bounds.map(({ value, control, before }) =>
      (!control.value ? null : control.value === before && isInPercent() === wasInPercent ? value : (isInPercent() ? asShare : Number)(control.value)));
    if (most == null && least == null) throw new Problem("Give it a limit: at most, at least, or both.");
    return { metric: metric.value, at_most: most, at_least: least, where: where.value.trim() || null, times: times.value || null, on_breach: onBreach.value };
  }
  const content = [
    field("Metric", metric), field("The limit on its mean is", times), ...bounds.map(({ row }) => row),
    field("For the users where", where, "Such as: age >= 75 and not smoker"), field("Once a breach is proven", onBreach),
  ];
  return { content, entered, metrics };
}

/** @param {string} name */
export function addGuardrail(name) {
  ask(`Add a guardrail to ${named(name)}`, "Add", async () => {
    const experiment = await readExperiment(name);
    const { content, entered, metrics } = form(experiment);
    async function act() {
      const made = entered();
      await save(experiment, [...experiment.guardrails ?? [], made]);
      return `Added the guardrail ${guardrailText(made, metrics)} to ${named(name)}.`;
    }
    return { content, act };
  });
}

/**
 * @param {string} name
 * @param {Guardrail} shown
 */
export function changeGuardrail(name, shown) {
  ask(`Change a guardrail of ${named(name)}`, "Save", async () => {
    const experiment = await readExperiment(name);
    const old = find(experiment, shown);
    const { content, entered, metrics } = form(experiment, old);
    async function act() {
      const made = entered();
      await save(experiment, (experiment.guardrails ?? []).map((each) => (each === old ? made : each)));
      return `Saved the guardrail ${guardrailText(made, metrics)} in ${named(name)}. A breach ${made.on_breach === "stop" ? "stops the bandit" : "only warns"}.`;
    }
    return { content: [says("With another limit, or for other users, its mean and its verdict begin anew."), ...content], act };
  });
}

/**
 * @param {string} name
 * @param {Guardrail} shown
 */
export function removeGuardrail(name, shown) {
  ask(`Remove a guardrail of ${named(name)}?`, "Remove", async () => {
    const experiment = await readExperiment(name);
    const old = find(experiment, shown);
    const text = guardrailText(old, modelled(experiment));
    async function act() {
      await save(experiment, (experiment.guardrails ?? []).filter((each) => each !== old));
      return `Removed the guardrail ${text} from ${named(name)}.`;
    }
    return { content: [says(`The bandit will no longer keep ${text}. The metric is still measured.`)], act };
  });
}
