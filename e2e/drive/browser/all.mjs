// Runs every test in one process, so that they share one browser.

import "./files.mjs";
import "./uploads.mjs";
import "./previews.mjs";
import "./sharing.mjs";
import "./accounts.mjs";
import "./appearance.mjs";
import "./dashboard.mjs";
