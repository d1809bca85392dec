//! Every decoder, on arbitrary bytes and on valid ones with some changed; and the format itself, pinned.

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use uuid::Uuid;

use super::chunk::{Chunk, Slot, State, block_bit};
use super::entry::{self, Header, Namespace, ObjectId};
use super::pack::{FRAME_BYTES, Pack};
use super::page::{Entry, Page};
use super::record::Change;
use super::superblock::Superblock;
use super::{BlockRef, batch, checksum};
use crate::{BLOCK, BLOCK_U32, Codec, Label, Ticket};

const BLOCK_REF: BlockRef = BlockRef { address: 0x12_3456_789a, checksum: 0xdead_beef };
const SALT: u64 = 77;

fn superblock() -> Superblock {
    Superblock {
        label: Label { cluster: Uuid::from_u128(1), store: Uuid::from_u128(2) },
        generation: 3,
        blocks: 4000,
        log_blocks: 50,
        salt: SALT,
        log_start: 6,
        ticket: Ticket(7),
        next_object: 8,
        root: Some(BLOCK_REF),
        closed: true,
        has_packs: false,
    }
}

fn changes() -> Vec<Change<'static>> {
    vec![
        Change::Select(b"object"),
        Change::Tag([9; 16]),
        Change::Write { offset: 5, data: b"data" },
        Change::Place { offset: 8192, address: 99, checksums: b"abcdefgh" },
        Change::Zero(1..2),
        Change::Damage(3..4),
        Change::Truncate(5),
        Change::Remove,
        Change::Set(Namespace::Attributes, b"name", b"value"),
        Change::Unset(Namespace::Keys, b"name"),
        Change::ClearKeys { from: b"a", until: b"b" },
    ]
}

fn record() -> Vec<u8> {
    let mut record = Vec::new();
    changes().iter().for_each(|change| change.encode(&mut record));
    record
}

fn batch() -> Vec<u8> {
    let mut out = vec![1; BLOCK];
    batch::encode(&mut out, SALT, 6, Ticket(8), [record().into(), Bytes::new()].iter());
    out
}

fn chunk() -> Chunk {
    let mut chunk = Chunk::default();
    chunk.slots[0].stored = Some(BLOCK_REF);
    let mixed = vec![(1, State::Hole), (100, State::Data), (BLOCK_U32, State::Damaged)];
    chunk.slots[31] = Slot { stored: Some(BLOCK_REF), mixed };
    chunk
}

/// Blocks 2 to 6 of the second chunk.
fn pack() -> Pack {
    let range = 34 * BLOCK_U32..39 * BLOCK_U32;
    Pack { codec: Codec::Zstd, range, length: 5000, checksum: 7, stored: vec![BLOCK_REF; 2] }
}

fn packed_chunk() -> Chunk {
    Chunk { packs: vec![(0b110_0100, pack()), (0b1000, Pack { codec: Codec::Lz4, ..pack() })], ..chunk() }
}

fn packed_record() -> Vec<u8> {
    let mut record = Vec::new();
    Change::Pack(pack()).encode(&mut record);
    record
}

fn header() -> Header {
    Header { id: ObjectId(1), tag: [2; 16], size: 5000, end: 4097, blocks: 2, saved: 0 }
}

fn page(level: u8) -> Vec<u8> {
    let (mut entries, mut ends) = (Vec::new(), Vec::new());
    for key in [&entry::object_key(b"a")[..], &entry::chunk_key(ObjectId(1), 2), &entry::bitmap_key(3)] {
        Entry { key, value: &BLOCK_REF.encode(), long: false }.encode(&mut entries);
        ends.push(entries.len());
    }
    Page::build(level, &entries, &ends).bytes().to_vec()
}

/// Arbitrary bytes, or `valid` with a few of its first `span` changed, and perhaps cut short.
fn hostile(valid: Vec<u8>, span: usize) -> impl Strategy<Value = Vec<u8>> {
    let changed =
        (vec(any::<(Index, u8)>(), 0..4), any::<Option<Index>>()).prop_map(move |(changes, cut)| {
            let (mut bytes, span) = (valid.clone(), span.min(valid.len()));
            changes.into_iter().for_each(|(at, byte)| bytes[at.index(span)] = byte);
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(2 * valid.len())));
            bytes
        });
    prop_oneof![1 => vec(any::<u8>(), 0..600), 4 => changed]
}

/// Makes the checksum at `at` right, so that the fields behind it are reached.
fn reseal(bytes: &mut [u8], at: usize) {
    if let Some((body, [a, b, c, d, ..])) = bytes.split_at_mut_checked(at) {
        [*a, *b, *c, *d] = checksum(body).to_le_bytes();
    }
}

#[test]
fn the_format_is_pinned() {
    assert_eq!(checksum(b"123456789"), 0xe306_9283, "the check value of CRC32C");
    let bitmap = entry::encode_bitmap(&std::array::from_fn(|word| word as u64));
    let name = entry::name_key(ObjectId(1), Namespace::Keys, b"name");
    let samples = [
        &superblock().encode()[..508],
        &batch(),
        &chunk().encode().unwrap(),
        &header().encode(),
        &page(1),
        &bitmap,
        &name,
    ];
    assert_eq!(
        samples.map(checksum),
        [1921247545, 1615448147, 1509969136, 2550719338, 4123362192, 3969171204, 2550293020]
    );
}

