//! Keeps one daemon running as a child process.
//!
//! Invariant: no child outlives `cuttle dev`. It is stopped in order, or else the kernel kills it when
//! the thread that started it ends. That thread must therefore be the main one.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use tokio::process::{Child, Command};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::layout::write_private;

/// Tells a daemon the pid of the `cuttle dev` that it must not outlive.
const PARENT_VARIABLE: &str = "CUTTLE_DEV_PID";
const RESTART_DELAY_MIN: Duration = Duration::from_millis(200);
/// Where the delay stops doubling, for a daemon that keeps refusing to start.
const RESTART_DELAY_MAX: Duration = Duration::from_secs(10);
/// How long a daemon may take to obey SIGTERM.
const STOP_TIME_MAX: Duration = Duration::from_secs(8);
/// How much of a log's end is searched for its last line.
const LAST_WORDS_BYTES_MAX: u64 = 2048;

pub struct Daemon {
    pub name: String,
    pub program: PathBuf,
    pub arguments: Vec<OsString>,
    pub log: PathBuf,
    pub pid_file: PathBuf,
    /// The folder's lock. Children hold it as their stdin, so it lasts until the last of them is gone.
    pub lock: File,
    pub restart: bool,
}

/// A daemon has ended without being asked to.
pub struct Exit {
    pub name: String,
    pub reason: String,
}

/// In a daemon that `cuttle dev` started, asks the kernel for SIGKILL when that ends.
pub fn tie_to_parent() -> anyhow::Result<()> {
    let Some(parent) = std::env::var(PARENT_VARIABLE).ok().and_then(|pid| pid.parse::<i32>().ok()) else {
        return Ok(());
    };
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    anyhow::ensure!(
        Pid::as_raw(rustix::process::getppid()) == parent,
        "`cuttle dev` has ended; start it again"
    );
    Ok(())
}

impl Daemon {
    /// Runs the daemon until `stop`, and reports when it ends, but not the same refusal over and over.
    pub async fn supervise(self, exits: mpsc::Sender<Exit>, stop: CancellationToken) {
        let (mut delay, mut reported) = (RESTART_DELAY_MIN, String::new());
        while !stop.is_cancelled() {
            let began = Instant::now();
            let Some(ending) = self.run(&stop).await.transpose() else { break };
            let refused = !ending.as_ref().is_ok_and(|status| status.success() || status.code().is_none());
            let looping = refused && began.elapsed() < RESTART_DELAY_MAX;
            delay = if looping { (delay * 2).min(RESTART_DELAY_MAX) } else { RESTART_DELAY_MIN };
            let reason = match ending {
                Ok(status) if !refused => format!("ended ({status})"),
                Ok(status) => {
                    format!("failed: {}", last_words(&self.log).unwrap_or_else(|| status.to_string()))
                }
                Err(error) => format!("cannot be run: {error}"),
            };
            if !looping || reason != reported {
                reported.clone_from(&reason);
                stop.run_until_cancelled(exits.send(Exit { name: self.name.clone(), reason })).await;
            }
            if !self.restart {
                break;
            }
            stop.run_until_cancelled(tokio::time::sleep(delay)).await;
        }
        let _ = fs::remove_file(&self.pid_file);
    }

    /// Returns how the daemon ended, or nothing if `stop` ended it.
    async fn run(&self, stop: &CancellationToken) -> io::Result<Option<ExitStatus>> {
        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut child = Command::new(&self.program)
            .args(&self.arguments)
            .env(PARENT_VARIABLE, std::process::id().to_string())
            .stdin(self.lock.try_clone()?)
            .stdout(log.try_clone()?)
            .stderr(log)
            // Ctrl-C must reach only `cuttle dev`, which stops the OSDs before their monitors.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        write_private(&self.pid_file, format!("{}\n", child.id().unwrap_or_default()).as_bytes())?;
        match stop.run_until_cancelled(child.wait()).await {
            Some(status) => status.map(Some),
            None => terminate(child).await.map(|()| None),
        }
    }
}

async fn terminate(mut child: Child) -> io::Result<()> {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
        rustix::process::kill_process(pid, Signal::TERM)?;
        rustix::process::kill_process(pid, Signal::CONT)?; // In case somebody has frozen it.
    }
    match tokio::time::timeout(STOP_TIME_MAX, child.wait()).await {
        Ok(status) => status.map(drop),
        Err(_) => child.kill().await,
    }
}

fn last_words(log: &Path) -> Option<String> {
    let mut file = File::open(log).ok()?;
    file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(LAST_WORDS_BYTES_MAX))).ok()?;
    let mut tail = Vec::new();
    file.take(LAST_WORDS_BYTES_MAX).read_to_end(&mut tail).ok()?;
    String::from_utf8_lossy(&tail)
        .lines()
        .next_back()
        .map(|line| line.trim_start_matches("error: ").to_owned())
}
