//! Checks directly that every member holds every acknowledged write. A history shows a breach only if
//! that member happens to be the last one standing.

use cuttle_model::{ObjectId, Version};

use crate::scenario::VICTIM;
use crate::world::{Checked, World};

impl World {
    pub fn acknowledged(&mut self, object: ObjectId, version: Version) {
        let newest = self.acknowledged.entry(object).or_default();
        *newest = version.max(*newest);
    }

    pub fn check_members(&self) -> Checked {
        for (object, &version) in &self.acknowledged {
            let members = self.monitor.state.map().locate(object).into_iter().flat_map(|(_, pg)| &pg.members);
            for member in members.filter(|member| member.osd.0 as usize != VICTIM) {
                if let Some(osd) = &self.machines[member.osd.0 as usize].osd
                    && osd.head(object) < Some(version)
                {
                    return Err(format!(
                        "osd {} is a member, but lacks write {version} of {object}",
                        member.osd
                    ));
                }
            }
        }
        Ok(())
    }
}
