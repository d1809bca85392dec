//! Decides who may use a volume.
//!
//! Invariant: a volume has at most one writing attachment, and an attachment has one generation. The
//! transaction that opens a generation fences whichever it replaces.

use cuttle_model::Generation;
use cuttle_proto::v1::record_change::Kind;

use crate::grip::Grip;
use crate::record::OWNER_BYTES_MAX;
use crate::volumes::{Changed, live};
use crate::{Attachment, AttachmentId, Volume, VolumeError, VolumeInfo, Volumes};

/// The monitors' limit on the changes in one transaction.
const FENCES_AT_ONCE_MAX: usize = 64;

/// Who asks for a volume, and for what.
///
/// The owner is any name that stays the same across the holder's restarts, such as a node's. Readers
/// exclude no one, and see the writer's changes as they happen.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Access {
    owner: String,
    read_only: bool,
    force: bool,
}

impl Access {
    pub fn new(owner: impl Into<String>, read_only: bool) -> Self {
        Self { owner: owner.into(), read_only, force: false }
    }

    pub fn writer(owner: impl Into<String>) -> Self {
        Self::new(owner, false)
    }

    pub fn reader(owner: impl Into<String>) -> Self {
        Self::new(owner, true)
    }

    /// Whether to fence another owner's writer rather than be refused.
    #[must_use]
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// This owner's attachment in this mode.
    fn held<'a>(&self, info: &'a VolumeInfo) -> Option<&'a Attachment> {
        info.attachments.iter().find(|held| held.owner == self.owner && held.read_only == self.read_only)
    }

    /// The changes that give this owner a new generation, and its attachment but for that generation.
    fn plan(&self, info: &VolumeInfo, opener: u64) -> Result<(Vec<Kind>, Attachment), VolumeError> {
        if !(1..=OWNER_BYTES_MAX).contains(&self.owner.len()) {
            return Err(VolumeError::InvalidOwner { owner: self.owner.clone() });
        }
        let held = self.held(info);
        let replaced = if self.read_only { held } else { info.writer() };
        if let Some(other) = replaced.filter(|other| other.owner != self.owner && !self.force) {
            return Err(VolumeError::Attached { name: info.name.clone(), owner: other.owner.clone() });
        }
        let attachment = Attachment {
            id: held.map_or_else(|| AttachmentId(rand::random()), |held| held.id),
            owner: self.owner.clone(),
            read_only: self.read_only,
            generation: Generation::default(),
            opener,
        };
        Ok((replaced.map(Attachment::fence).into_iter().chain([attachment.open()]).collect(), attachment))
    }
}

impl Volumes {
    /// Attaches a volume and opens it. If the owner has it attached already, as after a crash, its
    /// predecessor is fenced. Another owner's writer makes this fail with [`VolumeError::Attached`].
    pub async fn attach(&self, name: &str, access: &Access) -> Result<Volume, VolumeError> {
        let opener = new_opener();
        self.open_by(name, |info| access.plan(info, opener)).await
    }

    /// Attaches a volume without opening it, for [`Self::open`] to do elsewhere. If the owner has it
    /// attached already, this changes nothing and returns that attachment.
    pub async fn grant(&self, name: &str, access: &Access) -> Result<Attachment, VolumeError> {
        let plan = |info| {
            let info = live(name, info)?;
            match access.held(&info) {
                Some(held) => Ok((Vec::new(), held.clone())),
                None if info.attachments.iter().any(|held| held.owner == access.owner) => {
                    Err(VolumeError::OtherMode { name: name.into(), owner: access.owner.clone() })
                }
                None => access.plan(&info, 0),
            }
        };
        let Changed { planned, reply } = self.change(name, plan).await?;
        Ok(Attachment {
            generation: reply.generations.first().map_or(planned.generation, |&new| Generation(new)),
            ..planned
        })
    }

