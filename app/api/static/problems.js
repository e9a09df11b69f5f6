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
const QUOTED = /((?<!\w)'(?:\\.|[^'\\])*'|(?<!\{)"(?!:)(?:\\.|[^"\\])*")/;
const OPTION = new RegExp(`\\b(?:(a|the|its|their|another) )?(${Object.keys(LABELS).join("|").replaceAll(".", "\\.")})\\b(?=( add up| of those)?)`, "g");
// The page asks for shares in percent.
const SHARE = /(?<=(?:_share of|min_exploration to|gives each arm|add up to|\.share below) )\d+(?:\.\d+)?(?:e-\d+)?(?![\d%]|[.,]\d)|(?<=which is over )1(?=;)|\{"share": ([\d.]+)\}/g;

/** @param {string} text with nothing quoted in it */
function reworded(text) {
  return text.replace(SHARE, (share, inJson) => `${Number((100 * Number(inJson ?? share)).toPrecision(4))}%`)
    .replace(OPTION, (_, article, option, isPlural) => LABELS[option].replace("the", article ?? "the").replace(/^a (?=[aeiou])/, "an ") + (isPlural ? "s" : ""));
}

/**
 * A sentence of the service's, with the options that the page can set named as the page names them.
 * @param {string} text
 */
export const inPlainWords = (text) => text.split(QUOTED).map((part, k) => (k % 2 ? part : reworded(part))).join("");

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
  const text = message.replace(/^guardrails\.\d+(?:\.\w+)?: (?=is |needs )/, "this guardrail ").replace(/^(?:arms\.\d+\.)?([\w.]+): (?:input |string )?(?=((?:is|must|has|holds|needs|should) )?)/, (_, field, verb) => (verb ? `${field} ` : ""));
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
