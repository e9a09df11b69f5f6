/** How many items the service took; how many it would not; and how many it never acknowledged. */
export class Counts {
  sent = 0;
  refused = 0;
  dropped = 0;
  #name;
  #warn;

  /** @param {string} name @param {(message: string) => void} warn */
  constructor(name, warn) {
    this.#name = name;
    this.#warn = warn;
  }

  /** It is said at each doubling, so that an outage does not flood the log.
   * @param {"refused" | "dropped"} fate @param {number} count @param {string} why */
  lose(fate, count, why) {
    const before = this[fate];
    this[fate] += count;
    if (Math.clz32(this[fate]) < Math.clz32(before))
      this.#warn(`${this.#name} ${fate}: ${this[fate]}; the last, as ${why}`);
  }
}
