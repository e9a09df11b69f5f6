// BLAKE2b (RFC 7693). Node's own takes neither a key nor a length, and both are part of a unit's digest.

const BLOCK = 128;
// Each 64-bit word is two of these, the low half first.
const IV = Int32Array.from([
  0xf3bcc908, 0x6a09e667, 0x84caa73b, 0xbb67ae85, 0xfe94f82b, 0x3c6ef372, 0x5f1d36f1, 0xa54ff53a, 0xade682d1,
  0x510e527f, 0x2b3e6c1f, 0x9b05688c, 0xfb41bd6b, 0x1f83d9ab, 0x137e2179, 0x5be0cd19,
]);
const SIGMA = `0123456789abcdef ea489fd61c02b753 b8c052fdae367194 7931dcbe265a40f8 905724afe1bc683d
  2c6a0b834d75fe19 c51fed4a0763928b db7ec13950f4862a 6fe9b308c2d714a5 a2847615fb9e3cd0`
  .split(/\s+/)
  .map((row) => [...row].map((digit) => 2 * parseInt(digit, 16)));
const [v, m] = [new Int32Array(32), new Int32Array(32)];

/** @param {Buffer} message @param {number} size @param {Buffer} [key] */
export function blake2b(message, size, key) {
  const [state, start] = [IV.slice(), key ? BLOCK : 0];
  const length = start + message.length;
  const padded = Buffer.allocUnsafe(BLOCK * Math.max(Math.ceil(length / BLOCK), 1)).fill(0);
  padded.set(key ?? []);
  padded.set(message, start);
  state[0] ^= 0x01010000 | ((key?.length ?? 0) << 8) | size;
  for (let at = 0; at < padded.length; at += BLOCK) {
    for (let k = 0; k < 32; k++) m[k] = padded.readInt32LE(at + 4 * k);
    compress(state, Math.min(at + BLOCK, length), at + BLOCK === padded.length);
  }
  for (let k = 0; 4 * k < size; k++) padded.writeInt32LE(state[k], 4 * k);
  return padded.subarray(0, size);
}

/** @param {Int32Array} state @param {number} count @param {boolean} isLast */
function compress(state, count, isLast) {
  v.set(state);
  v.set(IV, 16);
  v[24] ^= count;
  if (isLast) [v[28], v[29]] = [~v[28], ~v[29]];
  for (let round = 0; round < 12; round++) {
    const order = SIGMA[round % 10];
    // Four columns, and then four diagonals.
    for (let k = 0; k < 8; k++) {
      const turn = k >> 2;
      const a = 2 * (k & 3);
      const [b, c, d] = [8 + 2 * ((k + turn) & 3), 16 + 2 * ((k + 2 * turn) & 3), 24 + 2 * ((k + 3 * turn) & 3)];
      for (let half = 0; half < 2; half++) {
        add(a, v, b);
        add(a, m, order[2 * k + half]);
        mix(d, a, half ? 16 : 32);
        add(c, v, d);
        mix(b, c, half ? 63 : 24);
      }
    }
  }
  for (let k = 0; k < 16; k++) state[k] ^= v[k] ^ v[k + 16];
}

/** v[to] += words[from] @param {number} to @param {Int32Array} words @param {number} from */
function add(to, words, from) {
  const low = (v[to] + words[from]) | 0;
  v[to + 1] += words[from + 1] + +(low >>> 0 < v[to] >>> 0);
  v[to] = low;
}

/** v[to] = (v[to] ^ v[from]), rotated to the right. @param {number} to @param {number} from @param {number} bits */
function mix(to, from, bits) {
  const swap = bits >> 5;
  const low = v[to + swap] ^ v[from + swap];
  const high = v[to + 1 - swap] ^ v[from + 1 - swap];
  v[to] = bits & 31 ? (low >>> bits) | (high << -bits) : low;
  v[to + 1] = bits & 31 ? (high >>> bits) | (low << -bits) : high;
}
