// Sizes, times and counts, as people read and write them.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/** @param {number} bytes */
export function size(bytes) {
  let [value, unit] = [bytes, 0];
  for (; value >= 1024 && unit < UNITS.length - 1; unit++) value /= 1024;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${UNITS[unit]}`;
}

/**
 * Reads `10 GiB`, `10G` or `512 mi`. Every unit is a power of 1024.
 * @param {string} text
 */
export function parseSize(text) {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])i?)?b?$/i.exec(text.trim());
  const bytes =
    match && Math.round(Number(match[1]) * 1024 ** "-kmgtp".indexOf(match[2]?.toLowerCase() ?? "-"));
  if (bytes === null || !Number.isSafeInteger(bytes))
    throw new Error(`“${text}” is not a size; write one like 10 GiB`);
  return bytes;
}

const DAY = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });
const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });
const FULL = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {number} seconds since 1970 */
export function when(seconds) {
  const date = new Date(seconds * 1000);
  if (Number.isNaN(date.getTime())) return "—";
  return date.toDateString() === new Date().toDateString()
    ? `Today, ${CLOCK.format(date)}`
    : DAY.format(date);
}

/** @param {number} seconds since 1970 */
export function exactly(seconds) {
  const date = new Date(seconds * 1000);
  return Number.isNaN(date.getTime()) ? "—" : FULL.format(date);
}

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
