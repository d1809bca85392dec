// Talks to the gateway. Every failure becomes a `Refusal` whose message can be shown as it is.

export class Refusal extends Error {
  /**
   * @param {number} status 0 if no answer came
   * @param {string} code
   * @param {string} message
   */
  constructor(status, code, message) {
    super(message);
    this.status = status;
    this.code = code;
  }

  /** Whether the same request may work later: a gateway is restarting, or the cluster is recovering. */
  get transient() {
    return this.status === 0 || this.status === 408 || (this.status >= 502 && this.status <= 504);
  }

  /** @param {number} status @param {string} body */
  static from(status, body) {
    let refusal = new Refusal(status, "unknown", `The server answered with status ${status}; try again`);
    try {
      const { code, error } = JSON.parse(body);
      if (typeof error === "string") refusal = new Refusal(status, code, error);
    } catch {
      // A proxy answered, in its own words.
    }
    if (refusal.code === "signed_out") dispatchEvent(new Event("signed-out"));
    return refusal;
  }

  static unreachable() {
    return new Refusal(0, "unreachable", "The server cannot be reached; check your connection");
  }
}

/** Another site cannot make a browser send this, which is why the gateway believes the cookie beside it. */
export const PROOF = { "X-Requested-With": "cuttle" };

/**
 * @param {string} path
 * @param {Record<string, string | number | boolean | null | undefined>} query
 */
export function address(path, query) {
  const given = Object.entries(query).filter(
    ([, value]) => value !== undefined && value !== null && value !== false,
  );
  return given.length
    ? `${path}?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}`
    : path;
}

/**
 * @param {string} method
 * @param {string} url
 * @param {{ body?: BodyInit, headers?: Record<string, string>, signal?: AbortSignal }} options
 */
export async function request(method, url, options = {}) {
  let response;
  try {
    response = await fetch(url, { ...options, method, headers: { ...PROOF, ...options.headers } });
  } catch {
    options.signal?.throwIfAborted();
    throw Refusal.unreachable();
  }
  if (!response.ok) throw Refusal.from(response.status, await response.text().catch(() => ""));
  return response;
}

/**
 * Sends and receives JSON.
 * @template T
 * @param {string} method
 * @param {string} url
 * @param {unknown} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export async function call(method, url, body, signal) {
  const headers = { "Content-Type": "application/json" };
  const response = await request(method, url, { body: JSON.stringify(body), headers, signal });
  const text = await response.text().catch(() => Promise.reject(Refusal.unreachable()));
  return JSON.parse(text || "null");
}

/**
 * Has the browser download from `url`.
 * @param {string} url
 */
export function save(url) {
  Object.assign(document.createElement("a"), { href: url, download: "" }).click();
}

/** @param {number} milliseconds @param {AbortSignal} signal ends the wait early */
export function pause(milliseconds, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      signal.removeEventListener("abort", wake);
      resolve(undefined);
    };
    signal.addEventListener("abort", wake);
    setTimeout(wake, milliseconds);
  });
}
