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
const TRIAL_BYTES: usize = 2048;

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
            Codec::Lz4 => lz4_flex::block::compress_into(data, &mut self.output).ok()?,
            Codec::Zstd => {
                if self.zstd.is_none() {
                    self.zstd = zstd::bulk::Compressor::new(ZSTD_LEVEL).ok();
                }
                self.zstd.as_mut()?.compress_to_buffer(data, &mut self.output[..]).ok()?
            }
        };
        (length.div_ceil(BLOCK) <= blocks - blocks.div_ceil(8)).then(|| &self.output[..length])
    }

    fn repeats(&mut self, trial: &[u8]) -> bool {
        lz4_flex::block::compress_into(trial, &mut self.output).is_ok_and(|length| length < trial.len())
    }
}

/// Whether a sample has some bytes more often than encrypted or compressed data would.
fn is_skewed(data: &[u8]) -> bool {
    // An odd stride does not fall in step with sectors or records.
    let stride = (data.len() / SAMPLES - 1) | 1;
    let (mut seen, mut pairs) = ([0_u16; 256], 0);
    for &byte in data.chunks(stride).take(SAMPLES).flat_map(|part| &part[..SAMPLE_BYTES]) {
        pairs += u32::from(seen[usize::from(byte)]);
        seen[usize::from(byte)] += 1;
    }
    pairs > EQUAL_PAIRS_MAX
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
