// The drive's content hash: SHA-256 over the SHA-256 digests of a file's blocks.

export const BLOCK_BYTES = 4 << 20;

/**
 * @param {Blob} file
 * @param {AbortSignal} signal
 * @param {(bytes: number) => void} progress
 * @returns {Promise<string | undefined>} nothing on a page without TLS, which has no WebCrypto
 */
export async function contentHash(file, signal, progress) {
  if (!isSecureContext) return undefined;
  const digests = new Uint8Array(32 * Math.ceil(file.size / BLOCK_BYTES));
  for (let offset = 0; offset < file.size; offset += BLOCK_BYTES) {
    signal.throwIfAborted();
    progress(offset);
    const digest = await crypto.subtle.digest("SHA-256", await read(file, offset, BLOCK_BYTES));
    digests.set(new Uint8Array(digest), (32 * offset) / BLOCK_BYTES);
  }
  return hex(new Uint8Array(await crypto.subtle.digest("SHA-256", digests)));
}

/**
 * @param {Blob} file
 * @param {number} offset
 * @param {number} length
 */
export async function read(file, offset, length) {
  try {
    return await file.slice(offset, offset + length).arrayBuffer();
  } catch {
    throw new Error("The file changed or cannot be read; choose it again");
  }
}

/** @param {Uint8Array} bytes */
export const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
