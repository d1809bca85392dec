//! Decides who may use a volume.
//!
//! Invariant: a volume has one writing attachment, or several that are all shared, and an attachment has one
//! generation. The transaction that opens a generation fences whichever it replaces.

use cuttle_model::{Epoch, Generation};
use cuttle_proto::v1::record_change::Kind;

use crate::record::OWNER_BYTES_MAX;
use crate::view::View;
use crate::volumes::{CHANGES_MAX, Changed, live};
use crate::{Attachment, AttachmentId, Volume, VolumeError, VolumeInfo, Volumes};

/// Writers that share a volume. One transaction can fence them all.
pub const WRITERS_MAX: usize = 32;

/// Who asks for a volume, and for what.
///
/// The owner is any name that stays the same across the holder's restarts, such as a node's. Readers
/// exclude no one, and see the writers' changes as they happen.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Access {
    owner: String,
    read_only: bool,
    shared: bool,
    snapshot: Option<String>,
    force: bool,
}

impl Access {
    pub fn new(owner: impl Into<String>, read_only: bool) -> Self {
        Self { owner: owner.into(), read_only, shared: false, snapshot: None, force: false }
    }

    pub fn writer(owner: impl Into<String>) -> Self {
        Self::new(owner, false)
    }

    /// A writer that admits other shared writers. Each sees the others' writes as they happen.
    pub fn shared_writer(owner: impl Into<String>) -> Self {
        Self { shared: true, ..Self::writer(owner) }
    }

    pub fn reader(owner: impl Into<String>) -> Self {
        Self::new(owner, true)
    }

    /// Makes it a reader of one of the volume's snapshots.
    #[must_use]
    pub fn snapshot(self, name: impl Into<String>) -> Self {
        Self { snapshot: Some(name.into()), ..Self::reader(self.owner) }
    }

