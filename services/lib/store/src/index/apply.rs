//! Applies a record to the active layer. Submission and replay both come this way, so they cannot disagree.
//!
//! No data is read: a write to part of a block is merged with the rest at the checkpoint.
//!
//! A block is live in its pack until any byte of it changes. So what packs save follows from the records alone,
//! whenever checkpoints happen.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::Index;
use crate::format::entry::{Header, Namespace};
use crate::format::pack::FRAME_BYTES;
use crate::format::record::Change;
use crate::layer::{Contents, Extent, Source};
use crate::{BLOCK, BLOCK_U32, Error};

const CORRUPT: Error = Error::Corrupt { what: "log" };
/// The memory that a change takes in a layer, beyond its record.
const CHANGE_BYTES: usize = 64;
/// The memory of an object's first entries in a layer's maps.
const CONTENTS_BYTES: usize = 768;
/// The memory of a decoded pack.
const PACK_BYTES: usize = 256;

struct Selected<'a> {
    key: &'a [u8],
    before: Option<Header>,
    header: Option<Header>,
}

impl Index {
    pub fn apply(&mut self, record: &Bytes) -> Result<(), Error> {
        self.active.totals.bytes += record.len() + CHANGE_BYTES;
        let (mut rest, mut selected) = (&record[..], None);
        while !rest.is_empty() {
            self.active.totals.bytes += CHANGE_BYTES;
            match Change::decode(&mut rest).ok_or(CORRUPT)? {
                Change::Select(key) => {
                    self.write_back(selected);
                    let header = self.header(key)?;
                    selected = Some(Selected { key, before: header, header });
                }
                change => self.change(record, &mut selected.as_mut().ok_or(CORRUPT)?.header, change)?,
            }
        }
        self.write_back(selected);
        Ok(())
    }

    fn write_back(&mut self, selected: Option<Selected<'_>>) {
        if let Some(Selected { key, before, header }) = selected
            && header != before
        {
            self.active.objects.insert(key.into(), header);
        }
    }

    fn change(
        &mut self,
        record: &Bytes,
        object: &mut Option<Header>,
        change: Change<'_>,
    ) -> Result<(), Error> {
        if change == Change::Remove {
            object.take().into_iter().for_each(|header| self.remove(&header));
            return Ok(());
        }
        let header = object.get_or_insert_with(|| {
            let id = self.next_object;
            self.next_object.0 += 1;
            Header { id, ..Header::default() }
        });
        let own = |part: &[u8]| record.slice_ref(part);
        match change {
            Change::Select(_) | Change::Remove => {}
            Change::Tag(tag) => header.tag = tag,
            Change::Write { offset, data } => {
                self.write(
                    header,
                    offset..offset + data.len() as u32,
                    Extent::Logged { offset, data: own(data) },
                )?;
            }
            Change::Place { offset, address, checksums } => {
                let blocks = checksums.len() as u32 / 4;
                (address..address + u64::from(blocks)).for_each(|block| self.active.placed.insert(block));
                let extent = Extent::Placed { offset, address, checksums: own(checksums) };
                self.write(header, offset..offset + blocks * BLOCK_U32, extent)?;
            }
            Change::Pack(pack) => {
                pack.stored.iter().for_each(|block| self.active.placed.insert(block.address));
                let saving = pack.saving(pack.range.len() as u32 / BLOCK_U32);
                self.write(header, pack.range.clone(), Extent::Packed(pack.into()))?;
                header.saved += saving;
                self.active.totals.blocks_added -= u64::from(saving);
                self.active.totals.bytes += PACK_BYTES;
            }
            Change::Zero(range) => self.zero(header, range)?,
            Change::Damage(range) => self.cover(header, range, Extent::Damaged)?,
            Change::Truncate(size) => {
                self.zero(header, size..u32::MAX)?;
                header.size = size;
            }
            Change::Set(namespace, name, value) => {
                self.contents(header).names_mut(namespace).entries.insert(name.into(), Some(own(value)));
            }
            Change::Unset(namespace, name) => {
                self.contents(header).names_mut(namespace).entries.insert(name.into(), None);
                self.active.totals.removes_entries = true;
            }
            Change::ClearKeys { from, until } => {
                self.contents(header).names_mut(Namespace::Keys).clear(own(from), own(until));
                self.active.totals.removes_entries = true;
            }
        }
        Ok(())
    }

    fn contents(&mut self, header: &Header) -> &mut Contents {
        self.active.contents.entry(header.id).or_insert_with(|| {
            self.active.totals.bytes += CONTENTS_BYTES;
            Contents::default()
        })
    }

