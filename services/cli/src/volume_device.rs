//! `cuttle volume serve`, `map` and `unmap`.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context as _, anyhow};
use clap::Args;
use cuttle_node::local;
use serde::Serialize;

use crate::{Context, output};

#[derive(Args)]
struct Attach {
    /// The volume, or one of its snapshots, which is read-only
    #[arg(value_name = "NAME[@SNAP]")]
    name: String,
    /// Refuse writes; any number of readers may attach a volume
    #[arg(long)]
    read_only: bool,
    /// Fence the volume's present writer instead of being refused
    #[arg(long, conflicts_with = "read_only")]
    force: bool,
    /// Admit other writers that pass this too; they must coordinate, as a cluster filesystem does
    #[arg(long, conflicts_with = "read_only")]
    shared: bool,
}

impl Attach {
    /// Also marks this process as one that writeback depends on, so call it before any thread starts.
    fn prepare(&self, context: &Context) -> anyhow::Result<local::Options> {
        if let Err(error) = cuttle_node::become_io_flusher() {
            tracing::debug!("going on without PR_SET_IO_FLUSHER, which needs CAP_SYS_RESOURCE: {error}");
        }
        let mut options = local::Options::new(context.config()?, &self.name);
        (options.read_only, options.force, options.shared) = (self.read_only, self.force, self.shared);
        Ok(options)
    }
}

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    attach: Attach,
    /// The Unix socket to create
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
}

impl Serve {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let ready =
            || output::note(format_args!("Serving {} on {}", self.attach.name, self.socket.display()));
        Ok(local::serve(&self.attach.prepare(context)?, &self.socket, ready)?)
    }
}

#[derive(Args)]
pub struct Map {
    #[command(flatten)]
    attach: Attach,
    /// Serve the device from this process, instead of leaving one in the background
    #[arg(long)]
    foreground: bool,
}

#[derive(Serialize)]
struct Mapped<'a> {
    volume: &'a str,
    device: &'a str,
    /// The server's.
    pid: u32,
}

impl Map {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let print = |device: &str, pid| {
            context.print(&Mapped { volume: &self.attach.name, device, pid }, || format!("{device}\n"))
        };
        if !self.foreground {
            let (device, pid) = self.start_server(context)?;
            return print(&device, pid);
        }
        let mut printed = Ok(());
        local::map(&self.attach.prepare(context)?, |device| {
            printed = print(&device.to_string_lossy(), std::process::id());
        })?;
        printed
    }

    /// Runs this command again in the foreground of a process of its own, and returns its device and pid.
    fn start_server(&self, context: &Context) -> anyhow::Result<(String, u32)> {
        let Attach { name, read_only, force, shared } = &self.attach;
        let path = local::log_path(&context.config()?, name)?;
        let mut log = File::options()
            .create(true)
            .read(true)
            .append(true)
            .open(&path)
            .with_context(|| format!("cannot write {}; run as root", path.display()))?;
        let start = log.seek(SeekFrom::End(0))?;
        let mut server = Command::new(std::env::current_exe()?)
            .args(["volume", "map", "--foreground"])
            .args(read_only.then_some("--read-only"))
            .args(force.then_some("--force"))
            .args(shared.then_some("--shared"))
            .args(["--", name])
            .env("CUTTLE_CONFIG", std::path::absolute(context.config_path()?)?)
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log.try_clone()?)
            .spawn()
            .context("cannot start the device's server")?;
        if let Some(device) = server.stdout.take().and_then(|printed| BufReader::new(printed).lines().next())
        {
            return Ok((device?, server.id()));
        }
        let status = server.wait()?;
        log.seek(SeekFrom::Start(start))?;
        let lines = BufReader::new(log).lines().map_while(Result::ok);
        Err(match lines.filter_map(|line| line.strip_prefix("error: ").map(str::to_owned)).last() {
            Some(message) => anyhow!(message),
            None => anyhow!("the device's server ended with {status}; see {}", path.display()),
        })
    }
}

#[derive(Args)]
pub struct Unmap {
    /// The volume
    name: String,
    /// Fail the I/O of whatever still uses the device, which loses what it has not synced
    #[arg(long)]
    force: bool,
}

impl Unmap {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        local::unmap(&context.config()?, &self.name, self.force)?;
        context.print(&serde_json::json!({ "volume": self.name }), String::new)
    }
}