    /// Opens an attachment, and fences whoever had it open. Once it has been detached, this fails for
    /// good with [`VolumeError::Detached`].
    pub async fn open(&self, name: &str, id: AttachmentId) -> Result<Volume, VolumeError> {
        let opener = new_opener();
        let plan = |info: &VolumeInfo| {
            let held = info.attachments.iter().find(|held| held.id == id);
            let held = held.ok_or_else(|| VolumeError::Detached { name: name.into(), id })?;
            let attachment = Attachment { opener, ..held.clone() };
            Ok((vec![held.fence(), attachment.open()], attachment))
        };
        self.open_by(name, plan).await
    }

    /// Fences an owner's attachments, and returns whether it had any.
    pub async fn detach(&self, name: &str, owner: &str) -> Result<bool, VolumeError> {
        self.detach_if(name, |attachment| attachment.owner == owner).await
    }

    /// Fences every attachment, and returns whether there were any.
    pub async fn detach_all(&self, name: &str) -> Result<bool, VolumeError> {
        self.detach_if(name, |_| true).await
    }

    pub(crate) async fn detach_if(
        &self,
        name: &str,
        is_chosen: impl Fn(&Attachment) -> bool,
    ) -> Result<bool, VolumeError> {
        let plan = |info: Option<VolumeInfo>| {
            let info = info.ok_or_else(|| VolumeError::NotFound { name: name.into() })?;
            let chosen: Vec<_> = info.attachments.iter().filter(|held| is_chosen(held)).collect();
            Ok((chosen.iter().take(FENCES_AT_ONCE_MAX).map(|held| held.fence()).collect(), chosen.len()))
        };
        let found = self.change(name, plan).await?.planned;
        let mut last = found;
        while last > FENCES_AT_ONCE_MAX {
            last = self.change(name, plan).await?.planned;
        }
        Ok(found > 0)
    }

    async fn open_by(
        &self,
        name: &str,
        plan: impl Fn(&VolumeInfo) -> Result<(Vec<Kind>, Attachment), VolumeError>,
    ) -> Result<Volume, VolumeError> {
        let plan = |info| {
            let info = live(name, info)?;
            let (changes, attachment) = plan(&info)?;
            Ok((changes, (info, attachment)))
        };
        let Changed { planned: (info, attachment), reply } = self.change(name, plan).await?;
        Ok(Volume::new(Grip::new(self.clone(), info, attachment, &reply).await?))
    }
}

fn new_opener() -> u64 {
    rand::random_range(1..=u64::MAX)
}

#[cfg(test)]
mod tests {
    use cuttle_model::PoolId;

    use super::*;
    use crate::NewVolume;

    #[test]
    fn only_a_predecessor_or_a_forced_out_writer_is_fenced() {
        let held = |generation, owner: &str, read_only| Attachment {
            id: AttachmentId(generation),
            owner: owner.into(),
            read_only,
            generation: Generation(generation),
            opener: 0,
        };
        let mut info = NewVolume::new("disk", 1).planned(PoolId(1), 0);
        info.attachments = vec![held(1, "reader", true), held(2, "writer", false)];
        let cases = [
            // Name, access, the generations fenced, and whether the attachment keeps its id.
            ("the writer restarts", Access::writer("writer"), Some((vec![2], true))),
            ("a reader restarts", Access::reader("reader"), Some((vec![1], true))),
            ("a new reader", Access::reader("new").force(true), Some((vec![], false))),
            ("the writer's owner reads too", Access::reader("writer"), Some((vec![], false))),
            ("a forced writer", Access::writer("new").force(true), Some((vec![2], false))),
            ("a second writer", Access::writer("new"), None),
            ("a reader wants to write", Access::writer("reader"), None),
            ("no owner", Access::reader(""), None),
        ];
        for (name, access, expected) in cases {
            let outcome = access.plan(&info, 9).ok().map(|(changes, attachment)| {
                assert_eq!(changes.last(), Some(&attachment.open()), "{name}");
                let fenced = |change: &Kind| {
                    if let Kind::Fence(generation) = change { Some(*generation) } else { None }
                };
                (changes.iter().filter_map(fenced).collect(), attachment.id.0 <= 2)
            });
            assert_eq!(outcome, expected, "{name}");
        }
    }
}
