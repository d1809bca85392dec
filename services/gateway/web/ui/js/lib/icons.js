// Line icons on a grid of 24, drawn in the colour of the text around them.

/**
 * @param {number} x
 * @param {number} y
 * @param {number} radius
 */
const circle = (x, y, radius) =>
  `M${x - radius} ${y}a${radius} ${radius} 0 1 0 ${2 * radius} 0a${radius} ${radius} 0 1 0 ${-2 * radius} 0`;

const FOLDER = "M3 7a2 2 0 0 1 2-2h4l2.2 2.5H19a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z";
const SHEET = "M13.5 3H7a2 2 0 0 0-2 2v14a2 2 0 0 0 2 2h10a2 2 0 0 0 2-2V8.5zM13.5 3v5.5H19";
const FRAME = "M6 4h12a2 2 0 0 1 2 2v12a2 2 0 0 1-2 2H6a2 2 0 0 1-2-2V6a2 2 0 0 1 2-2z";
const TRAY = "M4 16v2a2 2 0 0 0 2 2h12a2 2 0 0 0 2-2v-2";

const PATHS = {
  alert: `${circle(12, 12, 9)}M12 7.5V13M12 16.4v.1`,
  archive: `${SHEET}M9.5 7h1M9.5 10.5h1M9.5 14h1v3h-1z`,
  audio: `M9 17.5V6l10-2v11.5${circle(6.5, 17.5, 2.5)}${circle(16.5, 15.5, 2.5)}`,
  bin: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5",
  check: "M5 12.5l4.5 4.5L19 7.5",
  close: "M6 6l12 12M18 6L6 18",
  copy: "M10 9h9a1 1 0 0 1 1 1v9a1 1 0 0 1-1 1h-9a1 1 0 0 1-1-1v-9a1 1 0 0 1 1-1zM5 15H4V5a1 1 0 0 1 1-1h10v1",
  disk: "M3 14l2.6-7.7A2 2 0 0 1 7.5 5h9a2 2 0 0 1 1.9 1.3L21 14v3a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2zM3 14h18M17 16.5v.1",
  down: "M6 9.5l6 6 6-6",
  download: `${TRAY}M12 4v11M7.5 10.5L12 15l4.5-4.5`,
  edit: "M4 20l1-4.5L16.5 4 20 7.5 8.5 19zM14 6.5l3.5 3.5",
  eye: `M2.5 12C5 7.5 8 5.5 12 5.5s7 2 9.5 6.5c-2.5 4.5-5.5 6.5-9.5 6.5s-7-2-9.5-6.5z${circle(12, 12, 2.7)}`,
  file: SHEET,
  folder: FOLDER,
  history: `${circle(12, 12, 9)}M12 7v5l3.5 2`,
  image: `${FRAME}${circle(9, 9.5, 1.4)}M4.5 18l5-4 2.5 2 4-4.5 4 4`,
  key: `${circle(8, 15.5, 4.5)}M11.3 12.3L20 3.5M16.5 7l3 3`,
  keyboard: "M3 6h18v12H3zM7 10h.1M12 10h.1M17 10h.1M8 14.5h8",
  left: "M14.5 6l-6 6 6 6",
  link: "M9.5 14.5l5-5M11 6.5l1.5-1.5a4.6 4.6 0 0 1 6.5 6.5L17.5 13M13 17.5L11.5 19A4.6 4.6 0 0 1 5 12.5L6.5 11",
  list: "M9 6.5h11M9 12h11M9 17.5h11M4.5 6.5h.1M4.5 12h.1M4.5 17.5h.1",
  lock: "M5.5 11h13v9.5h-13zM8.5 11V7.5a3.5 3.5 0 0 1 7 0V11",
  menu: "M4 6.5h16M4 12h16M4 17.5h16",
  more: `${circle(5.5, 12, 0.8)}${circle(12, 12, 0.8)}${circle(18.5, 12, 0.8)}`,
  move: `${FOLDER}M8.5 13.2h7M13 10.7l2.5 2.5-2.5 2.5`,
  newFolder: `${FOLDER}M12 10.7v5M9.5 13.2h5`,
  pause: "M9 6v12M15 6v12",
  pdf: `${SHEET}M8.5 17.5c2-1.5 3-3.5 3-6 .5 2.5 2 4 4 4.5-2.5 0-5 .5-7 1.5z`,
  people: `${circle(9, 8, 3.5)}M2.5 20c.5-3.5 3-5 6.5-5s6 1.5 6.5 5M16 4.8a3.5 3.5 0 0 1 0 6.4M18.5 15.4c1.7.8 2.7 2.3 3 4.6`,
  play: "M8 5.5v13l10-6.5z",
  plus: "M12 5v14M5 12h14",
  pulse: "M3 12h4l2.5-7 5 14 2.5-7h4",
  restore: "M4 5v5h5M4.5 10a8 8 0 1 1 .3 5",
  right: "M9.5 6l6 6-6 6",
  search: `${circle(10.5, 10.5, 6.5)}M15.5 15.5L20 20`,
  server: `${FRAME}M4 12h16M8 8v.1M8 16v.1`,
  settings: `M4 7.5h8M17 7.5h3M4 16.5h3M12 16.5h8${circle(14.5, 7.5, 2.5)}${circle(9.5, 16.5, 2.5)}`,
  shield: "M12 3l7.5 3v6c0 4.5-3 7.5-7.5 9-4.5-1.5-7.5-4.5-7.5-9V6zM9 12l2.2 2.2L15 10",
  signOut: "M10 4H5v16h5M10 12h10M16 8l4 4-4 4",
  star: "M12 3.5l2.7 5.5 6 .9-4.4 4.2 1.1 6L12 17.2l-5.4 2.9 1.1-6L3.3 9.9l6-.9z",
  text: `${SHEET}M8.5 13h7M8.5 16.5h5`,
  theme: "M20 14.5A8.5 8.5 0 1 1 9.5 4 7 7 0 0 0 20 14.5z",
  tiles: "M4 4h6.5v6.5H4zM13.5 4H20v6.5h-6.5zM4 13.5h6.5V20H4zM13.5 13.5H20V20h-6.5z",
  up: "M6 14.5l6-6 6 6",
  upload: `${TRAY}M12 15V4M7.5 8.5L12 4l4.5 4.5`,
  video: `${FRAME}M10 8.8v6.4l5.2-3.2z`,
};

/** @typedef {keyof typeof PATHS} IconName */

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** @param {IconName} name */
export function icon(name) {
  const attributes = { class: `icon icon-${name}`, viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg", attributes, svg("path", { d: PATHS[name] }));
}
