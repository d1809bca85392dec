//! `cuttle doctor`: checks a machine and the cluster, and says what to do about each finding.
//!
//! Invariant: it changes nothing. Its one write goes to a file without a name, which goes with the process.

mod cluster;
mod node;

use std::path::PathBuf;

use anyhow::ensure;
use clap::{Args, ValueEnum};
use serde::Serialize;
use serde_json::json;

use crate::context::block_on;
use crate::output::{self, count, paint, plain};
use crate::{Context, example};

/// Check this machine and the cluster; it fails if a check does
#[derive(Args)]
#[command(after_help = example!("cuttle doctor", "cuttle doctor node --dir /var/lib/cuttle"))]
pub struct Doctor {
    /// Check only this
    part: Option<Part>,
    /// Time flushes on the disk that holds this folder
    #[arg(long, default_value = ".")]
    dir: PathBuf,
}

#[derive(Clone, Copy, Eq, PartialEq, ValueEnum)]
enum Part {
    Node,
    Cluster,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// It could not be checked from here.
    Skipped,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    verdict: Verdict,
    finding: String,
    /// Null if all is well.
    remedy: Option<String>,
}

impl Doctor {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let mut checks = Vec::new();
        if self.part != Some(Part::Cluster) {
            checks.extend(node::checks(&self.dir));
        }
        // A machine can be checked before there is a cluster.
        if self.part.is_none() && context.config_path().is_err() {
            let remedy = "set CUTTLE_CONFIG to check a cluster, and this machine's clock against it";
            checks.push(Verdict::Skipped.of("cluster", "there is no cluster to ask", remedy));
        } else if self.part != Some(Part::Node) {
            checks.extend(block_on(async { Ok(cluster::checks(context).await) })?);
        }
        let failed = checks.iter().filter(|check| check.verdict == Verdict::Failed).count();
        let printed =
            context.print(&json!({ "passed": failed == 0, "checks": checks }), || describe(&checks));
        ensure!(failed == 0, "{} failed; see the remedies above", count(failed, "check"));
        printed
    }
}

impl Check {
    fn ok(name: &'static str, finding: impl Into<String>) -> Self {
        Self { name, verdict: Verdict::Ok, finding: finding.into(), remedy: None }
    }
}

impl Verdict {
    fn of(self, name: &'static str, finding: impl Into<String>, remedy: impl Into<String>) -> Check {
        Check { name, verdict: self, finding: finding.into(), remedy: Some(remedy.into()) }
    }
}

fn describe(checks: &[Check]) -> String {
    let width = checks.iter().map(|check| check.name.len()).max().unwrap_or(0);
    let mut text = String::new();
    for Check { name, verdict, finding, remedy } in checks {
        let label = match verdict {
            Verdict::Ok => paint(output::GOOD, "ok     "),
            Verdict::Skipped => paint(output::FAINT, "skipped"),
            Verdict::Warning => paint(output::WARNING, "warning"),
            Verdict::Failed => paint(output::BAD, "failed "),
        };
        text += &format!("{label}  {name:width$}  {}\n", plain(finding));
        if let Some(remedy) = remedy {
            text += &format!("{:9}{:width$}  → {}\n", "", "", plain(remedy));
        }
    }
    text
}
