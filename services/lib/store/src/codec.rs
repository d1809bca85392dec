//! Compresses and expands the data of packs.
//!
//! Invariant: expanding writes only to a buffer of the size that the index gives, and yields either the bytes
//! that were compressed or nothing.

use crate::BLOCK;
use crate::buffer::{Buffer, Buffers};
use crate::format::checksum;
use crate::format::pack::Pack;

/// Fewer blocks than this are not worth a pack.
const PACK_BLOCKS_MIN: usize = 4;
/// The store's own thread compresses, so speed counts for more than the last few percent.
const ZSTD_LEVEL: i32 = 1;
const SAMPLES: usize = 32;
const SAMPLE_BYTES: usize = 16;
/// Among the sampled bytes, random data has 511 equal pairs, give or take 23.
const EQUAL_PAIRS_MAX: u32 = 700;
/// Random data shows 7.6 in a sample this small. Above this, no codec saves an eighth by byte frequencies.
const BITS_PER_BYTE_MAX: f32 = 7.15;
const TRIAL_BYTES: usize = 2048;
/// A closer look takes one byte in this many, and is right to a few hundredths of a bit.
const CLOSER_STRIDE: usize = 13;
/// Saving an eighth by byte frequencies takes 7.
const CLOSER_BITS_PER_BYTE_MAX: f32 = 7.1;

/// How large writes are compressed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Codec {
    Lz4 = 1,
    Zstd = 2,
}

#[derive(Default)]
pub struct Compressor {
    zstd: Option<zstd::bulk::Compressor<'static>>,
    output: Vec<u8>,
}

impl Compressor {
    /// Compresses whole blocks, if that saves at least an eighth of them.
    pub fn compress(&mut self, codec: Codec, data: &[u8]) -> Option<&[u8]> {
        let blocks = data.len() / BLOCK;
        if blocks < PACK_BLOCKS_MIN {
            return None;
        }
        let room = lz4_flex::block::get_maximum_output_size(data.len());
        self.output.resize(room.max(self.output.len()), 0);
        if !is_skewed(data) && !self.repeats(&data[data.len() / 2..][..TRIAL_BYTES]) {
            return None;
        }
        let length = match codec {
            // LZ4 gains nothing from skew, only from what repeats.
            Codec::Lz4 if !self.repeats_somewhere(data) => return None,
            Codec::Lz4 => lz4_flex::block::compress_into(data, &mut self.output).ok()?,
            // Zstandard codes every byte of slightly skewed data, only to fall short. LZ4 skims it.
            Codec::Zstd if !is_skewed_enough(data) && !self.repeats(data) => return None,
            Codec::Zstd => {
                if self.zstd.is_none() {
                    self.zstd = zstd::bulk::Compressor::new(ZSTD_LEVEL).ok();
                }
                self.zstd.as_mut()?.compress_to_buffer(data, &mut self.output[..]).ok()?
            }
        };
        (length.div_ceil(BLOCK) <= blocks - blocks.div_ceil(8)).then(|| &self.output[..length])
    }

    /// Tries the first block, one in the middle, and the last.
    fn repeats_somewhere(&mut self, data: &[u8]) -> bool {
        [data.len() / 2, 0, data.len() - BLOCK].into_iter().any(|start| self.repeats(&data[start..][..BLOCK]))
    }

    fn repeats(&mut self, trial: &[u8]) -> bool {
        lz4_flex::block::compress_into(trial, &mut self.output)
            .is_ok_and(|length| length <= trial.len() * 15 / 16)
    }
}

/// Whether a sample has some bytes so much more often than others that compressing could pay.
fn is_skewed(data: &[u8]) -> bool {
    // This stride falls in step with no sector or record, and visits all parts of a short one.
    let stride = data.len() / SAMPLES - 53;
    let (mut seen, mut pairs) = ([0_u16; 256], 0);
    for &byte in data.chunks(stride).take(SAMPLES).flat_map(|part| &part[..SAMPLE_BYTES]) {
        pairs += u32::from(seen[usize::from(byte)]);
        seen[usize::from(byte)] += 1;
    }
    // The count of pairs spares most random data the logarithms.
    pairs > EQUAL_PAIRS_MAX && bits_per_byte(&seen) < BITS_PER_BYTE_MAX
}

/// Whether byte frequencies alone could save an eighth, which the first sample is too small to tell.
fn is_skewed_enough(data: &[u8]) -> bool {
    let mut seen = [0_u16; 256];
    data.iter().step_by(CLOSER_STRIDE).for_each(|&byte| seen[usize::from(byte)] += 1);
    bits_per_byte(&seen) < CLOSER_BITS_PER_BYTE_MAX
}

fn bits_per_byte(seen: &[u16; 256]) -> f32 {
    let counts = || seen.iter().filter(|&&count| count > 0).map(|&count| f32::from(count));
    let total: f32 = counts().sum();
    counts().map(|count| -count / total * (count / total).log2()).sum()
}

#[derive(Default)]
pub struct Expander {
    zstd: Option<zstd::bulk::Decompressor<'static>>,
}

