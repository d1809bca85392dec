// Tells from its name what a file holds, for its icon and its preview.

/** @typedef {"folder" | "image" | "pdf" | "video" | "audio" | "text" | "archive" | "file"} Kind */

const EXTENSIONS = {
  image: "apng avif bmp gif ico jpeg jpg png svg webp",
  pdf: "pdf",
  video: "m4v mov mp4 ogv webm",
  audio: "aac flac m4a mp3 oga ogg opus wav",
  archive: "7z bz2 gz iso rar tar tgz xz zip zst",
  text:
    "bat c cc cfg conf cpp cs css csv diff dockerfile env gitignore go h hpp htm html ini java js json jsx kt " +
    "license lock log lua makefile md mjs patch php pl proto py rb readme rs rst sh sql srt swift tex toml ts " +
    "tsv tsx txt xhtml xml yaml yml",
};

const KINDS = new Map(
  Object.entries(EXTENSIONS).flatMap(([kind, list]) =>
    list.split(" ").map((extension) => [extension, /** @type {Kind} */ (kind)]),
  ),
);

/** @param {{ name: string, folder: boolean }} entry @returns {Kind} */
export function kindOf({ name, folder }) {
  return folder ? "folder" : (KINDS.get(name.slice(name.lastIndexOf(".") + 1).toLowerCase()) ?? "file");
}

/**
 * `name`, or the first of `name (2)`, `name (3)`... that is free.
 * @param {string} name
 * @param {Set<string>} taken
 */
export function freeName(name, taken) {
  const dot = name.lastIndexOf(".") > 0 ? name.lastIndexOf(".") : name.length;
  let free = name;
  for (let copy = 2; taken.has(free.normalize()); copy++)
    free = `${name.slice(0, dot)} (${copy})${name.slice(dot)}`;
  return free;
}
