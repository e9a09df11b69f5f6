// The arms that one request may be given.

import { MAX_MAGNITUDE, checkedText, encode, isObject, unusual } from "./features.js";

/** `position` is among the registered arms, or −1.
 * @typedef {{name: string, position: number, value: number, features: import("./features.js").Features}} Candidate */

const [MOST_ARMS, MOST_FEATURES, MOST_IN_ALL, LONGEST_NAME] = [2_000, 1_000, 30_000, 200];

/** @param {unknown} name */
export const checkedName = (name) => checkedText(name || null, LONGEST_NAME);

export class Roster {
  /** @type {Map<unknown, Candidate>} */
  #arms = new Map();
  #running;

  /** @param {{name: string, value: number, features: Record<string, number>, paused: boolean, lapsed: boolean,
   *   shares: [number, number] | null, payload: unknown}[]} arms */
  constructor(arms) {
    arms.forEach(({ name, value, features }, position) => {
      this.#arms.set(name, { name, position, value, features: new Map(Object.entries(features)) });
    });
    this.paused = new Set(arms.filter((arm) => arm.paused).map((arm) => arm.name));
    this.lapsed = new Set(arms.filter((arm) => arm.lapsed).map((arm) => arm.name));
    this.payloads = new Map(arms.map((arm) => [arm.name, arm.payload]));
    this.shares = new Map(arms.flatMap((arm) => (arm.shares ? [[arm.name, arm.shares]] : [])));
    this.#running = [...this.#arms.values()].filter((arm) => !this.paused.has(arm.name));
  }

  /** @param {unknown} eligible @param {unknown} offer @param {boolean} openArms @param {boolean} isAuto */
  candidates(eligible, offer, openArms, isAuto) {
    const listed = eligible ?? offer;
    let found = this.#running;
    if (listed != null) {
      if (!Array.isArray(listed) || listed.length > MOST_ARMS || (eligible != null && offer != null)) throw unusual();
      found = eligible ? this.#eligible(listed) : listed.map((arm) => this.#offered(arm, openArms));
      found = found.filter((arm) => !this.paused.has(arm.name));
      const features = eligible ? 0 : found.reduce((sum, arm) => sum + arm.features.size, 0);
      const isListedTwice = new Set(found.map((arm) => arm.name)).size < found.length;
      if (isListedTwice || features > (isAuto ? MOST_IN_ALL : 0)) throw unusual();
    }
    if (!found.length) throw unusual();
    return found;
  }

  /** @param {unknown[]} names */
  #eligible(names) {
    return [...new Set(names)]
      .map((name) => this.#offered(checkedName(name), false))
      .sort((a, b) => a.position - b.position);
  }

  /** @param {unknown} arm @param {boolean} openArms @returns {Candidate} */
  #offered(arm, openArms) {
    /** @type {Record<string, unknown>} */
    const { name, features, value, ...others } = isObject(arm) ? arm : { name: arm };
    const known = this.#arms.get(name) ?? { name: checkedName(name), position: -1, value: 1, features: new Map() };
    const worth = value ?? known.value;
    if ((known.position < 0 && !openArms) || Object.keys(others).length) throw unusual();
    if (typeof worth !== "number" || !(worth >= 0 && worth <= MAX_MAGNITUDE)) throw unusual();
    return { ...known, value: worth, features: features == null ? known.features : encode(features, MOST_FEATURES) };
  }
}
