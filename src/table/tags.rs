//! Finding a tag among the low bytes of a control word.

/// The indices of the bytes that equal `tag`, of the lowest `N`, in order. After the first there may be
/// false matches.
#[inline]
pub fn matches<const N: usize>(word: u64, tag: u8) -> impl Iterator<Item = usize> {
    #[cfg(target_arch = "x86_64")]
    return indices::<1>(by_vector::<N>(word, tag));
    #[cfg(not(target_arch = "x86_64"))]
    indices::<8>(by_arithmetic::<N>(word, tag))
}

/// The indices of the set bits, where each index has `BITS` of them.
#[inline]
fn indices<const BITS: usize>(mut found: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (found != 0).then(|| found.trailing_zeros() as usize / BITS);
        found &= found.wrapping_sub(1);
        index
    })
}

/// One bit for each byte.
#[cfg(target_arch = "x86_64")]
#[inline]
fn by_vector<const N: usize>(word: u64, tag: u8) -> u64 {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_cvtsi32_si128, _mm_cvtsi64_si128, _mm_movemask_epi8,
        _mm_shufflelo_epi16, _mm_unpacklo_epi8,
    };
    // SAFETY: every x86-64 processor has SSE2.
    let found = unsafe {
        let tag = _mm_cvtsi32_si128(tag.into());
        let tags = _mm_shufflelo_epi16::<0>(_mm_unpacklo_epi8(tag, tag));
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_cvtsi64_si128(word as i64), tags))
    };
    found as u64 & ((1 << N) - 1)
}

/// The top bit of each byte.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline]
fn by_arithmetic<const N: usize>(word: u64, tag: u8) -> u64 {
    let ones = 0x0101_0101_0101_0101 >> (8 * (8 - N));
    let difference = word ^ (ones * u64::from(tag));
    difference.wrapping_sub(ones) & !difference & (ones << 7)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn both_ways_find_every_match_and_a_true_one_first() {
        let mut rng = SmallRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let [tag, bytes @ ..] =
                [(); 9].map(|()| [0, 1, 2, 0x80, 0x81, 0xff][rng.random_range(0..6)]);
            let (word, exact) = (
                u64::from_le_bytes(bytes),
                Vec::from_iter((0..7).filter(|&index| bytes[index] == tag)),
            );
            let ways: [Vec<_>; 2] = [
                matches::<7>(word, tag).collect(),
                indices::<8>(by_arithmetic::<7>(word, tag)).collect(),
            ];
            for found in ways {
                assert!(
                    found.first() == exact.first()
                        && exact.iter().all(|index| found.contains(index))
                );
            }
        }
    }
}