    /// Whether to fence the writers that are in the way rather than be refused.
    #[must_use]
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// This owner's attachment in this mode.
    fn held<'a>(&self, info: &'a VolumeInfo) -> Option<&'a Attachment> {
        let mode = (&self.owner, self.read_only, &self.snapshot);
        info.attachments.iter().find(|held| (&held.owner, held.read_only, &held.snapshot) == mode)
    }

    /// The changes that give this owner a new generation, and its attachment but for that generation.
    fn plan(&self, info: &VolumeInfo, opener: u64) -> Result<(Vec<Kind>, Attachment), VolumeError> {
        if !(1..=OWNER_BYTES_MAX).contains(&self.owner.len()) {
            return Err(VolumeError::InvalidOwner { owner: self.owner.clone() });
        }
        self.snapshot.as_ref().map(|name| info.existing_snapshot(name)).transpose()?;
        let (held, others) = (self.held(info), info.writers().filter(|other| other.owner != self.owner));
        let (peers, rivals): (Vec<_>, Vec<_>) =
            others.filter(|_| !self.read_only).partition(|other| self.shared && other.shared);
        if let Some(other) = rivals.first().filter(|_| !self.force) {
            return Err(VolumeError::Attached { name: info.name.clone(), owner: other.owner.clone() });
        }
        if peers.len() >= WRITERS_MAX {
            return Err(VolumeError::TooManyWriters { name: info.name.clone() });
        }
        let attachment = Attachment {
            id: held.map_or_else(|| AttachmentId(rand::random()), |held| held.id),
            owner: self.owner.clone(),
            read_only: self.read_only,
            generation: Generation::default(),
            shared: self.shared,
            snapshot: self.snapshot.clone(),
            opener,
            revision: Some(info.revision),
            is_worker: false,
        };
        let fences = held.into_iter().chain(rivals).map(Attachment::fence);
        Ok((fences.chain([attachment.open(info.revision)]).collect(), attachment))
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
                Some(held) if held.shared == access.shared => Ok((Vec::new(), held.clone())),
                _ if info.attachments.iter().any(|held| held.owner == access.owner) => {
                    Err(VolumeError::OtherMode { name: name.into(), owner: access.owner.clone() })
                }
                _ => access.plan(&info, 0),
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
            Ok((vec![held.fence(), attachment.open(info.revision)], attachment))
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
            Ok((chosen.iter().take(CHANGES_MAX).map(|held| held.fence()).collect(), chosen.len()))
        };
        let found = self.change(name, plan).await?.planned;
        let mut last = found;
        while last > CHANGES_MAX {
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
            let mut info = live(name, info)?;
            let (mut changes, attachment) = plan(&info)?;
            if !attachment.read_only && info.layout.soil() {
                changes.push(info.put());
            }
            Ok((changes, (info, attachment)))
        };
        let Changed { planned: (info, attachment), reply } = self.change(name, plan).await?;
        let view = if info.is_settled() && !info.shares_origin() {
            let generation = reply.generations.first().ok_or_else(|| info.bad_record())?;
            let attachment = Attachment { generation: Generation(*generation), ..attachment };
            View::new(&self.client, info, attachment, Epoch(reply.map_epoch))?
        } else {
            self.settled_view(name, &attachment).await?
        };
        Ok(Volume::new(self.clone(), view))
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

    /// The generations that are fenced, and whether the attachment keeps its id.
    fn outcome(present: &[Access], access: &Access) -> Option<(Vec<u64>, bool)> {
        let mut info = NewVolume::new("disk", 1).planned(PoolId(1), 0);
        for (number, access) in (1..).zip(present) {
            let (_, held) = access.plan(&info, 0).unwrap();
            info.attachments.push(Attachment {
                id: AttachmentId(number),
                generation: Generation(number),
                ..held
            });
        }
        let (changes, attachment) = access.plan(&info, 9).ok()?;
        assert_eq!(changes.last(), Some(&attachment.open(0)));
        let fenced =
            |change: &Kind| if let Kind::Fence(generation) = change { Some(*generation) } else { None };
        Some((changes.iter().filter_map(fenced).collect(), attachment.id.0 <= 2))
    }

    #[test]
    fn only_a_predecessor_or_a_forced_out_writer_is_fenced() {
        let cases = [
            ("the writer restarts", Access::writer("writer"), Some((vec![2], true))),
            ("a reader restarts", Access::reader("reader"), Some((vec![1], true))),
            ("a new reader", Access::reader("new").force(true), Some((vec![], false))),
            ("the writer's owner reads too", Access::reader("writer"), Some((vec![], false))),
            ("a forced writer", Access::writer("new").force(true), Some((vec![2], false))),
            ("a second writer", Access::writer("new"), None),
            ("a shared writer", Access::shared_writer("new"), None),
            ("a reader wants to write", Access::writer("reader"), None),
            ("no owner", Access::reader(""), None),
            ("no such snapshot", Access::reader("new").snapshot("absent"), None),
        ];
        for (name, access, expected) in cases {
            assert_eq!(
                outcome(&[Access::reader("reader"), Access::writer("writer")], &access),
                expected,
                "{name}"
            );
        }
    }

    #[test]
    fn shared_writers_admit_only_their_own_kind() {
        let cases = [
            ("a third", Access::shared_writer("c").force(true), Some((vec![], false))),
            ("one restarts", Access::shared_writer("b"), Some((vec![2], true))),
            ("one wants it alone", Access::writer("b"), None),
            ("a forced writer", Access::writer("c").force(true), Some((vec![1, 2], false))),
        ];
        for (name, access, expected) in cases {
            assert_eq!(outcome(&["a", "b"].map(Access::shared_writer), &access), expected, "{name}");
        }
        let crowd: Vec<_> = (0..WRITERS_MAX).map(|index| Access::shared_writer(index.to_string())).collect();
        assert!(
            outcome(&crowd, &crowd[0]).is_some() && outcome(&crowd, &Access::shared_writer("more")).is_none()
        );
    }
}
