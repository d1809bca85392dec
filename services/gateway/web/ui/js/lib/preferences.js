// What this browser remembers between visits. Storage may be full or forbidden, which only loses that memory.

/**
 * @template T
 * @param {string} key
 * @param {T} fallback
 * @returns {T}
 */
export function recall(key, fallback) {
  try {
    return JSON.parse(localStorage.getItem(`cuttle.1.${key}`) ?? "null") ?? fallback;
  } catch {
    return fallback;
  }
}

/** @param {string} key @param {unknown} value `null` forgets it */
export function remember(key, value) {
  try {
    if (value === null) localStorage.removeItem(`cuttle.1.${key}`);
    else localStorage.setItem(`cuttle.1.${key}`, JSON.stringify(value));
  } catch {
    // See above.
  }
}

/** @param {string} theme `system`, `light` or `dark` */
export function applyTheme(theme = recall("theme", "system")) {
  remember("theme", theme);
  document.documentElement.dataset.theme = theme;
}

export function toggleTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const chosen = document.documentElement.dataset.theme;
  const next = (chosen === "system" ? system : chosen) === "dark" ? "light" : "dark";
  applyTheme(next === system ? "system" : next);
}
