//! Records in a memory file that another process keeps open, so that they outlive this one.
//!
//! Invariant: whenever the process is killed, each record is there whole or not at all. A record's header
//! is written last, and never crosses a page; the kernel does not stop a write within a page.
//!
//! The file is sparse. Its first bytes are `magic[4] | version: u32`. Slots of 2^N bytes start at N << 40,
//! each with `serial: u64 | length: u64`, little-endian. Serial 0 ends a region, and 1 marks a free slot.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rustix::fs::{FallocateFlags, MemfdFlags};

const LABEL: &[u8; 8] = b"CFSL\x01\0\0\0";
const HEADER_BYTES: usize = 16;
const PAGE_BYTES: usize = 4096;
const REGION_BITS: u32 = 40;
/// Slots have from 128 bytes to 8 MiB.
const CLASSES: std::ops::Range<u32> = 7..24;
const FREE: u64 = 1;

/// Where a record is.
#[derive(Debug)]
pub struct Slot(u64);

pub struct Slots {
    file: File,
    serial: u64,
    regions: [Region; CLASSES.end as usize],
}

#[derive(Default)]
struct Region {
    /// Slots that have ever been written.
    count: u64,
    free: Vec<u64>,
}

impl Slots {
    pub fn create() -> io::Result<Self> {
        let file = File::from(rustix::fs::memfd_create("cuttle-ledger", MemfdFlags::CLOEXEC)?);
        file.set_len(u64::from(CLASSES.end) << REGION_BITS)?;
        file.write_all_at(LABEL, 0)?;
        Ok(Self { file, serial: FREE, regions: Default::default() })
    }

    /// Also returns the records, oldest first.
    pub fn open(file: OwnedFd) -> io::Result<(Self, Vec<(Slot, Bytes)>)> {
        let mut slots = Self { file: file.into(), serial: FREE, regions: Default::default() };
        let (mut label, mut found) = ([0; LABEL.len()], Vec::new());
        slots.file.read_exact_at(&mut label, 0)?;
        if label != *LABEL {
            return Err(io::Error::other("its ledger was written by a newer version"));
        }
        for class in CLASSES {
            let region = &mut slots.regions[class as usize];
            loop {
                let (offset, mut header) = (position(class, region.count), [0; HEADER_BYTES]);
                slots.file.read_exact_at(&mut header, offset)?;
                let header = u128::from_le_bytes(header);
                match (header as u64, (header >> 64) as u64) {
                    (0, _) => break,
                    (FREE, _) => region.free.push(offset),
                    (serial, length) if serial < 1 << 63 && length <= (1 << class) - HEADER_BYTES as u64 => {
                        let mut record = vec![0; length as usize];
                        slots.file.read_exact_at(&mut record, offset + HEADER_BYTES as u64)?;
                        slots.serial = slots.serial.max(serial);
                        found.push((serial, Slot(offset), record));
                    }
                    _ => return Err(io::Error::other("its ledger is damaged")),
                }
                region.count += 1;
            }
        }
        found.sort_by_key(|(serial, ..)| *serial);
        Ok((slots, found.into_iter().map(|(_, slot, record)| (slot, record.into())).collect()))
    }

    pub fn descriptor(&self) -> io::Result<OwnedFd> {
        Ok(self.file.try_clone()?.into())
    }

    /// Stores `head` and `tail` as one record.
    pub fn put(&mut self, head: &[u8], tail: &[u8]) -> io::Result<Slot> {
        let length = head.len() + tail.len();
        let class = (HEADER_BYTES + length).next_power_of_two().ilog2().max(CLASSES.start);
        let region = self.regions.get_mut(class as usize).ok_or(io::ErrorKind::FileTooLarge)?;
        let offset = region.free.last().copied().unwrap_or(position(class, region.count));
        self.serial += 1;
        let header = (u128::from(self.serial) | (length as u128) << 64).to_le_bytes();
        if HEADER_BYTES + length <= PAGE_BYTES {
            self.file.write_all_at(&[&header, head, tail].concat(), offset)?;
        } else {
            self.file.write_all_at(head, offset + HEADER_BYTES as u64)?;
            self.file.write_all_at(tail, offset + (HEADER_BYTES + head.len()) as u64)?;
            self.file.write_all_at(&header, offset)?;
        }
        if region.free.pop().is_none() {
            region.count += 1;
        }
        Ok(Slot(offset))
    }

    pub fn free(&mut self, slot: Slot) -> io::Result<()> {
        self.file.write_all_at(&FREE.to_le_bytes(), slot.0)?;
        self.regions[(slot.0 >> REGION_BITS) as usize].free.push(slot.0);
        Ok(())
    }

    /// Makes sure that no successor opens it.
    pub fn spoil(self) {
        self.file.set_len(0).expect("an unsealed memory file can always shrink");
    }

    /// Gives back the memory of every region that holds no record.
    pub fn trim(&mut self) -> io::Result<()> {
        for (class, region) in (0..).zip(&mut self.regions) {
            if region.count > 0 && region.free.len() as u64 == region.count {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                rustix::fs::fallocate(&self.file, flags, position(class, 0), region.count << class)?;
                *region = Region::default();
            }
        }
        Ok(())
    }
}

fn position(class: u32, index: u64) -> u64 {
    (u64::from(class) << REGION_BITS) + (index << class)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn a_successor_finds_the_records_that_were_not_freed_in_order(
            steps in prop::collection::vec((0..5_u8, 0..14_u32), 0..60),
        ) {
            let (mut slots, mut kept) = (Slots::create().unwrap(), Vec::<(Slot, Bytes)>::new());
            for (index, (action, size)) in steps.into_iter().enumerate() {
                match action {
                    0 if !kept.is_empty() => slots.free(kept.remove(size as usize % kept.len()).0).unwrap(),
                    1 => slots.trim().unwrap(),
                    2 => {
                        let expected: Vec<_> = kept.into_iter().map(|(_, record)| record).collect();
                        (slots, kept) = Slots::open(slots.descriptor().unwrap()).unwrap();
                        prop_assert!(kept.iter().map(|(_, record)| record).eq(&expected));
                    }
                    _ => {
                        let record = vec![index as u8; 1 << size];
                        kept.push((slots.put(&record[..1], &record[1..]).unwrap(), record.into()));
                    }
                }
            }
        }

        #[test]
        fn any_header_is_refused_or_read_within_its_slot(serial: u64, length: u64, shift in 0..64) {
            let slots = Slots::create().unwrap();
            let header = [serial, length >> shift].map(u64::to_le_bytes).concat();
            slots.file.write_all_at(&header, position(CLASSES.start, 0)).unwrap();
            if let Ok((_, records)) = Slots::open(slots.descriptor().unwrap()) {
                prop_assert!(records.iter().all(|(_, record)| record.len() < 1 << CLASSES.start));
            }
        }
    }
}
