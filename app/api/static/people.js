// Finding one person's decisions, and erasing them.
import { pathOf, read, segment, write } from "./api.js";
import { ask, field, input, warns } from "./dialogs.js";
import { counted, element, moment, named, number } from "./dom.js";
import { table } from "./panels.js";

const LISTED_DECISIONS = 8;
const LISTED_EXPERIMENTS = 5;

/** @typedef {{decisions: {time: string, arm: string, reward: number | null}[], next_offset: number | null}} UnitLog */

/** @type {(name: string, unit: string) => string} */
const unitPath = (name, unit) => `${pathOf(name)}/units/${segment(unit)}`;
/** @param {UnitLog} log */
const size = ({ decisions, next_offset: more }) => `${more ? "over " : ""}${counted(decisions.length, "decision")}`;

/**
 * @param {string} name the experiment's
 * @param {string} typed
 * @param {() => void} erased
 */
export async function findPerson(name, typed, erased) {
  /** @type {(label: string, unit: string) => HTMLElement} */
  const button = (label, unit) => Object.assign(element("button", "quiet", label), { type: "button", onclick: () => erase(name, unit, erased) });
  // A space around an id is mostly left over from pasting it, but an id may have one.
  for (const unit of new Set([typed, typed.trim() || typed])) {
    /** @type {UnitLog} */
    const log = await read(unitPath(name, unit));
    if (!log.decisions.length) continue;
    const rows = log.decisions.slice(-LISTED_DECISIONS).map(({ time, arm, reward }) => [moment(time), arm, number(reward, false, 6)]);
    const some = rows.length < log.decisions.length ? ` Here are ${rows.length} of them.` : "";
    return [element("p", "", `${named(unit)} has ${size(log)} in ${named(name)}.${some}`), table(["Time", "Arm", "Reward"], rows), button("Erase this person", unit)];
  }
  const unit = typed.trim() || typed;
  const traces = "Rewards that were sent for them can leave a trace without one.";
  return [element("p", "faint", `No decision is logged for ${named(unit)} in ${named(name)}. ${traces}`), button("Remove any traces", unit)];
}

/**
 * @param {string} name
 * @param {string} unit
 * @param {() => void} erased
 */
function erase(name, unit, erased) {
  ask(`Erase ${named(unit)} from ${named(name)}?`, "Erase", async () => {
    const [log, { pinned_version: pinned }, { experiments }] = await Promise.all([unitPath(name, unit), `${pathOf(name)}/versions`, "experiments"].map((path) => read(path)));
    const others = experiments.map((/** @type {{name: string}} */ each) => each.name).filter((/** @type {string} */ each) => each !== name);
    const listed = others.slice(0, LISTED_EXPERIMENTS).map(named).join(", ") + (others.length > LISTED_EXPERIMENTS ? ", …" : "");
    const isAudited = experiments.some((/** @type {{name: string, audit: boolean}} */ each) => each.name === name && each.audit);
    const reason = input({ maxLength: 1000, required: isAudited });
    const isLogged = log.decisions.length > 0;
    const effects = [
      ...(isLogged ? [
        `Their ${size(log)} in this experiment will go, with the rewards. This cannot be undone.`,
        "The models are refitted without them. The earlier versions, which learned from them, go too, so you cannot roll back to those.",
      ] : ["They have no decision in this experiment. Whatever else it keeps under this id will go."]),
      `Other experiments${listed && ` (${listed})`}, exports and backups are not touched. Erase them there as well.`,
    ];
    async function act() {
      const why = reason.value.trim() && `?${new URLSearchParams({ reason: reason.value.trim() })}`;
      await write("DELETE", unitPath(name, unit) + why, { seconds: 180 });
      erased();
      return isLogged ? `Erased ${named(unit)} from ${named(name)}.` : `${named(name)} had no decision of ${named(unit)}, and now has no trace.`;
    }
    const content = [
      element("ul", "", ...effects.map((effect) => element("li", "", effect))),
      pinned != null && warns(`It is rolled back to version ${pinned}, which stays pinned, and keeps what it learned from their values until you undo the rollback.`),
      field(isAudited ? "Reason, which the audit needs" : "Reason, if you like", reason, "It is listed among the changes, so name nobody in it."),
    ];
    return { content, act };
  });
}