#[test]
fn the_format_of_packs_is_pinned_and_decodes() {
    let (label, header) = (Superblock { has_packs: true, ..superblock() }, Header { saved: 1, ..header() });
    let (chunk, record) = (packed_chunk().encode().unwrap(), packed_record());
    assert_eq!(
        [&label.encode()[..508], &chunk, &header.encode(), &record].map(checksum),
        [1018501513, 1759422159, 1657749993, 1774025726]
    );
    assert_eq!(Superblock::decode(&label.encode()), Ok(label));
    assert_eq!(Header::decode(&header.encode()), Some(header));
    assert_eq!([0, 1].map(|number| Chunk::decode(&chunk, number)), [None, Some(packed_chunk())]);
    assert_eq!(Change::decode(&mut &record[..]), Some(Change::Pack(pack())));
}

#[test]
fn everything_decodes_to_what_was_encoded() {
    assert_eq!(Superblock::decode(&superblock().encode()), Ok(superblock()));
    assert_eq!(Chunk::decode(&chunk().encode().unwrap(), 1), Some(chunk()));
    assert_eq!(Header::decode(&header().encode()), Some(header()));
    assert_eq!(Page::decode(page(1).into()).unwrap().child(2), BLOCK_REF);
    let records = batch::Header::decode(&batch(), SALT).unwrap().records(&batch().into()).unwrap();
    assert_eq!(records, [record(), Vec::new()]);
    let mut rest = &records[0][..];
    assert!(std::iter::from_fn(|| Change::decode(&mut rest)).eq(changes()));
    assert!(batch::Header::decode(&batch(), SALT + 1).is_none());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn a_changed_superblock_is_refused_or_plausible(mut bytes in hostile(superblock().encode(), 120)) {
        prop_assert!(Superblock::decode(&bytes).ok().is_none_or(|found| found == superblock()));
        reseal(&mut bytes, 508);
        prop_assert!(Superblock::decode(&bytes).ok().is_none_or(|found| found.first_block() < found.blocks));
    }

    #[test]
    fn a_changed_batch_never_yields_other_records(mut bytes in hostile(batch(), 200), resealed: bool) {
        if resealed {
            reseal(&mut bytes, batch::HEADER_BYTES - 4);
        }
        let records = batch::Header::decode(&bytes, SALT).and_then(|header| header.records(&bytes.into()));
        prop_assert!(records.is_none_or(|records| records == [record(), Vec::new()]));
    }

    #[test]
    fn changes_that_decode_encode_to_the_same_bytes(bytes in hostile(record(), usize::MAX)) {
        let (mut rest, mut again) = (&bytes[..], Vec::new());
        while let Some(change) = Change::decode(&mut rest) {
            change.encode(&mut again);
        }
        prop_assert!(bytes.starts_with(&again));
    }

    #[test]
    fn a_chunk_that_decodes_covers_every_block(bytes in hostile(chunk().encode().unwrap(), usize::MAX)) {
        for slot in Chunk::decode(&bytes, 1).iter().flat_map(|chunk| &chunk.slots) {
            prop_assert!(slot.runs().is_sorted_by(|a, b| a.0 < b.0) && slot.runs().last().unwrap().0 == BLOCK_U32);
        }
    }

    #[test]
    fn a_pack_that_decodes_is_bounded_and_holds_its_live_blocks(
        chunk in hostile(packed_chunk().encode().unwrap(), usize::MAX),
        record in hostile(packed_record(), usize::MAX),
    ) {
        let mut packs = Chunk::decode(&chunk, 1).map_or(Vec::new(), |chunk| chunk.packs);
        if let Some(Change::Pack(pack)) = Change::decode(&mut &record[..]) {
            packs.push((0, pack));
        }
        for (live, pack) in packs {
            prop_assert!(usize::from(pack.length) <= pack.stored.len() * BLOCK && !pack.stored.is_empty());
            prop_assert!(pack.stored.len() * BLOCK < pack.range.len() && pack.range.len() <= FRAME_BYTES as usize);
            let mut offsets = (32..64).map(|block| block * BLOCK_U32);
            prop_assert!(offsets.all(|offset| live & block_bit(offset) == 0 || pack.range.contains(&offset)));
        }
    }

    #[test]
    fn a_page_that_decodes_can_be_searched(bytes in prop_oneof![hostile(page(0), 70), hostile(page(1), 70)], key: Vec<u8>) {
        if let Some(page) = Page::decode(bytes.into()) {
            let index = page.branch(&key);
            prop_assert!(page.level() == 0 || Some(page.child(index)) == page.entry(index).child());
        }
    }

    #[test]
    fn values_and_keys_that_decode_encode_to_the_same_bytes(
        bytes in prop_oneof![hostile(header().encode(), 36), hostile(vec![0; 512], 512), hostile(vec![3, 0, 0, 0, 1], 5)],
    ) {
        prop_assert!(Header::decode(&bytes).is_none_or(|header| header.encode() == bytes));
        prop_assert!(entry::decode_bitmap(&bytes).is_none_or(|words| entry::encode_bitmap(&words) == bytes));
        prop_assert!(entry::bitmap_group(&bytes).is_none_or(|group| entry::bitmap_key(group) == bytes));
    }

    #[test]
    fn a_long_value_has_the_blocks_for_its_length(value in hostile([&[1, 0, 0, 0][..], &BLOCK_REF.encode()].concat(), 13)) {
        let blocks = Entry { key: b"", value: &value, long: true }.blocks();
        prop_assert!(blocks.is_none_or(|(length, blocks)| length <= blocks.len() * BLOCK));
    }
}
