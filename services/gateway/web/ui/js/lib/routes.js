// The part of the address after `#`, which names what a page shows. It is never sent to the server.

/** The names in the address, decoded. */
export function parseRoute(fallback = ["files"]) {
  try {
    const names = location.hash.slice(1).split("/").filter(Boolean).map(decodeURIComponent);
    return names.length ? names : fallback;
  } catch {
    return fallback;
  }
}

/** @param {string[]} names */
export const routeTo = (names) => `#/${names.map(encodeURIComponent).join("/")}`;

/** @param {string} path */
export const namesIn = (path) => path.split("/").filter(Boolean);
