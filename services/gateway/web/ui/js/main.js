// Starts the web UI.

import { signIn } from "./account/session.js";
import { button, emptyState, explain, show } from "./lib/dom.js";
import { applyTheme } from "./lib/preferences.js";
import { startShell } from "./shell.js";

applyTheme();
try {
  await signIn();
  startShell();
} catch (error) {
  show(
    emptyState(
      "alert",
      "Cuttle is not available",
      explain(error),
      button("Try again", () => location.reload()),
    ),
  );
}
