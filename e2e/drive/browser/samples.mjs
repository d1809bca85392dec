// Small files of real formats.

export const PICTURE = `<svg xmlns="http://www.w3.org/2000/svg" width="960" height="640" viewBox="0 0 96 64">
  <rect width="96" height="64" fill="#fcd9a8"/><circle cx="66" cy="30" r="11" fill="#f28b50"/>
  <path d="M0 36q12-6 24 0t24 0 24 0 24 0v28H0z" fill="#1b98a8"/><path d="M0 48q16-7 32 0t32 0 32 0v16H0z" fill="#0a5f86"/>
</svg>`;

/** One page, filled with red. */
export function redPdf() {
  const drawing = "1 0 0 rg 0 0 400 400 re f";
  const objects = [
    "<</Type/Catalog/Pages 2 0 R>>",
    "<</Type/Pages/Kids[3 0 R]/Count 1>>",
    "<</Type/Page/Parent 2 0 R/MediaBox[0 0 400 400]/Contents 4 0 R>>",
    `<</Length ${drawing.length}>>\nstream\n${drawing}\nendstream`,
  ];
  let [text, table] = ["%PDF-1.4\n", "0000000000 65535 f \n"];
  for (const [index, object] of objects.entries()) {
    table += `${String(text.length).padStart(10, "0")} 00000 n \n`;
    text += `${index + 1} 0 obj\n${object}\nendobj\n`;
  }
  return `${text}xref\n0 5\n${table}trailer\n<</Size 5/Root 1 0 R>>\nstartxref\n${text.length}\n%%EOF\n`;
}
