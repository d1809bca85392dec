//! The flags that every command takes: which cluster, and what form of output.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::bail;
use clap::{Args, ValueEnum};
use cuttle_client::Client;
use cuttle_transport::{Config, Role};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

use crate::dev::Layout;
use crate::output;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Context {
    /// The cluster's configuration [default: CUTTLE_CONFIG, or else the cluster of `cuttle dev`]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Text for people, or JSON for programs
    #[arg(short, long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    output: Format,
}

#[derive(Clone, Copy, Eq, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Context {
    fn named_config(&self) -> Option<PathBuf> {
        let variable = || std::env::var_os(Config::VARIABLE).filter(|path| !path.is_empty());
        self.config.clone().or_else(|| variable().map(PathBuf::from))
    }

    pub fn names_a_cluster(&self) -> bool {
        self.named_config().is_some()
    }

    pub fn config_path(&self) -> anyhow::Result<PathBuf> {
        let usual = || Some(Layout::usual().filter(|layout| layout.env().exists())?.config(Role::Admin));
        match self.named_config().or_else(usual) {
            Some(path) => Ok(std::path::absolute(path)?),
            None => bail!("there is no cluster to ask; start one with `cuttle dev`, or set CUTTLE_CONFIG"),
        }
    }

    pub fn config(&self) -> anyhow::Result<Config> {
        Ok(Config::load(self.config_path()?)?)
    }

    /// Connects, and runs `work` on the calling thread.
    pub fn with_client(&self, work: impl AsyncFnOnce(&Client) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let config = self.config()?;
        block_on(async { work(&Client::connect(&config).await?).await })
    }

    pub fn wants_json(&self) -> bool {
        self.output == Format::Json
    }

    /// Prints a command's result: `value` for `-o json`, and otherwise `text`, unless that is empty.
    pub fn print(&self, value: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        let text = match self.output {
            Format::Text => text(),
            Format::Json => serde_json::to_string_pretty(value)?,
        };
        output::write(&if text.is_empty() || text.ends_with('\n') { text } else { text + "\n" })
    }

    /// Like [`Self::print`], for one sentence that may quote names.
    pub fn tell(&self, value: &impl Serialize, sentence: impl AsRef<str>) -> anyhow::Result<()> {
        self.print(value, || output::plain(sentence.as_ref()).into_owned())
    }
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background(); // A thread may be stuck on a pipe or a name server.
    outcome
}

/// Catches SIGINT and SIGTERM from now on. The future ends at the first of them.
pub fn interruption() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Asks a person at a terminal before data is destroyed. A script has already said what it means.
pub async fn confirm(question: String) -> anyhow::Result<()> {
    if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        return Ok(());
    }
    write!(io::stderr(), "{} [y/N] ", output::plain(&question))?;
    let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await?.transpose()?;
    match answer.unwrap_or_default().trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!("nothing was changed; answer y, or pass --yes, to go ahead"),
    }
}
