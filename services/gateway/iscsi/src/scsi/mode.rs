//! MODE SENSE and MODE SELECT.
//!
//! Invariant: only D_SENSE and SWP can change. They are in the unit's record, so all paths share them.

use bytes::{Buf, BufMut};
use cuttle_proto::iscsi::UnitRecord;

use super::{BLOCK_BYTES, Execution, Failure, Sense, Task};
use crate::unit::{Audience, attention, post};

const CONTROL: u8 = 0x0a;
const ALL: u8 = 0x3f;
/// With their headers and default values.
const PAGES: [&[u8]; 4] = [
    // Error recovery: bad blocks are replaced unasked.
    &[0x01, 10, 0xc0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    // Caching: there is no write cache.
    &[0x08, 18, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    // A task set for each nexus, commands in any order, and no limit on BUSY.
    &[CONTROL, 10, 0x22, 0x10, 0, 0, 0, 0, 0xff, 0xff, 0, 0],
    // Informational exceptions are off.
    &[0x1c, 10, 0x08, 0, 0, 0, 0, 0, 0, 0, 0, 0],
];

/// D_SENSE and SWP.
type Switches = (bool, bool);

impl<T: Task> Execution<'_, T> {
    pub fn mode_sense(&self) -> Result<Vec<u8>, Failure> {
        let [_, flags, selector, subpage, ..] = self.cdb.0;
        let (view, code) = (selector >> 6, selector & ALL);
        let current = self.link.unit.with_record(|record| (record.descriptor_sense, record.write_protected));
        let mut pages = Vec::new();
        for default in PAGES.into_iter().filter(|page| code == ALL || code == page[0]) {
            let mut page = default.to_vec();
            match view {
                0 => set(&mut page, current),
                1 => {
                    page[2..].fill(0);
                    set(&mut page, (true, true));
                }
                2 => {}
                _ => return Err(Sense::SAVING_UNSUPPORTED.into()),
            }
            pages.extend(page);
        }
        if pages.is_empty() || !matches!(subpage, 0 | 0xff) {
            return Err(Sense::INVALID_FIELD.into());
        }
        let (mut descriptor, is_long) = (Vec::new(), flags & 0x18 == 0x10);
        if is_long {
            descriptor.put_u64(self.blocks());
            descriptor.put_u64(BLOCK_BYTES);
        } else if flags & 0x08 == 0 {
            descriptor.put_u32(self.blocks().try_into().unwrap_or(u32::MAX));
            descriptor.put_u32(BLOCK_BYTES as u32);
        }
        // WP, and DPOFUA.
        let device = u8::from(current.1 || !self.may_write()) << 7 | 0x10;
        let (described, body) = (descriptor.len() as u8, (descriptor.len() + pages.len()) as u8);
        let header = if self.cdb.is_short() {
            vec![body + 3, 0, device, described]
        } else {
            vec![0, body + 6, 0, device, is_long.into(), 0, 0, described]
        };
        Ok([header, descriptor, pages].concat())
    }

    pub async fn mode_select(&self) -> Result<(), Failure> {
        let list = self.parameters(self.cdb.length()).await?;
        let Some(wanted) = parse_selection(&list, self.cdb.is_short())? else { return Ok(()) };
        let select = |record: &mut UnitRecord| {
            if (record.descriptor_sense, record.write_protected) != wanted {
                (record.descriptor_sense, record.write_protected) = wanted;
                post(record, attention::MODE_CHANGED, Audience::AllBut(self.nexus.id));
            }
            Ok(())
        };
        self.link.unit.change(wanted.1, select).await
    }
}

fn set(page: &mut [u8], (descriptor_sense, write_protected): Switches) {
    if page[0] == CONTROL {
        page[2] |= u8::from(descriptor_sense) << 2;
        page[4] |= u8::from(write_protected) << 3;
    }
}

/// The switches that a parameter list sets, if it has the control page.
fn parse_selection(list: &[u8], is_short: bool) -> Result<Option<Switches>, Sense> {
    if list.is_empty() {
        return Ok(None);
    }
    let too_short = Sense::PARAMETER_LIST_LENGTH;
    let (header, rest) = list.split_at_checked(if is_short { 4 } else { 8 }).ok_or(too_short)?;
    let described = if is_short { header[3].into() } else { (&header[6..]).get_u16().into() };
    let (descriptor, mut pages) = rest.split_at_checked(described).ok_or(too_short)?;
    if !descriptor.is_empty() && !descriptor.ends_with(&BLOCK_BYTES.to_be_bytes()[5..]) {
        return Err(Sense::INVALID_PARAMETER);
    }
    let mut wanted = None;
    while let [code, length, ..] = *pages {
        let given;
        (given, pages) = pages.split_at_checked(2 + usize::from(length)).ok_or(too_short)?;
        let known = PAGES.into_iter().find(|page| page[..2] == [code & 0x7f, length]);
        let mut page = known.ok_or(Sense::INVALID_PARAMETER)?.to_vec();
        let switches = (given[2] & 0x04 != 0, given[4] & 0x08 != 0);
        set(&mut page, switches);
        if page[2..] != given[2..] {
            return Err(Sense::INVALID_PARAMETER);
        }
        wanted = (page[0] == CONTROL).then_some(switches).or(wanted);
    }
    if pages.is_empty() { Ok(wanted) } else { Err(too_short) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_selection_can_change_only_the_two_switches(at in 2..12_usize, bit in 0..8_u8, cut in 5..16_usize) {
            let mut page = PAGES[2].to_vec();
            page[at] ^= 1_u8 << bit;
            let list = [&[0; 4], &page[..]].concat();
            let expected = match (at, bit) {
                (2, 2) => Ok(Some((true, false))),
                (4, 3) => Ok(Some((false, true))),
                _ => Err(Sense::INVALID_PARAMETER),
            };
            prop_assert_eq!(parse_selection(&list, true), expected);
            prop_assert_eq!(parse_selection(&list[..cut], true), Err(Sense::PARAMETER_LIST_LENGTH));
        }
    }
}