    fn remove(&mut self, header: &Header) {
        let layer = &mut self.active;
        layer.contents.remove(&header.id);
        if header.id < layer.first_object {
            layer.dropped.push(header.id);
        }
        layer.totals.blocks_dropped += u64::from(header.stored_blocks());
        layer.totals.removes_entries = true;
    }

    fn write(&mut self, header: &mut Header, range: Range<u32>, extent: Extent) -> Result<(), Error> {
        if !range.is_empty() {
            header.size = header.size.max(range.end);
        }
        self.cover(header, range, extent)
    }

    /// Puts anything but a hole over a range.
    fn cover(&mut self, header: &mut Header, range: Range<u32>, extent: Extent) -> Result<(), Error> {
        if range.is_empty() {
            return Ok(());
        }
        let blocks = blocks_of(&range);
        let before = self.count_blocks(header, blocks.clone())?;
        let lost = self.leave_packs(header, blocks.clone())?;
        header.end = header.end.max(range.end);
        self.contents(header).extents.insert(range, extent);
        self.account(header, before, blocks.len() as u32, lost);
        Ok(())
    }

    fn zero(&mut self, header: &mut Header, range: Range<u32>) -> Result<(), Error> {
        let range = range.start..range.end.min(header.end);
        if range.is_empty() {
            return Ok(());
        }
        let blocks = blocks_of(&range);
        let before = self.count_blocks(header, blocks.clone())?;
        let lost = self.leave_packs(header, blocks.clone())?;
        self.contents(header).extents.insert(range.clone(), Extent::Hole);
        let after = self.look_up_blocks(header, blocks)?;
        self.account(header, before, after, lost);
        if range.end == header.end {
            header.end = range.start;
        }
        Ok(())
    }

    /// Notes that these blocks are about to change. Returns how much less their packs then save.
    fn leave_packs(&mut self, header: &Header, blocks: Range<u32>) -> Result<u32, Error> {
        if header.saved == 0 {
            return Ok(0);
        }
        let (start, end) = (blocks.start * BLOCK_U32, blocks.end * BLOCK_U32);
        let frames = start - start % FRAME_BYTES..end.next_multiple_of(FRAME_BYTES);
        // For each pack: its stored blocks, its live ones, and those that stay live.
        let mut packs = BTreeMap::<u64, [u32; 3]>::new();
        self.resolve(header, frames, &mut |part, source| {
            if let (Source::Packed(pack), BLOCK) = (source, part.len()) {
                let [_, live, staying] = packs.entry(pack.id()).or_insert([pack.stored.len() as u32, 0, 0]);
                *live += 1;
                *staying += u32::from(!(start..end).contains(&part.start));
            }
        })?;
        let mut lost = 0;
        for [stored, live, staying] in packs.into_values().filter(|[stored, live, _]| live > stored) {
            lost += live - staying.max(stored);
            if staying <= stored {
                self.active.totals.blocks_to_unpack += u64::from(staying);
            }
        }
        Ok(lost)
    }

    fn account(&mut self, header: &mut Header, before: u32, after: u32, saving_lost: u32) {
        header.saved = header.saved.saturating_sub(saving_lost);
        header.blocks = (header.blocks + after).saturating_sub(before);
        self.active.totals.blocks_dropped += u64::from(before.saturating_sub(saving_lost));
        self.active.totals.blocks_added += u64::from(after);
    }

    /// How many of these blocks are not wholly holes. An object without holes needs no lookup.
    fn count_blocks(&self, header: &Header, blocks: Range<u32>) -> Result<u32, Error> {
        if header.blocks == header.end.div_ceil(BLOCK_U32) {
            return Ok(blocks.end.min(header.blocks).saturating_sub(blocks.start));
        }
        self.look_up_blocks(header, blocks)
    }

    fn look_up_blocks(&self, header: &Header, blocks: Range<u32>) -> Result<u32, Error> {
        let (mut count, mut next) = (0, 0);
        self.resolve(header, blocks.start * BLOCK_U32..blocks.end * BLOCK_U32, &mut |part, source| {
            if !matches!(source, Source::Hole) {
                let touched = blocks_of(&part);
                count += touched.end - touched.start.max(next);
                next = touched.end;
            }
        })?;
        Ok(count)
    }
}

fn blocks_of(range: &Range<u32>) -> Range<u32> {
    range.start / BLOCK_U32..range.end.div_ceil(BLOCK_U32)
}
