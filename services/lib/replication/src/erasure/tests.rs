use std::rc::Rc;

use bytes::Bytes;
use cuttle_model::Redundancy;
use cuttle_proto::ranges::{Ranges, extent_span, span, wire};
use cuttle_proto::v1::{self, step::Kind};
use cuttle_store::Buffers;
use proptest::prelude::*;

use super::code::each_row;
use super::{BLOCK, Code, Effect, Overwrite, Sheet, shard};

const CODES: [(u8, u8); 5] = [(2, 1), (2, 2), (3, 2), (4, 2), (8, 3)];

/// An object's shards, in memory.
struct Shards {
    code: Rc<Code>,
    outline: Ranges,
    buffers: Buffers,
    blocks: Vec<std::collections::BTreeMap<u64, Bytes>>,
}

impl Shards {
    fn new((data, parity): (u8, u8)) -> Self {
        let code = Rc::new(Code::of(Redundancy::Erasure { data, parity }).unwrap());
        let (blocks, buffers) = (vec![Default::default(); code.shards()], Buffers::new(1 << 20));
        Self { blocks, code, outline: Ranges::default(), buffers }
    }

    fn supply(&self, sheet: &mut Sheet, shard: usize, rows: &Ranges) {
        for row in each_row(rows) {
            self.blocks[shard].get(&row).into_iter().for_each(|block| sheet.insert(shard, row, block));
        }
    }

    /// Returns the shards whose blocks it read or changed.
    fn write(&mut self, steps: &[Kind]) -> Vec<usize> {
        let steps: Vec<_> = steps.iter().map(|kind| v1::Step { kind: Some(kind.clone()) }).collect();
        let effect = Effect::of(steps.iter());
        let outline = self.outline.shared_with(&effect.surroundings(&self.code));
        let mut overwrite = Overwrite::new(self.code.clone(), effect, &outline);
        let (wanted, mut touched) = (overwrite.wanted(), Vec::new());
        (0..wanted.len()).for_each(|shard| self.supply(&mut overwrite.old, shard, &wanted[shard]));
        for (shard, change) in overwrite.encode(&self.buffers, |_| true).unwrap().into_iter().enumerate() {
            assert!(shard::is_valid(&change));
            let (blocks, dropped) = (&mut self.blocks[shard], Ranges::of(&change.dropped));
            blocks.retain(|&row, _| !change.replace && dropped.within(row..row + 1).count() == 0);
            for extent in &change.extents {
                let rows = extent_span(extent).step_by(BLOCK as usize);
                blocks.extend(rows.zip(extent.data.chunks(BLOCK as usize).map(Bytes::copy_from_slice)));
            }
            touched.extend((!wanted[shard].is_empty() || !change.extents.is_empty()).then_some(shard));
            let before = if change.replace { Ranges::default() } else { self.outline.clone() };
            self.outline = before.without(&Ranges::of(&change.cleared)).with(&Ranges::of(&change.filled));
        }
        touched
    }

    /// All that the shards in a bit mask have.
    fn sheet(&self, shards: u32) -> Sheet {
        let mut sheet = Sheet::new(self.code.clone(), &self.outline);
        for shard in (0..self.code.shards()).filter(|shard| shards >> shard & 1 == 1) {
            self.supply(&mut sheet, shard, &self.code.rows(&self.outline));
        }
        sheet
    }

    fn read(&self, shards: u32) -> Result<Vec<v1::Extent>, u64> {
        let mut sheet = self.sheet(shards);
        sheet.decode(&self.code.data_blocks(&self.outline));
        sheet.object_extents(&self.outline)
    }
}

