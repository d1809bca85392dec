//! What the objects hold: each is a different stretch of one endless, repeating noise. So a byte of another
//! object, or from another place, is noticed, and neither writing nor checking costs more than a copy.

use std::ops::Range;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};

/// A prime, so that no size of block or part is a multiple of it.
const PERIOD: u64 = 4_194_301;
/// Between the starts of two objects in a row.
const STRIDE: u64 = 1_000_003;

#[derive(Clone)]
pub struct Noise(Bytes);

impl Noise {
    /// The same in every run, so that one can read what another wrote.
    pub fn new() -> Self {
        let mut bytes = vec![0; PERIOD as usize];
        StdRng::seed_from_u64(0).fill_bytes(&mut bytes);
        Self(bytes.into())
    }

    pub fn pieces(&self, object: u64, mut range: Range<u64>) -> impl Iterator<Item = Bytes> + use<> {
        let (noise, start) = (self.0.clone(), object % PERIOD * STRIDE);
        std::iter::from_fn(move || {
            let at = (start + range.start % PERIOD) % PERIOD;
            let length = (range.end - range.start).min(PERIOD - at);
            range.start += length;
            (length > 0).then(|| noise.slice(at as usize..(at + length) as usize))
        })
    }

    pub fn holds(&self, object: u64, offset: u64, mut data: &[u8]) -> bool {
        let mut expected = self.pieces(object, offset..offset + data.len() as u64);
        expected.all(|piece| data.split_off(..piece.len()) == Some(&piece[..]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_objects_own_bytes_in_their_own_place_pass() {
        let noise = Noise::new();
        let mut data = noise.pieces(3, 10..PERIOD).collect::<Vec<_>>().concat();
        assert_eq!(data.len() as u64, PERIOD - 10);
        assert!(noise.holds(3, 10, &data) && noise.holds(3, 17, &data[7..]));
        assert!(!noise.holds(4, 10, &data) && !noise.holds(3, 11, &data));
        *data.last_mut().unwrap() ^= 1;
        assert!(!noise.holds(3, 10, &data));
    }
}
