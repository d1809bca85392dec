//! Why a command changed nothing.

use cuttle_model::{Level, OsdId, PoolId, Redundancy};
use tonic::Code;

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("invalid {what}; {rule}")]
    Invalid { what: &'static str, rule: &'static str },
    #[error("too many {what}; the limit is {limit}")]
    Limit { what: &'static str, limit: usize },

    #[error("there is no osd.{0}; see `cuttle osd list`")]
    NoOsd(OsdId),
    #[error("osd.{0} is up on another store; stop that one, or use another id")]
    OsdIdInUse(OsdId),
    #[error("this store belongs to osd.{own}, not to osd.{wanted}; start it with its own id")]
    OtherOsdId { own: OsdId, wanted: OsdId },
    #[error("this store was osd.{0}, which has been removed; wipe it to use it again")]
    StoreRemoved(OsdId),
    #[error("the monitors do not know this store, so they have lost data; restore theirs, or wipe the store")]
    StoreUnknown,
    #[error(
        "pool {pool:?} would have {left} of the {needed} {level}s that its copies need; add an OSD first"
    )]
    NowhereToDrain { pool: String, level: Level, left: usize, needed: u8 },
    #[error(
        "osd.{0} is down with the only copy of some data; start it, or give that up with `cuttle osd lost {0}`"
    )]
    OnlyCopy(OsdId),
    #[error(
        "osd.{0} is up, so nothing on it is lost; drain it with `cuttle osd remove {0}`, or stop it first"
    )]
    NotLost(OsdId),

    #[error("there is no pool {0:?}; see `cuttle pool list`")]
    NoPool(String),
    #[error("there is no pool {0}; see `cuttle pool list`")]
    NoPoolId(PoolId),
    #[error("pool {0:?} exists already; choose another name")]
    PoolExists(String),
    #[error("pool {pool:?} still holds {record:?}; delete that first")]
    PoolInUse { pool: String, record: String },
    #[error(
        "{code} needs {} {level}s{}, and the cluster has {found}; add OSDs, or choose a smaller code or failure domain",
        code.size(),
        class.as_ref().map(|class| format!(" with a device of class {class:?}")).unwrap_or_default()
    )]
    TooFewDomains { code: Redundancy, level: Level, class: Option<String>, found: usize },
    #[error(
        "pool {pool:?} has {has}, which cannot be changed in place; create a pool with {wanted}, and copy the \
         data there: for a volume, `cuttle volume clone --pool` and then `cuttle volume flatten`"
    )]
    CodeFixed { pool: String, has: Redundancy, wanted: Redundancy },
    #[error(
        "pool {pool:?} would keep its metadata in {companion:?}, which exists already; choose another name"
    )]
    CompanionNameTaken { pool: String, companion: String },
    #[error("the metadata of pool {pool:?} must survive as many failures as its data; give at least {least}")]
    CompanionTooWeak { pool: String, least: Redundancy },
    #[error("pool {companion:?} holds the metadata of {pool:?}; delete that pool, and this one goes with it")]
    CompanionInUse { pool: String, companion: String },

    #[error("there is no record {0:?} with objects to attach; create it first")]
    NothingToAttach(String),
    #[error("{0:?} is attached; detach it first")]
    Attached(String),
    #[error("this certificate may not create, delete or move {0:?}; use an administrator's")]
    OutOfScope(String),
}

impl From<Refusal> for tonic::Status {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;

        let code = match refusal {
            Invalid { .. } => Code::InvalidArgument,
            NoOsd(_) | NoPool(_) | NoPoolId(_) | NothingToAttach(_) => Code::NotFound,
            OsdIdInUse(_) | PoolExists(_) => Code::AlreadyExists,
            OutOfScope(_) => Code::PermissionDenied,
            Limit { .. }
            | OtherOsdId { .. }
            | StoreRemoved(_)
            | StoreUnknown
            | NowhereToDrain { .. }
            | OnlyCopy(_)
            | NotLost(_)
            | PoolInUse { .. }
            | TooFewDomains { .. }
            | CodeFixed { .. }
            | CompanionNameTaken { .. }
            | CompanionTooWeak { .. }
            | CompanionInUse { .. }
            | Attached(_) => Code::FailedPrecondition,
        };
        Self::new(code, refusal.to_string())
    }
}

pub(super) fn require(holds: bool, what: &'static str, rule: &'static str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Invalid { what, rule }) }
}

pub(super) fn limit(count: usize, limit: usize, what: &'static str) -> Result<(), Refusal> {
    if count <= limit { Ok(()) } else { Err(Refusal::Limit { what, limit }) }
}

/// Requires text that is safe to show in a message or a table.
pub(super) fn require_name(name: &str, what: &'static str) -> Result<(), Refusal> {
    let printable = (1..=320).contains(&name.len()) && !name.chars().any(char::is_control);
    require(printable, what, "use 1 to 320 bytes, without control characters")
}
