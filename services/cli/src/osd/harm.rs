//! What `cuttle osd lost` costs.

use cuttle_client::proto::LoseOsdReply;
use cuttle_model::PgId;
use serde::Serialize;

use crate::output::count;
use crate::view::volume_of;

#[derive(Serialize)]
pub struct Harm {
    osd: u32,
    dry_run: bool,
    pub pgs: Vec<PgId>,
    volumes: Vec<String>,
    more_volumes: bool,
}

impl Harm {
    pub fn new(osd: u32, dry_run: bool, reply: LoseOsdReply) -> Self {
        Self {
            osd,
            dry_run,
            pgs: reply.pgs.into_iter().filter_map(PgId::unpack).collect(),
            volumes: reply.records.iter().filter_map(|record| volume_of(record)).map(str::to_owned).collect(),
            more_volumes: reply.more_records,
        }
    }
}

impl std::fmt::Display for Harm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (osd, pgs) = (self.osd, count(self.pgs.len(), "PG"));
        match (self.dry_run, self.pgs.is_empty()) {
            (true, true) => return write!(f, "Giving up osd.{osd} would lose nothing"),
            (false, true) => return write!(f, "Gave up osd.{osd}; nothing was lost"),
            (true, false) => write!(f, "Giving up osd.{osd} may lose writes in {pgs}")?,
            (false, false) => write!(f, "Gave up osd.{osd}; writes may be lost in {pgs}")?,
        }
        if self.volumes.is_empty() {
            return write!(f, ", which hold no volume");
        }
        let more = if self.more_volumes { " and more" } else { "" };
        write!(f, ", so these volumes need a check or a restore: {}{more}", self.volumes.join(", "))
    }
}
