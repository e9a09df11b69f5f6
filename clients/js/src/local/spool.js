// One experiment's folder on disk, which any number of processes share, in JavaScript and in Python.
// It needs no lock: a file appears whole by a rename, and whoever renames it again is the one to send it.

import { createHash, randomBytes } from "node:crypto";
import { mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { readFile, readdir, rename, rm, stat, unlink } from "node:fs/promises";
import { join, resolve } from "node:path";

/** Part of an upload: the `decisions` and the `feedback` are JSON objects, with commas between.
 * `time` is that of its oldest item, in ms, and its place in the queue. It has a `path` while it is claimed.
 * @typedef {{basis: string, decisions: string, feedback: string, items: number, time: number, path?: string}} Chunk */

// Its time, its count and its size; and while it is being sent, by which process and since when.
const CHUNK = /^((\d{13})-(\d+)-(\d+)-\w+\.v1)(?:\.(\d+)\.(\d+))?$/;
const [SNAPSHOT, UNFINISHED, BLOCK_BYTES, LEASE_MS, TRIM_MS] = [
  "snapshot.v1.json",
  ".unfinished",
  4_096,
  60_000,
  5_000,
];

/** @param {Chunk} chunk */
export const sizeOf = (chunk) => chunk.decisions.length + chunk.feedback.length;
const ignore = () => undefined;

export class Spool {
  #folder;
  #mostBytes;
  #untrimmed = 0;
  #trimmedAt = -Infinity;
  /** @type {RegExpExecArray[]} */
  #listed = [];

  /** @param {string} root @param {string} experiment @param {number} mostBytes */
  constructor(root, experiment, mostBytes) {
    this.#folder = resolve(root, createHash("sha256").update(experiment).digest("hex").slice(0, 16));
    this.#mostBytes = mostBytes;
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
  }

  /** It does not wait for the event loop, which may be busy or have ended. @param {Chunk} chunk */
  put(chunk) {
    const name = `${String(chunk.time).padStart(13, "0")}-${chunk.items}-${sizeOf(chunk)}-${randomBytes(16).toString("hex")}.v1`;
    this.#write(name, `${chunk.basis}\n${chunk.decisions}\n${chunk.feedback}`);
    this.#untrimmed += sizeOf(chunk) + BLOCK_BYTES;
  }

  /** The oldest go, so that no decision which is kept lacks its later rewards. Returns how many items went. */
  async trim() {
    const isDue = this.#untrimmed >= this.#mostBytes / 50 || performance.now() > this.#trimmedAt + TRIM_MS;
    if (!this.#untrimmed || !isDue) return 0;
    this.#untrimmed = 0;
    this.#trimmedAt = performance.now();
    let [room, dropped] = [this.#mostBytes, 0];
    for (const found of (await this.#list()).reverse()) {
      room -= Number(found[4]) + BLOCK_BYTES;
      if (room >= 0 || isBeingSent(found)) continue;
      dropped += await unlink(join(this.#folder, found[0])).then(
        () => Number(found[3]),
        () => 0,
      );
    }
    for (const name of (await this.#names()).filter((name) => name.endsWith(UNFINISHED))) {
      const path = join(this.#folder, name);
      await stat(path)
        .then(({ mtimeMs }) => (mtimeMs < Date.now() - LEASE_MS ? unlink(path) : undefined))
        .catch(ignore);
    }
    return dropped;
  }

  /** Of what is left, whoever is sending it. */
  async oldestTime() {
    return Number((await this.#list())[0]?.[2] ?? Infinity);
  }

  /** Oldest first. Each must be finished. @param {number} before @returns {AsyncGenerator<Chunk>} */
  async *claims(before) {
    if (!this.#listed.length) this.#listed = (await this.#list()).reverse();
    for (let found; Number(this.#listed.at(-1)?.[2]) < before && (found = this.#listed.pop());) {
      if (isBeingSent(found)) continue;
      const path = join(this.#folder, `${found[1]}.${process.pid}.${Math.floor(Date.now() / 1000)}`);
      const text = await rename(join(this.#folder, found[0]), path)
        .then(() => readFile(path, "utf8"))
        .catch(ignore);
      // A power cut may have left it short. The service then refuses it, which is counted.
      const [basis, decisions = "", feedback = ""] = text?.split("\n") ?? [];
      if (basis !== undefined)
        yield { basis, decisions, feedback, items: Number(found[3]), time: Number(found[2]), path };
    }
  }

  /** @param {string} path @param {boolean} isSent */
  async finish(path, isSent) {
    if (!isSent) this.#listed = [];
    await (isSent ? unlink(path) : rename(path, path.replace(/\.\d+\.\d+$/, ""))).catch(ignore);
  }

  /** @param {object} saved */
  saveSnapshot(saved) {
    this.#write(SNAPSHOT, JSON.stringify(saved));
  }

  async loadSnapshot() {
    return JSON.parse(await readFile(join(this.#folder, SNAPSHOT), "utf8"));
  }

  async dropSnapshot() {
    await rm(join(this.#folder, SNAPSHOT)).catch(ignore);
  }

  #names() {
    return readdir(this.#folder).catch(() => /** @type {string[]} */ ([]));
  }

  async #list() {
    return (await this.#names())
      .sort()
      .map((name) => CHUNK.exec(name))
      .filter((found) => found !== null);
  }

  /** @param {string} name @param {string} text */
  #write(name, text) {
    const unfinished = join(this.#folder, randomBytes(16).toString("hex") + UNFINISHED);
    try {
      writeFileSync(unfinished, text, { mode: 0o600 });
      renameSync(unfinished, join(this.#folder, name));
    } catch (error) {
      rmSync(unfinished, { force: true });
      throw error;
    }
  }
}

/** If this is wrong, as it may be between containers, the service still counts each item once.
 * @param {RegExpExecArray} found */
function isBeingSent(found) {
  if (!found[5] || Math.abs(Date.now() - 1000 * Number(found[6])) > LEASE_MS) return false;
  try {
    return process.kill(Number(found[5]), 0);
  } catch (error) {
    return /** @type {NodeJS.ErrnoException} */ (error).code === "EPERM";
  }
}
