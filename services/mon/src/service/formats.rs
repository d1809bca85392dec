//! Keeps a new stored format out of use until every monitor and OSD knows it, and older OSDs out afterwards.
//!
//! The leader checks this before it commits. The state machine must not, since monitors of two releases
//! would then disagree about one command.

use cuttle_model::{FORMAT_LEVEL, Pool};
use cuttle_proto::v1;
use tonic::Status;

use crate::raft::Consensus;
use crate::state::State;

/// The level that brought erasure coding and compression.
const CODING_LEVEL: u32 = 1;

fn level_in_use(state: &State) -> u32 {
    let is_coded = |pool: &Pool| pool.redundancy.is_erasure() || pool.compression.is_some();
    if state.map().pools.values().any(is_coded) { CODING_LEVEL } else { 0 }
}

pub fn check_boot(state: &State, boot: &v1::BootRequest) -> Result<(), Status> {
    if boot.format_level >= level_in_use(state) {
        return Ok(());
    }
    Err(Status::failed_precondition(
        "a pool uses erasure coding or compression, which this OSD's release lacks; upgrade the OSD",
    ))
}

pub async fn check_pool(consensus: &Consensus, is_erasure: bool, compression: &str) -> Result<(), Status> {
    const { assert!(CODING_LEVEL <= FORMAT_LEVEL) };
    let latest = consensus.latest();
    let is_compressed = cuttle_model::Compression::parse(compression).is_ok_and(|codec| codec.is_some());
    if !(is_erasure || is_compressed) || level_in_use(&latest.state) >= CODING_LEVEL {
        return Ok(());
    }
    let refuse = |cause: String| {
        let rule = "erasure coding and compression wait until every monitor and OSD is upgraded";
        Err(Status::failed_precondition(format!("{rule}, and {cause}")))
    };
    if let Some((osd, _)) = latest.state.format_levels().find(|(_, level)| *level < CODING_LEVEL) {
        return refuse(format!("osd.{osd} last started with an older release; upgrade or remove it"));
    }
    for (address, level) in consensus.format_levels().await {
        match level {
            Some(CODING_LEVEL..) => {}
            Some(_) => return refuse(format!("the monitor at {address} runs an older release; upgrade it")),
            None => return refuse(format!("the monitor at {address} does not answer; start or remove it")),
        }
    }
    Ok(())
}
