// What went wrong, in the words of the page.
import { sentence } from "./dom.js";

/** Its message is for the user. */
export class Problem extends Error {
  /** @param {string} message */
  constructor(message, code = "") {
    super(message);
    this.code = code;
  }
}

/** The options that the dialogs set. @type {Record<string, string>} */
const LABELS = {
  starts_at: "the start",
  ends_at: "the end",
  min_share: "the lower limit",
  max_share: "the upper limit",
  max_decisions: "the stock",
  min_exploration: "the share of random draws",
  burn_in: "the number of first decisions",
  "holdout.share": "the holdout's share",
  "holdout.arm": "the old rule",
};
// The service quotes what users wrote, and that stays as it is.
const QUOTED = /(?<!\w)'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"/.source;
const OPTION = `\\b(?:(an?|the|its|their|another) )?(${Object.keys(LABELS).join("|").replaceAll(".", "\\.")})\\b`;
// The page asks for shares in percent.
const SHARE = /(?<=(?:_share of|_share add up to|min_exploration to|gives each arm|add up to|is over|share below) )(\d+(?:\.\d+)?(?:e-\d+)?)(?![\d%]|\.\d)/.source;

/**
 * A sentence of the service's, with the options that the page can set named as the page names them.
 * @param {string} text
 */
export function inPlainWords(text) {
  return text.replace(new RegExp(`${QUOTED}|${OPTION}|${SHARE}`, "g"), (whole, article, option, share) => {
    if (!option) return share ? `${Number((100 * share).toPrecision(4))}%` : whole;
    return article ? LABELS[option].replace("the", article).replace(/^a (?=[aeiou])/, "an ") : LABELS[option];
  });
}

/** @type {Record<string, string>} */
const REFUSALS = {
  forbidden: "This key may not do that.",
  unknown_experiment: "There is no such experiment any more.",
  unknown_decision: "No decision has that id.",
  unknown_version: "That version is no longer kept. Choose another.",
};

/**
 * @param {{code: string, message: string}} error
 * @param {number} status
 */
export function refusal({ code, message }, status) {
  // A message begins with its field. That is either its subject, or of no use here.
  const text = message.replace(/^([\w.-]+): (is |must |has |holds |needs |input )?/, (_, field, verb) => (verb ? `${field} ${verb === "input " ? "" : verb}` : ""));
  // After these, as after no answer, a change may have been stored.
  const isUnsure = status >= 500 && !["overloaded", "import_running"].includes(code);
  return new Problem(REFUSALS[code] ?? sentence(inPlainWords(text)), isUnsure ? "unanswered" : code);
}

/**
 * @param {boolean} isLate
 * @param {number} [status] of an answer that was not the service's
 */
export function unanswered(isLate, status) {
  const text = isLate ? "The server took too long to answer."
    : status ? `Something other than the service answered, perhaps a proxy (HTTP ${status}).` : "The server cannot be reached.";
  return new Problem(text, "unanswered");
}

/** @param {unknown} error */
export function explained(error) {
  if (error instanceof Problem) return error.message;
  reportError(error);
  return "This page met a fault of its own. Reload it; the browser's console has the details.";
}
