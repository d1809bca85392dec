//! Maps the bytes of a volume to objects. Stored data depends on this, so it never changes.

use std::ops::Range;

use bytes::Bytes;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::v1;

/// The part of a range that lies in one object.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Piece {
    pub stripe: u64,
    /// Within the object.
    pub offset: u64,
    pub length: u64,
}

/// The stripes that a range touches.
pub fn stripes(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / STRIPE_BYTES..range.end.div_ceil(STRIPE_BYTES) }
}

/// The object that holds a stripe for the layer with this tag.
pub fn object_name(stripe: u64, tag: u64) -> Bytes {
    match tag {
        0 => Bytes::from_owner(digits(stripe)),
        tag => format!("{stripe:016x}.{tag:x}").into(),
    }
}

/// The stripe and tag of an object, unless its name is not one of ours.
pub fn parse_name(name: &[u8]) -> Option<(u64, u64)> {
    let text = str::from_utf8(name).ok()?;
    let (stripe, tag) = text.split_once('.').unwrap_or((text, "0"));
    let (stripe, tag) = (u64::from_str_radix(stripe, 16).ok()?, u64::from_str_radix(tag, 16).ok()?);
    (object_name(stripe, tag) == name).then_some((stripe, tag))
}

fn digits(stripe: u64) -> [u8; 16] {
    std::array::from_fn(|index| b"0123456789abcdef"[(stripe >> (60 - 4 * index) & 0xf) as usize])
}

impl Piece {
    /// `stripe` is one of those that `range` touches.
    pub fn new(range: &Range<u64>, stripe: u64) -> Self {
        let base = stripe * STRIPE_BYTES;
        let (start, end) = (range.start.max(base), range.end.min(base + STRIPE_BYTES));
        Self { stripe, offset: start - base, length: end - start }
    }

    /// Its bytes within the object.
    pub fn span(self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    /// Its first byte's place in the volume.
    pub fn start(self) -> u64 {
        self.stripe * STRIPE_BYTES + self.offset
    }

    pub fn range(self) -> v1::Range {
        v1::Range { offset: self.offset, length: self.length }
    }

    /// Whether it is all that its object can hold, in a volume of `size` bytes.
    pub fn is_whole(self, size: u64) -> bool {
        self.offset == 0 && (self.length == STRIPE_BYTES || self.start() + self.length == size)
    }

    /// The part of a range of its object that lies within it, as a range of the volume.
    pub fn clip(self, range: v1::Range) -> Range<u64> {
        let place =
            |offset: u64| self.stripe * STRIPE_BYTES + offset.clamp(self.offset, self.offset + self.length);
        place(range.offset)..place(range.offset.saturating_add(range.length))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn objects_are_named_by_their_stripe_in_hexadecimal() {
        for (name, tag) in [("00000000000001af", 0), ("00000000000001af.2c", 0x2c)] {
            assert_eq!(object_name(0x1af, tag), name);
            assert_eq!(parse_name(name.as_bytes()), Some((0x1af, tag)));
        }
        for other in ["1af", "00000000000001AF", "+0000000000001af", "00000000000001af.0", ""] {
            assert_eq!(parse_name(other.as_bytes()), None, "{other}");
        }
    }

    proptest! {
        #[test]
        fn pieces_cover_their_range_once_and_in_order(start in 0..3 * STRIPE_BYTES, length in 0..3 * STRIPE_BYTES) {
            let (range, mut next) = (start..start + length, start);
            for piece in stripes(&range).map(|stripe| Piece::new(&range, stripe)) {
                prop_assert!(piece.start() == next && piece.length > 0 && piece.offset + piece.length <= STRIPE_BYTES);
                next += piece.length;
            }
            prop_assert_eq!(next, range.end);
        }

        #[test]
        fn any_range_from_an_osd_is_clipped_to_the_piece(offset: u64, length: u64, shift in 0..64) {
            let piece = Piece { stripe: 3, offset: 100, length: 5000 };
            let clipped = piece.clip(v1::Range { offset: offset >> shift, length: length >> shift });
            prop_assert!(piece.start() <= clipped.start && clipped.end <= piece.start() + piece.length);
        }
    }
}
