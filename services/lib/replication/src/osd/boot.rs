//! Joining the cluster. Each boot has a count that is durable before the monitors hear it.
//!
//! A boot moves every PG of the OSD to a new epoch, so a primary never names two entries alike, even if
//! it lost one that it had sent.
//!
//! The count rises only once the monitors have answered the last one. Otherwise an old image could pass
//! their record by restarting a few times.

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
    /// Until the monitors have answered this count.
    unanswered: Option<u64>,
    /// Whether an earlier process began this boot. Its answer is then only a verdict on the store.
    is_inherited: bool,
    /// Random, and different in each process.
    seed: u64,
}

pub(super) fn load<D: Device>(
    store: &mut Store<D>,
    now: Duration,
    seed: u64,
) -> Result<(Boot, BTreeMap<PgId, Local>)> {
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
    let v1::BootRecord { count, joined, unanswered, .. } = record;
    let is_inherited = unanswered.is_some();
    Ok((Boot { count: BootCount(count), accepted: None, joined, unanswered, is_inherited, seed }, pgs))
}

impl<D: Device> Osd<D> {
    /// Whether the monitors have ever accepted this store. If they no longer know it, they have lost
    /// their state, and their map must not be obeyed.
    pub fn has_joined(&self) -> bool {
        self.boot.joined
    }

    /// The monitors accepted the last [`Output::Boot`], in the map of `epoch`.
    pub fn booted(&mut self, now: Duration, id: OsdId, epoch: Epoch) -> Result<()> {
        (self.boot.joined, self.boot.unanswered) = (true, None);
        if self.boot.is_inherited {
            return self.start_boot();
        }
        self.boot.accepted = Some((id, epoch));
        self.store_boot()?;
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
        (self.boot.count, self.boot.unanswered) = (self.boot.count.max(recorded), None);
        self.start_boot()
    }

    pub(super) fn start_boot(&mut self) -> Result<()> {
        let boot = &mut self.boot;
        if boot.unanswered.is_none() {
            (boot.count, boot.is_inherited) = (BootCount(boot.count.0.saturating_add(1)), false);
        }
        let (count, nonce) = (boot.count, *boot.unanswered.get_or_insert(boot.seed ^ boot.count.0));
        boot.accepted = None;
        self.store_boot()?;
        self.node.defer(Deferred::Boot { count, nonce });
        Ok(())
    }

    fn store_boot(&mut self) -> Result<()> {
        let mut transaction = Transaction::new();
        let Boot { count, joined, unanswered, .. } = self.boot;
        let record = v1::BootRecord { format: layout::FORMAT, count: count.0, joined, unanswered };
        transaction.push(layout::BOOT, Op::SetKey(layout::INFO, record.encode_to_vec().into()));
        self.node.submit(transaction)
    }
}
