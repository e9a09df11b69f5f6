// The analysis reads the log, so it keeps a slower pace than the page, and holds up nothing else.
import { pathOf, read } from "./api.js";
import { showEstimates } from "./arms.js";
import { byId, element } from "./dom.js";
import { showFindings } from "./findings.js";
import { metricsOf, queryOf, REWARD } from "./metrics.js";
import { explained } from "./problems.js";

/** @import { Experiment, Metric, Stats } from "./reports.js" */

const REST_PER_MS = 8;
/** The last analysis. One without a query is outdated. @type {{query?: string, state?: string, due: number}} */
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

// For when what is shown is wrong, and not merely old.
export function outdateStudy() {
  delete studied.query;
  showEstimates(null);
  showInstead(element("p", "faint", "Analysing the log… A long one can take a minute."));
}

/**
 * @param {Experiment} experiment
 * @param {string} period
 * @param {Stats} stats
 * @param {Metric} metric
 */
export async function study(experiment, period, stats, metric) {
  const [own, query] = [metric.name === REWARD ? stats : stats.metrics[metric.name], queryOf(metric, period)];
  const [state, started] = [`${experiment.tag} ${own?.samples} ${own?.feedback?.corrected}`, Date.now()];
  if (studied.query !== query) outdateStudy();
  else if (started < studied.due || (studied.state === state && !period)) return;
  // One is still running, and the service makes one at a time.
  if (studied.due === Infinity) return;
  const mine = (studied = { query, state, due: Infinity });
  const isWanted = () => mine === studied && mine.query === query;
  const report = (/** @type {string} */ kind) => read(`${pathOf(experiment.name)}/${kind}${query}`, { seconds: 180 });
  try {
    const analysis = await report("analysis");
    const findings = isWanted() && (await report("findings"));
    if (!isWanted()) return;
    showEstimates(analysis.arms);
    showFindings(findings, analysis, metric, metricsOf(experiment).length > 1);
  } catch (error) {
    if (!isWanted()) return;
    mine.state = "";
    showEstimates({});
    showInstead(element("p", "notice", `The log could not be analysed. ${explained(error)} It will be tried again.`));
  } finally {
    mine.due = Date.now() + REST_PER_MS * (Date.now() - started);
  }
}
