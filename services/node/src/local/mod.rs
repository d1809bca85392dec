//! Volumes on a machine without Kubernetes: served over NBD, mapped as a kernel device, or mounted.
//!
//! A server takes a volume over from a dead one on the same machine by itself. Taking it from a live one,
//! or from another machine, needs `force`. Either way the predecessor is fenced first.

mod map;
mod mount;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;
use std::sync::Arc;

use cuttle_block::{Access, Volume, Volumes, split_snapshot};
use cuttle_client::{Client, Config};
use tokio_util::sync::CancellationToken;

pub use self::map::{UnmapError, log_path, map, unmap};
pub use self::mount::{MountOptions, mount};
use crate::disk::VolumeDisk;
use crate::process::{self, Signals};
use crate::{Error, nbd, socket};

/// Which volume to attach, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub config: Config,
    /// `NAME`, or `NAME@SNAPSHOT`, which is read-only.
    pub volume: String,
    pub read_only: bool,
    /// Whether to fence another writer rather than be refused.
    pub force: bool,
    /// Whether to admit other shared writers.
    pub shared: bool,
}

impl Options {
    /// For writing, without force.
    pub fn new(config: Config, volume: impl Into<String>) -> Self {
        Self { config, volume: volume.into(), read_only: false, force: false, shared: false }
    }
}

/// Serves a volume over NBD until SIGTERM or SIGINT, and then detaches it. Calls `ready` once it serves.
pub fn serve(options: &Options, socket: &Path, ready: impl FnOnce()) -> Result<(), Error> {
    process::block_on(async {
        let (listener, _file) = socket::listen_stream(socket)?;
        let mut signals = Signals::new()?;
        let attached = Attached::new(options, socket).await?;
        let stop = CancellationToken::new();
        let stop_on_signal = stop.clone().drop_guard();
        tokio::spawn(async move {
            signals.next().await;
            drop(stop_on_signal);
        });
        ready();
        let served = nbd::serve(&listener, &options.volume, attached.disk(), stop).await;
        attached.volume.detach().await?;
        served.map_err(Error::Process)
    })
}

struct Attached {
    volume: Volume,
    _presence: Option<UnixListener>,
}

impl Attached {
    /// `place` tells this server from the machine's others, and stays the same when it restarts.
    async fn new(options: &Options, place: &Path) -> Result<Self, Error> {
        let (name, snapshot) = split_snapshot(&options.volume);
        let is_sole_writer = !(options.read_only || options.shared || snapshot.is_some());
        let presence = if is_sole_writer { claim_presence(&options.config, name) } else { None };
        let owner = if presence.is_some() { machine_owner() } else { owner_at(place)? };
        let volumes = Volumes::new(Client::connect(&options.config).await?);
        let access = match snapshot {
            Some(snapshot) => Access::reader(owner).snapshot(snapshot),
            None if options.shared && !options.read_only => Access::shared_writer(owner),
            None => Access::new(owner, options.read_only),
        };
        let volume = volumes.attach(name, &access.force(options.force)).await?;
        // Whatever is written from here on must not be taken for a blank volume by the CSI driver.
        if !volume.is_read_only() && volume.never_formatted() {
            volumes.mark_formatted(name).await?;
        }
        Ok(Self { volume, _presence: presence })
    }

    fn disk(&self) -> Arc<VolumeDisk> {
        Arc::new(VolumeDisk::new(self.volume.clone()))
    }
}

/// Not the bare host name, which is what a Kubernetes node on this machine attaches as.
fn machine_owner() -> String {
    format!("local@{}", rustix::system::uname().nodename().to_string_lossy())
}

fn owner_at(place: &Path) -> Result<String, Error> {
    Ok(format!("{}:{}", machine_owner(), std::path::absolute(place).map_err(Error::Process)?.display()))
}

/// Gives the right to attach a volume as this machine, unless a live process has it. An abstract socket
/// needs no folder and goes with its process.
fn claim_presence(config: &Config, volume: &str) -> Option<UnixListener> {
    let address = SocketAddr::from_abstract_name(format!("cuttle/{}", key(config, volume))).ok()?;
    UnixListener::bind_addr(&address).ok()
}

/// Names a volume among those of all clusters, briefly enough for a socket's address.
fn key(config: &Config, volume: &str) -> String {
    format!("{:032x}", xxhash_rust::xxh3::xxh3_128(format!("{}/{volume}", config.cluster).as_bytes()))
}
