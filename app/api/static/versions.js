// Rolling back to a kept version of the models, and undoing that.
import { pathOf, read, readExperiment, write } from "./api.js";
import { ask, choice, field, says } from "./dialogs.js";
import { counted, duration, moment, named } from "./dom.js";
import { Problem } from "./problems.js";

/** @import { Version } from "./reports.js" */

// A version from the same minute has learned nearly the same, and going back to it would cure nothing.
const SUGGESTED_SECONDS = 60;

/**
 * The tag is read first, so that it is never newer than what the dialog shows.
 * @param {string} name
 * @returns {Promise<{tag: string, pinned_version: number | null, versions: Version[]}>}
 */
async function readVersions(name) {
  const { tag } = await readExperiment(name);
  return { tag, ...(await read(`${pathOf(name)}/versions`)) };
}

/** @param {string} name */
export function rollBack(name) {
  ask(`Roll back ${named(name)}`, "Roll back", async () => {
    const { tag, pinned_version: pinned, versions } = await readVersions(name);
    const inUse = versions.find(({ version }) => version === pinned) ?? versions[0];
    const earlier = versions.filter(({ version }) => version < inUse.version);
    if (!earlier.length) throw new Problem("No earlier version than the one in use is kept.");
    const age = (/** @type {Version} */ { time }) => (Date.parse(inUse.time) - Date.parse(time)) / 1000;
    // Versions can come many times a second. Each that is offered is at least twice as old as the one before.
    const offered = earlier.slice(0, 1);
    for (const each of earlier.slice(1)) {
      if (each === earlier.at(-1) || age(each) >= Math.max(2 * age(offered[offered.length - 1]), 5)) offered.push(each);
    }
    /** @type {[string, string][]} */
    const listed = offered.map((each) => [String(each.version), `${each.version}: ${duration(age(each))} earlier, ${counted(each.samples, "sample")}`]);
    const suggested = offered.find((each) => age(each) >= SUGGESTED_SECONDS);
    const version = Object.assign(choice(suggested ? listed : [["", "Choose…"], ...listed], String(suggested?.version)), { required: true });
    async function act() {
      await write("PUT", `${pathOf(name)}/pin`, { body: { version: Number(version.value) }, tag });
      return `Rolled ${named(name)} back to version ${version.value}.`;
    }
    const content = [
      says(`It now decides with version ${inUse.version}, of ${moment(inUse.time)}, which has ${counted(inUse.samples, "sample")}.`),
      field("Version", version, "It decides with this one until you undo that, and goes on learning meanwhile."),
    ];
    return { content, act };
  });
}

/** @param {string} name */
export function undoRollback(name) {
  ask(`Undo the rollback of ${named(name)}?`, "Undo", async () => {
    const { tag, pinned_version: pinned } = await readVersions(name);
    if (pinned == null) throw new Problem("It has been undone already.");
    async function act() {
      const { version } = await write("DELETE", `${pathOf(name)}/pin`, { tag });
      return `${named(name)} decides with its newest version again, ${version}.`;
    }
    return { content: [says(`It leaves version ${pinned}, and decides with the newest again.`)], act };
  });
}
