//! The straw2 draw, in integers, so that every machine gets the same result.
//!
//! Each item draws an exponential variable whose rate is its weight, and the smallest wins. So an item
//! wins in proportion to its weight, and a change to one item moves wins only to or from that item.

const TABLE_BITS: u32 = 10;
const FRACTION_BITS: u32 = 32;

/// `log2(1 + index / 1024)`, in fixed point.
const LOG2: [u64; (1 << TABLE_BITS) + 1] = {
    let mut table = [1 << FRACTION_BITS; (1 << TABLE_BITS) + 1];
    let mut index = 0;
    while index < 1 << TABLE_BITS {
        // Squaring doubles the logarithm, which shifts its next bit into the integer part.
        let mut value = ((1 << TABLE_BITS) + index as u128) << (62 - TABLE_BITS);
        let (mut logarithm, mut bit) = (0, 0);
        while bit < FRACTION_BITS {
            value = (value * value) >> 62;
            let carry = (value >> 63) as u64;
            value >>= carry;
            logarithm = logarithm << 1 | carry;
            bit += 1;
        }
        table[index] = logarithm;
        index += 1;
    }
    table
};

/// The finalizer of SplitMix64.
pub fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// `-log2(hash / 2^64)`, in fixed point.
fn exponential(hash: u64) -> u64 {
    let hash = hash | 1;
    let zeroes = hash.leading_zeros();
    let mantissa = hash << zeroes << 1;
    let index = (mantissa >> (64 - TABLE_BITS)) as usize;
    let between = mantissa << TABLE_BITS >> 32;
    let fraction = LOG2[index] + (((LOG2[index + 1] - LOG2[index]) * between) >> 32);
    (u64::from(zeroes + 1) << FRACTION_BITS) - fraction
}

/// Picks one of `(item, key, weight)`. An item without weight never wins.
pub fn draw<T>(seed: u64, items: impl Iterator<Item = (T, u64, u64)>) -> Option<T> {
    items
        .filter(|&(_, _, weight)| weight > 0)
        .map(|(item, key, weight)| (item, u128::from(exponential(mix(seed ^ key))), u128::from(weight)))
        .min_by(|(_, a, a_weight), (_, b, b_weight)| (a * b_weight).cmp(&(b * a_weight)))
        .map(|(item, ..)| item)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_integer_logarithm_matches_the_real_one(hash: u64, shift in 0..64_u32) {
            let hash = hash >> shift;
            let expected = 64.0 - ((hash | 1) as f64).log2();
            prop_assert!((exponential(hash) as f64 / 2_f64.powi(32) - expected).abs() < 1e-6);
        }

        #[test]
        fn a_heavier_item_takes_wins_and_gives_none(seed: u64, weights in prop::array::uniform5(1..100_u64), more in 1..100_u64) {
            let winner = |extra| {
                let weight = |item: usize| weights[item] + if item == 0 { extra } else { 0 };
                draw(seed, (0..5).map(|item| (item, mix(item as u64), weight(item))))
            };
            prop_assert!(winner(more) == winner(0) || winner(more) == Some(0));
        }
    }
}
