//! Real gateways over pipes, with a cluster in memory and an initiator that sends whatever a test says.

mod commands;
mod initiator;
mod login;
mod memory;
mod multipath;
mod recovery;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use initiator::{Initiator, Wire};
use memory::{Handle, World};

use crate::catalog::{Catalog, Secret};
use crate::gateway::{Gateway, Timeouts};
use crate::wire::Pdu;
use crate::{GatewayId, GatewayInfo, Lun, Rights, Rule, Serial, Target, Who};

const TARGET: &str = "iqn.2026-01.test:disks";
const HOST: &str = "iqn.2026-01.test:host";
const OTHER_HOST: &str = "iqn.2026-01.test:other";
/// Only turns a hang into a failure; no test depends on being fast.
const PATIENCE: Duration = Duration::from_secs(120);
const NEVER: Duration = Duration::from_secs(3600);
const PATIENT: Timeouts = Timeouts { login: NEVER, silence: NEVER, peer: NEVER, review: NEVER };

/// Two gateways, and a target that has LUNs 0 and 1 and admits the network 10.0.0.0/24.
struct Lab {
    world: Arc<World>,
    gateways: [Arc<Gateway>; 2],
    catalog: Catalog,
}

impl Lab {
    fn new() -> Self {
        Self::with_timeouts(PATIENT)
    }

    fn with_timeouts(timeouts: Timeouts) -> Self {
        let world = Arc::new(World::default());
        let gateways = [0, 1].map(GatewayId).map(|id| {
            let gateway = Gateway::new(id, Arc::new(Handle { world: world.clone(), id }), timeouts);
            world.state.lock().gateways.insert(id, gateway.clone());
            gateway
        });
        let mut lab = Self { world, gateways, catalog: Catalog::default() };
        let lun = |number: u16| (number, Lun { serial: Serial(number.into()), ..Lun::new("disk", false) });
        let allowed = vec![Rule { who: Who::address("10.0.0.0/24").unwrap(), read_only: false }];
        let target = Target { luns: [0, 1].map(lun).into(), allowed, ..Target::new(TARGET.parse().unwrap()) };
        let gateway =
            |id| GatewayInfo { id, portal: format!("10.0.1.{}:3260", id.0), address: String::new() };
        lab.change(|catalog| {
            catalog.targets.insert(target.name.clone(), target);
            catalog.gateways = [0, 1].map(GatewayId).map(|id| (id, gateway(id))).into();
        });
        lab
    }

    fn change(&mut self, edit: impl FnOnce(&mut Catalog)) {
        edit(&mut self.catalog);
        self.catalog.version += 1;
        self.gateways.iter().for_each(|gateway| gateway.obey(self.catalog.clone()));
    }

    fn change_target(&mut self, edit: impl FnOnce(&mut Target)) {
        self.change(|catalog| edit(catalog.target_mut(&TARGET.parse().unwrap()).unwrap()));
    }

    /// Binds `host` to the target, and has the target prove itself as `target`. `stranger` is not bound.
    fn require_chap(&mut self) {
        self.change(|catalog| {
            catalog.accounts = ["host", "target", "stranger"].map(|user| (user.into(), secret(user))).into()
        });
        self.change_target(|target| {
            target.accounts.insert("host".into(), Rights::default());
            target.mutual_account = Some("target".into());
        });
    }

    fn connect(&self, gateway: usize) -> Wire {
        self.connect_from(gateway, "10.0.0.7:50000")
    }

    fn connect_from(&self, gateway: usize, address: &str) -> Wire {
        let (near, far) = tokio::io::duplex(1 << 20);
        tokio::spawn(crate::connection::serve(self.gateways[gateway].clone(), far, address.parse().unwrap()));
        Wire::new(near)
    }

    async fn log_in(&self, gateway: usize, keys: &str) -> Initiator {
        Initiator::log_in(self.connect(gateway), HOST, keys).await
    }

    async fn log_in_other(&self, gateway: usize) -> Initiator {
        Initiator::log_in(self.connect(gateway), OTHER_HOST, "").await
    }
}

fn secret(user: &str) -> Secret {
    Secret(format!("the secret of {user}").into())
}

/// So many blocks, no two of which are alike.
fn pattern(blocks: usize) -> Bytes {
    (0..blocks * 512).map(|index| (index % 251 + 1) as u8).collect()
}

fn block(byte: u8) -> Bytes {
    vec![byte; 512].into()
}

/// The status of a response, then its sense key and code: 0 for GOOD, `0x02_05_2100` for a bad range.
fn outcome(response: &Pdu) -> u32 {
    let sense = |at: usize| response.data.get(2 + at).copied().unwrap_or(0);
    u32::from_be_bytes([response.header[3], sense(2), sense(12), sense(13)])
}

/// Lets every task run until it waits for something. Tests have one thread and no sockets.
async fn quiesce() {
    for _ in 0..200 {
        tokio::task::yield_now().await;
    }
}
