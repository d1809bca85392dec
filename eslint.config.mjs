// The rules for all JavaScript here. `.ci/lint-web` runs them, with packages that it keeps outside the checkout.

import { createRequire } from "node:module";

const require = createRequire(`${process.env.CUTTLE_NODE_PACKAGES ?? import.meta.dirname}/`);
const globals = require("globals");

export default [
  { ignores: ["target", "dist"] },
  require("@eslint/js").configs.recommended,
  {
    rules: {
      eqeqeq: "error",
      "no-eval": "error",
      "no-var": "error",
      "prefer-const": ["error", { destructuring: "all" }],
    },
  },
  { files: ["services/**/*.js"], languageOptions: { globals: globals.browser } },
  // The browser tests run in Node, and hand some functions to the page.
  { files: ["**/*.mjs"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
  {
    files: ["e2e/drive/browser/*.mjs"],
    ignores: ["**/harness.mjs"],
    rules: {
      "no-restricted-properties": ["error", { property: "fill", message: "Use the harness's `type`." }],
    },
  },
];