fn write(offset: u64, length: u64, seed: u64) -> Kind {
    let byte = |at: u64| ((at + seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
    Kind::Write(v1::Extent { offset, data: (0..length).map(byte).collect() })
}

fn step() -> impl Strategy<Value = Kind> {
    let place = || prop_oneof![0..40_000_u64, (0..10_u64).prop_map(|block| block * BLOCK)];
    prop_oneof![
        6 => (place(), place(), 0..1000_u64).prop_map(|(offset, length, seed)| write(offset, length, seed)),
        3 => (place(), 0..5000_u64, 0..1000_u64).prop_map(|(offset, length, seed)| write(offset, length, seed)),
        3 => (place(), place()).prop_map(|(offset, length)| Kind::Zero(v1::Range { offset, length })),
        1 => place().prop_map(Kind::Truncate),
        1 => Just(Kind::Remove(true)),
    ]
}

/// What an object holds after these steps, worked out byte by byte.
fn expected<'a>(steps: impl Iterator<Item = &'a Kind>) -> Vec<v1::Extent> {
    let mut bytes = vec![None; 80_000];
    let within = |range: std::ops::Range<u64>| range.start as usize..range.end as usize;
    for step in steps {
        match step {
            Kind::Write(extent) => bytes[within(extent_span(extent))]
                .iter_mut()
                .zip(&extent.data)
                .for_each(|(to, &new)| *to = Some(new)),
            Kind::Zero(range) => bytes[within(span(range))].fill(None),
            Kind::Truncate(size) => bytes[*size as usize..].fill(None),
            _ => bytes.fill(None),
        }
    }
    let (mut extents, mut offset) = (Vec::new(), 0);
    for run in bytes.chunk_by(|one, next| one.is_some() == next.is_some()) {
        extents.extend(run[0].map(|_| v1::Extent { offset, data: run.iter().flatten().copied().collect() }));
        offset += run.len() as u64;
    }
    extents
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn every_choice_of_enough_shards_gives_what_was_written(
        writes in prop::collection::vec(prop::collection::vec(step(), 1..4), 1..6),
    ) {
        let expected = expected(writes.iter().flatten());
        for code in CODES {
            let mut object = Shards::new(code);
            writes.iter().for_each(|steps| drop(object.write(steps)));
            for shards in (0..1_u32 << object.code.shards()).filter(|shards| shards.count_ones() == u32::from(code.0)) {
                prop_assert!(object.read(shards).as_ref() == Ok(&expected), "{code:?} from shards {shards:b}");
            }
            for (blocks, stored) in object.blocks.iter().zip(object.code.blocks(&object.outline)) {
                prop_assert!(blocks.keys().copied().eq(each_row(&stored)), "a shard stores a hole");
            }
        }
    }
}

#[test]
fn the_code_and_the_place_of_each_byte_never_change() {
    // Each is the matrix of Vandermonde rows over GF(2^8) modulo 0x11d, made systematic.
    let golden: [(_, &[&[u8]]); 3] = [
        ((2, 2), &[&[3, 2], &[2, 3]]),
        ((4, 2), &[&[27, 28, 18, 20], &[28, 27, 20, 18]]),
        (
            (8, 3),
            &[
                &[26, 132, 186, 51, 231, 16, 198, 39],
                &[132, 26, 51, 186, 16, 231, 39, 198],
                &[186, 51, 26, 132, 198, 39, 231, 16],
            ],
        ),
    ];
    for (code, matrix) in golden {
        let (mut object, width) = (Shards::new(code), usize::from(code.0));
        // In the second row, shard `n` is 1 at byte `n`. So the parity there spells out the matrix.
        let one = |n: u64| v1::Extent { offset: (width as u64 + n) * BLOCK + n, data: vec![1].into() };
        object.write(&(0..width as u64).map(one).map(Kind::Write).collect::<Vec<_>>());
        let starts: Vec<_> = object.blocks.iter().map(|blocks| &blocks[&4096][..width]).collect();
        assert!((0..width).all(|shard| starts[shard][shard] == 1));
        assert_eq!(starts[width..], *matrix, "{code:?}");
    }
}

#[test]
fn small_reads_writes_and_objects_leave_the_other_data_shards_alone() {
    for code in CODES {
        let (mut object, width) = (Shards::new(code), usize::from(code.0));
        let with_parity =
            |shard: usize| Vec::from_iter([shard].into_iter().chain(width..width + usize::from(code.1)));
        assert_eq!(object.write(&[write(0, 100, 1)]), with_parity(0));
        object.write(&[write(0, 24 * BLOCK, 2)]);
        assert_eq!(
            object.blocks.iter().map(|blocks| blocks.len()).sum::<usize>(),
            24 * object.code.shards() / width
        );
        assert_eq!(object.write(&[write(BLOCK, BLOCK, 3)]), with_parity(1));
        let read = object.code.data_blocks(&(BLOCK..2 * BLOCK).into());
        assert_eq!(read.iter().flat_map(Ranges::to_wire).collect::<Vec<_>>(), [wire(0..BLOCK)]);
    }
}

#[test]
fn too_few_shards_give_an_error_and_never_zeroes() {
    let mut object = Shards::new((4, 2));
    object.write(&[write(0, 4 * BLOCK, 1)]);
    assert_eq!(object.read(0b11_0001), Err(BLOCK));
}

#[test]
fn a_wrong_block_with_a_valid_checksum_is_found_and_put_right() {
    // The code, the shard that is wrong, and the one that is rewritten.
    for (code, wrong, blamed) in [((4, 2), 1, 1), ((4, 2), 5, 5), ((2, 1), 2, 2), ((2, 1), 0, 2)] {
        let mut object = Shards::new(code);
        object.write(&[write(0, 8 * BLOCK, 1)]);
        let right = object.blocks[wrong].insert(BLOCK, vec![9; BLOCK as usize].into()).unwrap();
        let (mut sheet, row) = (object.sheet(u32::MAX), Ranges::from(BLOCK..2 * BLOCK));
        let found = sheet.correct(&object.code.rows(&object.outline));
        let mut mended = vec![Ranges::default(); object.code.shards()];
        mended[blamed] = row.clone();
        assert_eq!((found.mended, found.contradicted, found.lost), (mended, true, false));
        assert_eq!(sheet.shard_extents(wrong, &row)[0].data == right, wrong == blamed);
    }
}

#[test]
fn a_write_that_neither_its_shard_nor_parity_would_hold_is_refused() {
    let object = Shards::new((2, 1));
    // The first block is overwritten whole, and the second is lost, so the row gets no parity.
    let effect = Effect::of([v1::Step { kind: Some(write(0, BLOCK, 1)) }].iter());
    let mut overwrite = Overwrite::new(object.code.clone(), effect, &(0..2 * BLOCK).into());
    overwrite.encode_afresh(&(0..BLOCK).into());
    let changes = overwrite.encode(&object.buffers, |_| true).unwrap();
    assert_eq!(changes.iter().map(shard::data_bytes).collect::<Vec<_>>(), [BLOCK, 0, 0]);
    assert_eq!(overwrite.encode(&object.buffers, |shard| shard != 0), None);
}

#[test]
fn whole_rows_are_encoded_where_the_store_can_write_them_from() {
    let (object, steps) = (Shards::new((2, 1)), [v1::Step { kind: Some(write(0, 32 * BLOCK, 1)) }]);
    let overwrite = Overwrite::new(object.code.clone(), Effect::of(steps.iter()), &Ranges::default());
    for change in overwrite.encode(&object.buffers, |_| true).unwrap() {
        let [extent] = &change.extents[..] else { panic!("a shard's rows are one extent") };
        assert_eq!((extent.data.as_ptr().addr() as u64 % BLOCK, extent.data.len() as u64), (0, 16 * BLOCK));
    }
}
