//! The content hash: SHA-256 over the SHA-256 digests of a file's 4 MiB blocks.
//!
//! Blocks let any gateway go on with an upload that another began, and let a browser compute it.

use std::collections::BTreeMap;
use std::fmt;

use aws_lc_rs::digest::{Context, SHA256};
use data_encoding::HEXLOWER_PERMISSIVE;

use crate::DriveError;

pub const BLOCK_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct ContentHash(pub [u8; 32]);

/// Hashes a file from its first byte to its last.
#[derive(Clone, Default)]
pub struct Hasher {
    position: u64,
    /// Unset if it did not see the start of the current block.
    current: Option<Context>,
    blocks: BTreeMap<u64, [u8; 32]>,
}

impl Hasher {
    pub fn update(&mut self, mut data: &[u8]) {
        while !data.is_empty() {
            let within = self.position % BLOCK_BYTES;
            let (part, rest) = data.split_at(data.len().min((BLOCK_BYTES - within) as usize));
            if within == 0 {
                self.current = Some(Context::new(&SHA256));
            }
            self.current.iter_mut().for_each(|block| block.update(part));
            self.position += part.len() as u64;
            if self.position.is_multiple_of(BLOCK_BYTES) {
                self.end_block();
            }
            data = rest;
        }
    }

    pub fn finish(mut self) -> ContentHash {
        self.end_block();
        let mut whole = Context::new(&SHA256);
        self.blocks.values().for_each(|digest| whole.update(digest));
        ContentHash(digest_of(whole))
    }

    /// Goes on from another place. A block that it has not seen whole stays [missing](Self::missing).
    pub(crate) fn seek(&mut self, position: u64) {
        if position != self.position {
            (self.position, self.current) = (position, None);
        }
    }

    /// Where those blocks start that it has yet to see, of a file that ends here.
    pub(crate) fn missing(&mut self) -> Vec<u64> {
        self.end_block();
        let blocks = 0..self.position.div_ceil(BLOCK_BYTES);
        blocks.filter(|block| !self.blocks.contains_key(block)).map(|block| block * BLOCK_BYTES).collect()
    }

    /// Learns one whole block, or the file's last.
    pub(crate) fn fill(&mut self, start: u64, block: &[u8]) {
        let mut context = Context::new(&SHA256);
        context.update(block);
        self.blocks.insert(start / BLOCK_BYTES, digest_of(context));
    }

    /// About what it takes in memory.
    pub(crate) fn bytes(&self) -> usize {
        512 + 64 * self.blocks.len()
    }

    fn end_block(&mut self) {
        if let Some(block) = self.current.take() {
            self.blocks.insert((self.position - 1) / BLOCK_BYTES, digest_of(block));
        }
    }
}

fn digest_of(context: Context) -> [u8; 32] {
    context.finish().as_ref().try_into().expect("SHA-256 has 32 bytes")
}

impl fmt::Debug for Hasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hasher").field("position", &self.position).finish_non_exhaustive()
    }
}

impl fmt::Display for ContentHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER_PERMISSIVE.encode(&self.0))
    }
}

impl std::str::FromStr for ContentHash {
    type Err = DriveError;

    fn from_str(text: &str) -> Result<Self, DriveError> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or(DriveError::Invalid { rule: "a hash has 64 hexadecimal digits" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(data: &[u8]) -> ContentHash {
        let mut hasher = Hasher::default();
        data.chunks(1_000_003).for_each(|part| hasher.update(part));
        hasher.finish()
    }

    /// The values are those of `sha256sum`, applied twice.
    #[test]
    fn the_hash_is_pinned() {
        assert_eq!(hash(b"").to_string(), "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
        assert_eq!(
            hash(b"abc").to_string(),
            "4f8b42c22dd3729b519ba6f68d2da7cc5b2d606d05daed5ad5128cc03e6c6358"
        );
    }

    #[test]
    fn what_another_gateway_took_is_filled_in_afterwards() {
        let block = BLOCK_BYTES as usize;
        let data: Vec<u8> = (0..3 * block + 5).map(|index| (index / 4093) as u8).collect();
        for (gap, missing) in
            [(10..20, 1), (block..2 * block, 1), (block - 1..block + 1, 2), (0..data.len(), 4)]
        {
            let mut hasher = Hasher::default();
            hasher.update(&data[..gap.start]);
            hasher.seek(gap.end as u64);
            hasher.update(&data[gap.end..]);
            let starts = hasher.missing();
            assert_eq!(starts.len(), missing, "{gap:?}");
            for start in starts {
                hasher.fill(start, &data[start as usize..data.len().min(start as usize + block)]);
            }
            assert_eq!(hasher.finish(), hash(&data), "{gap:?}");
        }
    }
}
