//! Joining the cluster. Each boot has a count that is durable before the monitors hear it.
//!
//! A boot moves every PG of the OSD to a new epoch, so a primary never names two entries alike, even if
//! it lost one that it had sent.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_model::{BootCount, Epoch, OsdId, PgId};
use cuttle_proto::v1;
use cuttle_store::{Device, Op, Store, Transaction};
use prost::Message;

use super::{Local, Osd};
use crate::error::{Fatal, Result, decode};
use crate::layout::{self, tagged};
use crate::node::{Deferred, Output};
use crate::replica::{Grant, Replica};
use crate::timing::LEASE_HONOURED;

pub struct Boot {
    pub count: BootCount,
    /// The id that the monitors gave this boot, and the first map that lists it.
    pub accepted: Option<(OsdId, Epoch)>,
    joined: bool,
}

pub(super) fn load<D: Device>(store: &mut Store<D>, now: Duration) -> Result<(Boot, BTreeMap<PgId, Local>)> {
    let record: v1::BootRecord =
        decode("boot record", store.value(&layout::BOOT, &layout::INFO)?.unwrap_or_default())?;
    if record.format > layout::FORMAT {
        return Err(Fatal::NewerFormat { found: record.format, supported: layout::FORMAT });
    }
    // Grants are not stored, so assume the longest.
    let grant = Grant { holder: None, until: now + LEASE_HONOURED };
    let mut pgs = BTreeMap::new();
    for (key, stat) in store.list(layout::PGS[0], layout::PGS[1], usize::MAX)? {
        let id = layout::parse_pg_key(&key).ok_or(Fatal::Undecodable { record: "list of PGs" })?;
        pgs.insert(id, Replica::load(store, id, tagged(Some(&stat)), grant)?.into());
    }
    Ok((Boot { count: BootCount(record.count), accepted: None, joined: record.joined }, pgs))
}

impl<D: Device> Osd<D> {
    /// Whether the monitors have ever accepted this store. If they no longer know it, they have lost
    /// their state, and their map must not be obeyed.
    pub fn has_joined(&self) -> bool {
        self.boot.joined
    }

    /// The monitors accepted the last [`Output::Boot`], in the map of `epoch`.
    pub fn booted(&mut self, now: Duration, id: OsdId, epoch: Epoch) -> Result<()> {
        self.boot.accepted = Some((id, epoch));
        if !std::mem::replace(&mut self.boot.joined, true) {
            self.store_boot()?;
        }
        self.node.outputs.push(Output::NeedMap(epoch));
        self.node.now = now;
        self.obey_map()
    }

    /// The monitors have seen a later boot of this store, so it is an old image. It may lack writes
    /// that it acknowledged, and every PG on it must be compared with the others before it counts.
    pub fn boot_was_stale(&mut self, recorded: BootCount) -> Result<()> {
        tracing::warn!("this store is older than its last boot; its PGs will be caught up before they count");
        for local in self.pgs.values_mut() {
            let info = v1::ReplicaInfo { complete: false, ..local.replica.info };
            local.replica.set_info(&mut self.node, Transaction::new(), info)?;
        }
        self.boot.count = self.boot.count.max(recorded);
        self.start_boot()
    }

    pub(super) fn start_boot(&mut self) -> Result<()> {
        (self.boot.count, self.boot.accepted) = (BootCount(self.boot.count.0.saturating_add(1)), None);
        self.store_boot()?;
        self.node.defer(Deferred::Boot(self.boot.count));
        Ok(())
    }

    fn store_boot(&mut self) -> Result<()> {
        let mut transaction = Transaction::new();
        let record =
            v1::BootRecord { format: layout::FORMAT, count: self.boot.count.0, joined: self.boot.joined };
        transaction.push(layout::BOOT, Op::SetKey(layout::INFO, record.encode_to_vec().into()));
        self.node.submit(transaction)
    }
}
