//! The commands that name blocks (SBC-3).
//!
//! Invariant: a command's whole range is checked before any of it is touched.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use futures::StreamExt;

use super::{BLOCK_BYTES, Execution, Failure, Sense, TRANSFER_BYTES_MAX, Task};

/// OSDs store and checksum 4 KiB at a time, so transfers are best aligned to so many blocks.
pub const ALIGNMENT_BLOCKS: u8 = 8;
/// These bound the time that one command takes.
pub const UNMAP_BLOCKS_MAX: u64 = 1 << 20;
pub const UNMAP_RANGES_MAX: usize = 256;
pub const WRITE_SAME_BLOCKS_MAX: u64 = 1 << 17;
const STATUS_BYTES_MAX: u64 = 256 << 20;
const UNMAPS_AT_ONCE_MAX: usize = 16;
/// What WRITE SAME writes at a time.
const PATTERN_BYTES_MAX: u64 = 4 << 20;

const UNMAP: u8 = 0x08;
const NO_DATA_OUT: u8 = 0x01;

impl<T: Task> Execution<'_, T> {
    pub async fn read(&self) -> Result<Bytes, Failure> {
        let range = self.transfer()?;
        self.task.make_room(range.end - range.start).await?;
        self.fetch(range).await
    }

    /// Also WRITE AND VERIFY, since every copy is checksummed as it is stored. An initiator that offers too
    /// little has its whole blocks written, and is told of the rest by the residual.
    pub async fn write(&self) -> Result<(), Failure> {
        let Range { start, end } = self.transfer()?;
        self.task.make_room(end - start).await?;
        let mut data = self.task.receive(end - start).await?;
        data.truncate(data.len() - data.len() % BLOCK_BYTES as usize);
        let length = data.len() as u64;
        if length > 0 {
            let _writing = self.begin_write(start..start + length).await?;
            self.link.unit.watch(self.link.unit.disk.write(start, data).await)?;
            self.count_write(length);
        }
        Ok(())
    }

    pub async fn verify(&self) -> Result<(), Failure> {
        let range = self.transfer()?;
        let length = range.end - range.start;
        let compared = match (self.cdb.0[1] >> 1) & 3 {
            0 => 0,
            1 => length,
            3 => length.min(BLOCK_BYTES),
            _ => return Err(Sense::INVALID_FIELD.into()),
        };
        self.task.make_room(length + compared).await?;
        let expected = self.task.receive(compared).await?;
        if expected.len() as u64 != compared {
            return Err(Sense::INVALID_FIELD.into());
        }
        let found = self.fetch(range).await?;
        if expected.is_empty() || found.chunks(expected.len()).all(|chunk| chunk == expected) {
            return Ok(());
        }
        let same =
            found.iter().zip(expected.iter().cycle()).take_while(|(found, expected)| found == expected);
        Err(Sense::miscompare(same.count() as u64).into())
    }

    pub async fn compare_and_write(&self) -> Result<(), Failure> {
        let (first, count) = self.cdb.extent();
        if count > 1 || self.task.offered() != 2 * count * BLOCK_BYTES {
            return Err(Sense::INVALID_FIELD.into());
        }
        let range = self.range((first, count))?;
        if range.is_empty() {
            return Ok(());
        }
        let mut expected = self.task.receive(2 * BLOCK_BYTES).await?;
        let (data, unit) = (expected.split_off(BLOCK_BYTES as usize), &self.link.unit);
        let _writing = self.begin_write(range.clone()).await?;
        if let Some(at) = unit.watch(unit.disk.compare_and_write(range.start, expected, data).await)? {
            return Err(Sense::miscompare(at).into());
        }
        self.count_write(BLOCK_BYTES);
        Ok(())
    }

    pub async fn write_same(&self) -> Result<(), Failure> {
        let (flags, (first, count), unit) = (self.cdb.0[1], self.cdb.extent(), &self.link.unit);

        let range = self.range((first, count))?;
        let sent = if flags & NO_DATA_OUT == 0 { BLOCK_BYTES } else { 0 };
        if !(1..=WRITE_SAME_BLOCKS_MAX).contains(&count) || self.task.offered() != sent {
            return Err(Sense::INVALID_FIELD.into());
        }
        let pattern_bytes = PATTERN_BYTES_MAX.min(count * BLOCK_BYTES);
        self.task.make_room(pattern_bytes).await?;
        let mut block = self.task.receive(sent).await?.to_vec();
        block.resize(BLOCK_BYTES as usize, 0);
        let _writing = self.begin_write(range.clone()).await?;
        if flags & UNMAP != 0 && block.iter().all(|&byte| byte == 0) {
            return Ok(unit.watch(unit.disk.discard(range).await)?);
        }
        let pattern = Bytes::from(block.repeat((pattern_bytes / BLOCK_BYTES) as usize));
        for offset in range.clone().step_by(pattern.len()) {
            let data = pattern.slice(..pattern_bytes.min(range.end - offset) as usize);
            unit.watch(unit.disk.write(offset, data).await)?;
        }
        self.count_write(count * BLOCK_BYTES);
        Ok(())
    }

    pub async fn unmap(&self) -> Result<(), Failure> {
        let list = self.parameters(self.cdb.length()).await?;
        let Some((header, descriptors)) = list.split_first_chunk::<8>() else {
            return if list.is_empty() { Ok(()) } else { Err(Sense::PARAMETER_LIST_LENGTH.into()) };
        };
        let length = descriptors.len().min((&header[2..]).get_u16().into());
        let extent = |mut descriptor: &[u8]| self.range((descriptor.get_u64(), descriptor.get_u32().into()));
        let mut ranges = descriptors[..length].chunks_exact(16).map(extent).collect::<Result<Vec<_>, _>>()?;
        let bytes: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        if ranges.len() > UNMAP_RANGES_MAX || bytes > UNMAP_BLOCKS_MAX * BLOCK_BYTES {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            (next.start <= last.end).then(|| last.end = last.end.max(next.end)).is_some()
        });
        let Some((first, last)) = ranges.first().zip(ranges.last()) else { return Ok(()) };
        let _writing = self.begin_write(first.start..last.end).await?;
        let unit = &self.link.unit;
        let discards = futures::stream::iter(ranges).map(|range| unit.disk.discard(range));
        // All of them end before the command does, even after a failure.
        let outcomes: Vec<_> = discards.buffer_unordered(UNMAPS_AT_ONCE_MAX).collect().await;
        Ok(outcomes.into_iter().try_for_each(|outcome| unit.watch(outcome))?)
    }

    pub async fn lba_status(&self) -> Result<Bytes, Failure> {
        let (start, unit) = (self.range((self.cdb.extent().0, 1))?.start, &self.link.unit);
        let end = (self.blocks() * BLOCK_BYTES).min(start + STATUS_BYTES_MAX);
        let allocated = unit.watch(unit.disk.allocated(start..end).await)?;
        let (mut data, mut next) = (vec![0; 8], start / BLOCK_BYTES);
        let room = (self.cdb.length() as usize).max(24);
        let mut describe = |until: u64, is_free: bool| {
            if until > next && data.len() + 16 <= room {
                data.put_u64(next);
                data.put_u32((until - next) as u32);
                data.put_slice(&[is_free.into(), 0, 0, 0]);
                next = until;
            }
        };
        for part in allocated {
            describe(part.start / BLOCK_BYTES, true);
            describe(part.end.div_ceil(BLOCK_BYTES), false);
        }
        describe(end / BLOCK_BYTES, true);
        let length = data.len() as u32 - 4;
        (&mut data[..]).put_u32(length);
        Ok(self.cut(data))
    }

    pub fn read_capacity(&self) -> Bytes {
        let (mut data, last) = (Vec::new(), self.blocks().saturating_sub(1));
        if self.cdb.0[0] == 0x25 {
            data.put_u32(last.try_into().unwrap_or(u32::MAX));
            data.put_u32(BLOCK_BYTES as u32);
            return data.into();
        }
        data.put_u64(last);
        data.put_u32(BLOCK_BYTES as u32);
        data.put_slice(&[0, 0, 0xc0]); // LBPME and LBPRZ.
        data.resize(32, 0);
        self.cut(data)
    }

    /// A volume's last bytes are out of reach if they do not fill a block.
    pub fn blocks(&self) -> u64 {
        self.link.unit.disk.size() / BLOCK_BYTES
    }

    /// The bytes of so many blocks from the first.
    pub fn range(&self, (first, count): (u64, u64)) -> Result<Range<u64>, Failure> {
        let end = first.checked_add(count).filter(|&end| end <= self.blocks()).ok_or(Sense::OUT_OF_RANGE)?;
        Ok(first * BLOCK_BYTES..end * BLOCK_BYTES)
    }

    fn transfer(&self) -> Result<Range<u64>, Failure> {
        let range = self.range(self.cdb.extent())?;
        if range.end - range.start <= TRANSFER_BYTES_MAX {
            Ok(range)
        } else {
            Err(Sense::INVALID_FIELD.into())
        }
    }

    async fn fetch(&self, range: Range<u64>) -> Result<Bytes, Failure> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let data = self.link.unit.watch(self.link.unit.disk.read(range).await)?;
        let mut statistics = self.nexus.statistics.lock();
        statistics.reads += 1;
        statistics.read_bytes += data.len() as u64;
        Ok(data)
    }

    fn count_write(&self, bytes: u64) {
        let mut statistics = self.nexus.statistics.lock();
        statistics.writes += 1;
        statistics.written_bytes += bytes;
    }
}
