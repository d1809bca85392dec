//! INQUIRY and REPORT LUNS.
//!
//! Invariant: what names a unit depends only on its volume, and so is the same on every gateway.

use bytes::{BufMut, Bytes};

use super::blocks::{ALIGNMENT_BLOCKS, UNMAP_BLOCKS_MAX, UNMAP_RANGES_MAX, WRITE_SAME_BLOCKS_MAX};
use super::{BLOCK_BYTES, Cdb, Nexus, Sense, TRANSFER_BYTES_MAX, cut};
use crate::{Lun, Serial};

const VENDOR: &str = "CUTTLE  ";
const PRODUCT: &str = "VOLUME          ";
const REVISION: &str = "0001";
/// SAM-5, iSCSI, SPC-4 and SBC-3.
const STANDARDS: [u16; 4] = [0x00a0, 0x0960, 0x0460, 0x04c0];
const PAGES: [u8; 6] = [0x00, 0x80, 0x83, 0xb0, 0xb1, 0xb2];
const OPTIMAL_TRANSFER_BYTES: u64 = 1 << 20;

pub fn inquire(nexus: &Nexus, lun: Option<(u16, Lun)>, cdb: Cdb) -> Result<Bytes, Sense> {
    let data = match (cdb.0[1] & 1 != 0, cdb.0[2], lun) {
        (false, 0, lun) => standard(lun.is_some()),
        (false, ..) => return Err(Sense::INVALID_FIELD),
        (true, _, None) => return Err(Sense::NO_UNIT),
        (true, code, Some((_, lun))) => {
            let page = vital(nexus, lun.serial, code).ok_or(Sense::INVALID_FIELD)?;
            [&[0, code], &(page.len() as u16).to_be_bytes(), &page[..]].concat()
        }
    };
    Ok(cut(data, cdb.number(3, 2)))
}

pub fn report_luns(nexus: &Nexus, cdb: Cdb) -> Result<Bytes, Sense> {
    let luns = match cdb.0[2] {
        0 | 2 => nexus.luns(),
        1 => Vec::new(), // There are no well-known units.
        _ => return Err(Sense::INVALID_FIELD),
    };
    nexus.take_change();
    let mut data = Vec::new();
    data.put_u32(8 * luns.len() as u32);
    data.put_u32(0);
    luns.iter().for_each(|&(number, _)| data.put_u64(u64::from(number) << 48));
    Ok(cut(data, cdb.length()))
}

fn standard(exists: bool) -> Vec<u8> {
    // A disk of SPC-4, with HISUP, MULTIP and CMDQUE.
    let mut data = vec![if exists { 0x00 } else { 0x7f }, 0, 0x06, 0x12, 91, 0, 0x10, 0x02];
    data.put_slice([VENDOR, PRODUCT, REVISION].concat().as_bytes());
    data.resize(58, 0);
    STANDARDS.into_iter().for_each(|standard| data.put_u16(standard));
    data.resize(96, 0);
    data
}

/// A page of vital product data, without its header.
fn vital(nexus: &Nexus, serial: Serial, code: u8) -> Option<Vec<u8>> {
    let mut page = Vec::new();
    match code {
        0x00 => page.put_slice(&PAGES),
        0x80 => page.put_slice(serial.to_string().as_bytes()),
        0x83 => {
            let designators = [
                // The unit, as an NAA number and by vendor.
                (0x01, 0x03, serial.0.to_be_bytes().into()),
                (0x02, 0x01, format!("{VENDOR}{serial}").into_bytes()),
                // The target port, by number and by name, and the target.
                (0x51, 0x94, u32::from(nexus.gateway.portal_group()).to_be_bytes().into()),
                (0x53, 0x98, padded(&nexus.target_port())),
                (0x53, 0xa8, padded(nexus.target.as_str())),
            ];
            for (code_set, kind, designator) in designators {
                page.put_slice(&[code_set, kind, 0, designator.len() as u8]);
                page.put_slice(&designator);
            }
        }
        0xb0 => {
            // WSNZ. COMPARE AND WRITE takes one block, which never lies in two objects.
            page.put_slice(&[1, 1, 0, ALIGNMENT_BLOCKS]);
            page.put_u32((TRANSFER_BYTES_MAX / BLOCK_BYTES) as u32);
            page.put_u32((OPTIMAL_TRANSFER_BYTES / BLOCK_BYTES) as u32);
            page.put_u32(0);
            page.put_u32(UNMAP_BLOCKS_MAX as u32);
            page.put_u32(UNMAP_RANGES_MAX as u32);
            page.put_u32(ALIGNMENT_BLOCKS.into());
            page.put_u32(1 << 31); // Unmapping is aligned to block 0.
            page.put_u64(WRITE_SAME_BLOCKS_MAX);
            page.resize(60, 0);
        }
        0xb1 => {
            page.put_u16(1); // It does not rotate.
            page.resize(60, 0);
        }
        // LBPU, LBPWS, LBPWS10 and LBPRZ; thin.
        0xb2 => page.put_slice(&[0, 0xe4, 0x02, 0]),
        _ => return None,
    }
    Some(page)
}

/// A name with a zero after it, in a multiple of four bytes.
pub fn padded(name: &str) -> Vec<u8> {
    let mut bytes = Vec::from(name);
    bytes.resize((name.len() + 1).next_multiple_of(4), 0);
    bytes
}
