// The analysis reads the log, so it keeps a slower pace than the page, and holds up nothing else.
import { pathOf, read } from "./api.js";
import { showEstimates } from "./arms.js";
import { byId, element } from "./dom.js";
import { showFindings } from "./findings.js";
import { explained } from "./problems.js";

/** @import { Experiment, Format, Stats } from "./reports.js" */

const REST_PER_MS = 8;
/** What the log was last analysed for, and when that is next due. @type {{subject?: string, state?: string, due: number}} */
let studied = { due: 0 };

/** @param {HTMLElement} note */
function showInstead(note) {
  byId("findings").replaceChildren(note);
  byId("habits").replaceChildren();
}

export function resetStudy() {
  studied = { due: 0 };
  showEstimates({});
}

/**
 * @param {Experiment} experiment
 * @param {string} period
 * @param {Stats} stats
 * @param {Format} format
 */
export async function study(experiment, period, stats, format) {
  const [subject, state, started] = [experiment.tag + period, `${stats.samples} ${stats.feedback.corrected}`, Date.now()];
  // With other options or another period, what is shown is wrong, and not merely old.
  if (studied.subject !== subject) {
    showEstimates(null);
    showInstead(element("p", "faint", "Analysing the log… A long one can take a minute."));
  } else if (started < studied.due || (studied.state === state && !period)) return;
  const mine = (studied = { subject, state, due: Infinity });
  try {
    const analysis = await read(`${pathOf(experiment.name)}/analysis${period}`, { seconds: 180 });
    if (mine !== studied) return;
    const findings = await read(`${pathOf(experiment.name)}/findings${period}`, { seconds: 180 });
    if (mine !== studied) return;
    showEstimates(analysis.arms);
    showFindings(findings, analysis, experiment, format);
  } catch (error) {
    if (mine !== studied) return;
    mine.state = "";
    showEstimates({});
    showInstead(element("p", "notice", `The log could not be analysed. ${explained(error)} It will be tried again.`));
  }
  mine.due = Date.now() + REST_PER_MS * (Date.now() - started);
}
