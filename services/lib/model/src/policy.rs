//! How people name a pool's erasure code and compression.

use std::fmt;

use serde::Serialize;

use crate::Redundancy;
use crate::limits::{DATA_SHARDS_MAX, PARITY_SHARDS_MAX};

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Compression {
    Lz4,
    Zstd,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    #[error("use lz4, zstd or none")]
    Compression,
    #[error(
        "give K+M, such as 4+2, with 2 to {DATA_SHARDS_MAX} data shards and 1 to {PARITY_SHARDS_MAX} parity shards"
    )]
    Erasure,
}

impl Compression {
    /// `none`, and no text at all, stand for no compression.
    pub fn parse(text: &str) -> Result<Option<Self>, PolicyError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "" | "none" => Ok(None),
            "lz4" => Ok(Some(Self::Lz4)),
            "zstd" => Ok(Some(Self::Zstd)),
            _ => Err(PolicyError::Compression),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        }
    }
}

/// Reads `K+M` as the numbers of data and parity shards.
pub fn parse_erasure(text: &str) -> Result<(u32, u32), PolicyError> {
    let count = |text: &str| text.trim().parse().ok().filter(|_| !text.contains('+'));
    let code = text.split_once('+').and_then(|(data, parity)| count(data).zip(count(parity)));
    code.filter(|&(data, parity)| Redundancy::erasure(data, parity).is_some()).ok_or(PolicyError::Erasure)
}

/// Follows "has" or "with" in a sentence.
impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replicas(1) => f.write_str("1 replica"),
            Self::Replicas(replicas) => write!(f, "{replicas} replicas"),
            Self::Erasure { data, parity } => write!(f, "the code {data}+{parity}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_code_within_the_limits_parses() {
        assert_eq!(["2+1", " 16 + 4 "].map(parse_erasure), [Ok((2, 1)), Ok((16, 4))]);
        for text in
            ["", "4", "4+", "+2", "4++2", "4+2+1", "1+2", "17+1", "4+0", "4+5", "-4+2", "258+1", "4,2"]
        {
            assert_eq!(parse_erasure(text), Err(PolicyError::Erasure), "{text}");
        }
    }
}
