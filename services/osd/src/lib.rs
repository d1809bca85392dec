//! The object storage daemon: the driver that gives `cuttle_replication` a disk, a network and a clock.
//!
//! One thread owns everything from socket to disk, so there are no locks on the path of a request.

mod disk_events;
mod error;
mod host;
mod links;
mod metrics;
mod monitors;
mod network;
mod outbox;
mod services;
mod shard;
mod traffic;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use cuttle_model::{Location, OsdId};
use cuttle_proto::{encode_location, encode_uuid, v1};
use cuttle_replication::Osd;
use cuttle_store::{FileDevice, Store};
use cuttle_transport::{Config, Health, Transport};
pub use error::Error;
pub use ipnet::IpNet;
use uuid::Uuid;

#[derive(Clone, Debug)]
pub struct Options {
    pub config: Config,
    /// A raw device, or a file.
    pub store: PathBuf,
    /// The size of the file, if it has to be created. By default, 80% of its filesystem's free space.
    pub size: Option<u64>,
    /// The id to ask for. By default, the store's own, or the lowest that is free.
    pub id: Option<OsdId>,
    pub listen: SocketAddr,
    /// The address at which others reach this OSD, if not that of `listen`.
    pub advertise: Option<IpAddr>,
    pub location: Location,
    /// By default `hdd` if the kernel says that the disk rotates, and otherwise `ssd`.
    pub class: Option<String>,
    /// The memory to plan for. By default, the cgroup's limit, up to 512 MiB.
    pub memory: Option<u64>,
    /// How many objects stay open. By default, it follows `memory`.
    pub open_objects: Option<usize>,
    pub health: Option<SocketAddr>,
}

/// Serves until SIGTERM or SIGINT, on a runtime of its own.
pub fn run(options: Options) -> Result<(), Error> {
    run_on(options, None)
}

/// As [`run`], but other OSDs reach this one at its address in `replication`, if that is given.
pub fn run_on(options: Options, replication: Option<IpNet>) -> Result<(), Error> {
    let transport = Transport::new(&options.config)?;
    let listen = |address| move |source| Error::Listen { address, source };
    let health = Health::start(options.health).map_err(listen(options.health.unwrap_or(options.listen)))?;
    health.identify("osd", Some(&options.config.certificates));
    let advertised = options.advertise.unwrap_or(options.listen.ip());
    if advertised.is_unspecified() {
        return Err(Error::NoAddress { listen: options.listen });
    }
    let is_heard = |own: &IpAddr| options.listen.ip().is_unspecified() || options.listen.ip() == *own;
    let find = |range| network::address_in(range).filter(is_heard).ok_or(Error::NotInNetwork(range));
    let for_peers = replication.map_or(Ok(advertised), find)?;

    let memory = options.memory.unwrap_or_else(host::default_memory);
    let refused = |source| Error::Open { path: options.store.clone(), source };
    let size = options.size.or_else(|| host::default_store_size(&options.store));
    let device = FileDevice::open(&options.store, size).map_err(Error::Device)?;
    let io_uring = device.uses_io_uring();
    let store_options = cuttle_store::Options {
        memory_bytes: (memory / 2) as usize,
        open_objects: options.open_objects,
        ..Default::default()
    };
    let store =
        Store::open(device, options.config.cluster.0, Uuid::new_v4(), store_options).map_err(refused)?;
    tracing::info!(store = %store.label().store, io_uring, memory, "opened the store");

    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Runtime)?;
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::bind(options.listen).await.map_err(listen(options.listen))?;
        let port = listener.local_addr().map_err(listen(options.listen))?.port();
        let address = SocketAddr::new(advertised, port).to_string();
        let boot = v1::BootRequest {
            store: encode_uuid(store.label().store),
            osd: options.id.map(|id| id.0),
            peer_address: SocketAddr::new(for_peers, port).to_string(),
            address,
            location: encode_location(&options.location),
            class: options.class.clone().unwrap_or_else(|| host::device_class(&options.store).into()),
            capacity_bytes: store.space().capacity,
            format_level: cuttle_model::FORMAT_LEVEL,
            ..v1::BootRequest::default()
        };
        let osd = Osd::open(store, memory / 8, Uuid::new_v4().as_u64_pair().0, host::now())?;
        shard::run(osd, &options.config, transport, listener, boot, health).await
    })
}
