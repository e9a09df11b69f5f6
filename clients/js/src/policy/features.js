// Covariates in JSON's types, turned into named features.

/** @typedef {Map<string, number>} Features */

/** Only the service can answer this request. The message says why, and holds nothing of the request. */
export class NotLocalError extends Error {}

export const MISSING_SUFFIX = " is missing";
export const MAX_MAGNITUDE = 1e18;
const [MOST_FEATURES, LONGEST_NAME, DEEPEST, LONGEST_WORD] = [10_000, 1_000, 8, 100];
const MISSING = new Set(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?"]);
const GAPS = new Set([...MISSING, "none", "-", "--", "–", "—", "."]);
const YES_NO = new Map(["true", "yes", "y", "t", "false", "no", "n", "f"].map((word, k) => [word, k < 4]));
const NUMBER = /^[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?$/;
const WHOLE = /^(-?(?:0|[1-9][0-9]*))[.,]0+$/;
// What the service takes for a space.
// eslint-disable-next-line no-control-regex
const SPACE = /[\p{White_Space}\x1c-\x1f]/u;

export const unusual = () => new NotLocalError("the request is invalid, or spelt in a way that only the service reads");

/** @param {unknown} value @returns {value is Record<string, unknown>} */
export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** @param {unknown} text @param {number} longest @returns {string} */
export function checkedText(text, longest = Infinity) {
  if (typeof text !== "string" || text.length > longest || text.includes("\0") || !text.isWellFormed()) throw unusual();
  return text;
}

/** @param {unknown} covariates @returns {Features} */
export function encode(covariates, most = MOST_FEATURES) {
  const features = new Map();
  if (isObject(covariates)) addObject(features, "", covariates, 1);
  else if (Array.isArray(covariates)) covariates.forEach((value, j) => features.set(String(j), number(value)));
  else throw unusual();
  if (features.size > most) throw unusual();
  return features;
}

/** @param {Features} features @param {string} prefix @param {Record<string, unknown>} members @param {number} depth */
function addObject(features, prefix, members, depth) {
  if (depth > DEEPEST) throw unusual();
  for (const key of Object.keys(members)) {
    const [name, value] = [prefix + key, members[key]];
    if (typeof value === "string") put(features, `${name}=${value}`, 1);
    else if (value === null) put(features, name + MISSING_SUFFIX, 1);
    else if (isObject(value)) addObject(features, `${checkedText(name, LONGEST_NAME)}.`, value, depth + 1);
    else if (Array.isArray(value)) addArray(features, checkedText(name, LONGEST_NAME), value);
    else put(features, name, number(value));
  }
}

/** @param {Features} features @param {string} name @param {unknown[]} items */
function addArray(features, name, items) {
  const areTexts = items.every((item) => typeof item === "string");
  items.forEach((item, j) => {
    if (areTexts) put(features, `${name}=${item}`, 1);
    else if (item === null) put(features, `${name}.${j}${MISSING_SUFFIX}`, 1);
    else put(features, `${name}.${j}`, number(item));
  });
}

/** @param {Features} features @param {string} name @param {number} value */
function put(features, name, value) {
  if ((features.get(name) ?? value) !== value) throw unusual();
  features.set(checkedText(name, LONGEST_NAME), value);
}

/** @param {unknown} value */
function number(value) {
  if (typeof value === "boolean" || (typeof value === "number" && Math.abs(value) <= MAX_MAGNITUDE)) return +value;
  throw unusual();
}

/** An experiment's `covariate_types`. */
export class Types {
  #types;
  #words;

  /** @param {Record<string, string>} types @param {{run: string, letter: string} | null} words */
  constructor(types, words) {
    this.#types = new Map(Object.entries(types));
    this.#words = words && { run: new RegExp(words.run, "gu"), letter: new RegExp(words.letter, "gu") };
  }

  /** With each declared value in its one spelling. @param {unknown} covariates @returns {unknown} */
  apply(covariates, prefix = "", depth = 0) {
    if (!this.#types.size || !isObject(covariates) || depth > DEEPEST) return covariates;
    const result = Object.create(null);
    for (const [key, value] of Object.entries(covariates)) {
      const kind = this.#types.get(prefix + key);
      if (!kind) result[key] = this.apply(value, `${prefix}${key}.`, depth + 1);
      // It is logged all the same.
      else if (kind === "ignore") checkStorable(value, 0);
      else result[key] = this.#read(kind, value);
    }
    return result;
  }

  /** @param {string} kind @param {unknown} value */
  #read(kind, value) {
    if (typeof value === "string") {
      const text = trimmed(value);
      if (kind === "text") return text || null;
      if ((kind === "number" || kind === "boolean" ? GAPS : MISSING).has(text.toLowerCase())) return null;
      if (kind !== "words" && "[{".includes(text[0])) throw unusual();
    }
    if (!Array.isArray(value)) return this.#scalar(kind, value);
    const items = value.map((item) => this.#scalar(kind, item));
    return kind === "number" || kind === "boolean" ? items : items.flat().filter((item) => item !== null);
  }

  /** @param {string} kind @param {unknown} given */
  #scalar(kind, given) {
    if (given === null) return null;
    const value = typeof given === "string" ? trimmed(given) : given;
    if (kind === "words") return this.#split(label(value));
    if (kind === "text" && typeof value === "string") return value;
    if (kind === "text" || kind === "category") return label(value);
    const said = kind === "boolean" && typeof value === "string" ? YES_NO.get(value.toLowerCase()) : undefined;
    const read = number(said ?? (typeof value === "string" && NUMBER.test(value) ? Number(value) : value));
    if (kind === "boolean" && read !== 0 && read !== 1) throw unusual();
    return read;
  }

  /** @param {string} text */
  #split(text) {
    if (!this.#words) throw unusual();
    const found = [];
    for (const [word, unspaced] of text.normalize("NFC").toLowerCase().matchAll(this.#words.run)) {
      const letters = unspaced?.match(this.#words.letter) ?? [];
      if (letters.length <= 2) found.push(word);
      else for (let k = 1; k < letters.length; k++) found.push(letters[k - 1] + letters[k]);
    }
    return found.map((word) => (word.length > LONGEST_WORD ? [...word].slice(0, LONGEST_WORD).join("") : word));
  }
}

/** @param {string} text */
function trimmed(text) {
  let [start, end] = [0, checkedText(text).length];
  while (start < end && SPACE.test(text[start])) start++;
  while (start < end && SPACE.test(text[end - 1])) end--;
  return text.slice(start, end);
}

/** @param {unknown} value */
function label(value) {
  if (typeof value === "string") {
    const whole = value.includes(".") && WHOLE.exec(value);
    return whole ? whole[1] : ["True", "False", "TRUE", "FALSE"].includes(value) ? value.toLowerCase() : value;
  }
  // Beyond these, the service spells a number otherwise.
  const size = Math.abs(number(value));
  if (size && !(size >= 1e-4 && size <= Number.MAX_SAFE_INTEGER)) throw unusual();
  return String(value);
}

/** @param {unknown} value @param {number} depth */
function checkStorable(value, depth) {
  if (typeof value === "string") checkedText(value);
  else if (typeof value !== "object" || (value && depth >= DEEPEST)) number(value);
  else for (const item of Object.entries(value ?? {}).flat()) checkStorable(item, depth + 1);
}
