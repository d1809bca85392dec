//! The faults after which an OSD must stop.

/// The OSD cannot go on. Its PGs fail over to other members.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fatal {
    #[error(transparent)]
    Store(#[from] cuttle_store::Error),

    #[error("the store's {record} cannot be decoded; replace the disk, and the cluster rebuilds it")]
    Undecodable { record: &'static str },

    #[error("the store has replication format {found}, and this program reads up to {supported}; upgrade it")]
    NewerFormat { found: u32, supported: u32 },
}

pub(crate) type Result<T, E = Fatal> = std::result::Result<T, E>;

pub(crate) fn decode<M: prost::Message + Default>(record: &'static str, bytes: bytes::Bytes) -> Result<M> {
    M::decode(bytes).map_err(|_| Fatal::Undecodable { record })
}