impl Expander {
    /// The pack's data, given what the device holds in its blocks. `None` if that is damaged.
    pub fn expand(&mut self, buffers: &Buffers, pack: &Pack, stored: &[u8]) -> Option<Buffer> {
        let expected = pack.stored.iter().map(|block| block.checksum);
        if !stored.chunks(BLOCK).map(checksum).eq(expected) {
            return None;
        }
        let (input, mut data) = (stored.get(..pack.length.into())?, buffers.take(pack.range.len() / BLOCK));
        let length = match pack.codec {
            Codec::Lz4 => lz4_flex::block::decompress_into(input, &mut data).ok()?,
            Codec::Zstd => {
                self.zstd.get_or_insert_default().decompress_to_buffer(input, &mut data[..]).ok()?
            }
        };
        (length == data.len() && checksum(&data) == pack.checksum).then_some(data)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::format::BlockRef;

    const FRAME: usize = 64 << 10;

    fn random(rng: &mut ChaCha8Rng, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        rng.fill(&mut data[..]);
        data
    }

    /// Expands `input` as a pack of `data` whose stored blocks pass their checksums.
    fn expand(codec: Codec, data: &[u8], input: &[u8]) -> Option<Vec<u8>> {
        let mut stored = input.to_vec();
        stored.resize(input.len().next_multiple_of(BLOCK), 0);
        let pack = Pack {
            codec,
            range: 0..data.len() as u32,
            length: input.len() as u16,
            checksum: checksum(data),
            stored: stored
                .chunks(BLOCK)
                .map(|block| BlockRef { address: 1, checksum: checksum(block) })
                .collect(),
        };
        Expander::default().expand(&Buffers::new(0), &pack, &stored).map(|data| data.to_vec())
    }

    #[test]
    fn random_data_never_reaches_the_codec() {
        let (mut rng, mut compressor) = (ChaCha8Rng::seed_from_u64(0), Compressor::default());
        for blocks in (1..=16).cycle().take(64) {
            assert!(compressor.compress(Codec::Zstd, &random(&mut rng, blocks * BLOCK)).is_none());
        }
        assert!(compressor.zstd.is_none());
    }

    /// Such as the output of a weak generator, or compressed records with short headers.
    #[test]
    fn nor_does_data_with_too_little_redundancy_to_save_a_block() {
        let (mut rng, mut compressor) = (ChaCha8Rng::seed_from_u64(0), Compressor::default());
        for (record, header) in [(24, 1), (128, 5), (4096, 64)] {
            let mut data = random(&mut rng, FRAME);
            data.chunks_exact_mut(record).for_each(|record| record[..header].fill(0));
            assert!(
                compressor.compress(Codec::Zstd, &data).is_none() && compressor.zstd.is_none(),
                "{record}"
            );
        }
    }

    /// Some of fio's buffers are like this. Zstandard shrinks them by a tenth, which saves too few blocks.
    #[test]
    fn nor_do_words_whose_low_byte_hardly_varies() {
        let (mut rng, mut compressor) = (ChaCha8Rng::seed_from_u64(0), Compressor::default());
        for mask in [0, 0x80] {
            let mut data = random(&mut rng, FRAME);
            data.iter_mut().step_by(8).for_each(|byte| *byte &= mask);
            data.chunks_mut(512).for_each(|sector| sector[..12].fill(0));
            assert!(is_skewed(&data), "the first sample lets it pass");
            compressor.output.resize(2 * FRAME, 0);
            assert!(!compressor.repeats_somewhere(&data), "LZ4 is spared it");
            assert!(compressor.compress(Codec::Zstd, &data).is_none() && compressor.zstd.is_none(), "{mask}");
        }
    }

    #[test]
    fn zstandard_still_takes_data_that_is_only_skewed_or_only_repeats() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let skewed: Vec<u8> = random(&mut rng, FRAME).iter().map(|byte| byte % 100).collect();
        for data in [skewed, random(&mut rng, 1024).repeat(FRAME / 1024)] {
            assert!(Compressor::default().compress(Codec::Zstd, &data).is_some());
        }
    }

    #[test]
    fn the_sample_notices_common_kinds_of_redundancy() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let padded = |rng: &mut ChaCha8Rng, unit: usize| -> Vec<u8> {
            (0..FRAME / unit).flat_map(|_| [random(rng, unit * 3 / 4), vec![0; unit / 4]].concat()).collect()
        };
        let text: String = (0..FRAME).map(|line| format!("GET /item/{line} 200\n")).take(4000).collect();
        let cases = [
            ("padded sectors", padded(&mut rng, 512)),
            ("padded pages", padded(&mut rng, 4096)),
            ("a padded end", padded(&mut rng, FRAME)),
            ("a pattern of every byte", (0..FRAME).map(|index| index as u8).collect()),
            ("text", text.as_bytes()[..FRAME].to_vec()),
        ];
        for (name, data) in cases {
            for codec in [Codec::Lz4, Codec::Zstd] {
                let input = Compressor::default().compress(codec, &data).expect(name).to_vec();
                assert!(expand(codec, &data, &input) == Some(data.clone()), "{name}");
            }
        }
    }

    #[test]
    fn input_that_passes_its_checksums_but_is_wrong_gives_nothing() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let data: Vec<u8> = (0..64).flat_map(|_| random(&mut rng, 16).repeat(16)).collect();
        for codec in [Codec::Lz4, Codec::Zstd] {
            let valid = Compressor::default().compress(codec, &data).unwrap().to_vec();
            for round in 0..1000 {
                let mut input = valid.clone();
                let at = rng.random_range(0..if round % 2 == 0 { 16 } else { input.len() });
                match round % 5 {
                    0 => input.truncate(at),
                    1 => input[at..].fill(0xff),
                    _ => input[at] = rng.random(),
                }
                assert!(expand(codec, &data, &input).is_none_or(|found| found == data));
            }
        }
        let zeroes = vec![0; 4 << 20];
        let mut bomb = vec![0; 5 << 20];
        let length = lz4_flex::block::compress_into(&zeroes, &mut bomb).unwrap();
        assert!(expand(Codec::Lz4, &zeroes[..FRAME], &bomb[..length]).is_none());
        assert!(expand(Codec::Zstd, &zeroes[..FRAME], &zstd::bulk::compress(&zeroes, 1).unwrap()).is_none());
    }
}
