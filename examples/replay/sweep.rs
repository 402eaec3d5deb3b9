//! Chooses the capacities to try when the user gives none.

use crate::trace::Trace;
use crate::trace::packed::PackedRequests;

/// The range starts at this fraction of what the keys that are used again take up.
const SMALLEST_FRACTION: u128 = 500;

pub struct Sweep {
    /// Round numbers, up to the first that holds every key at its largest size.
    pub capacities: Vec<usize>,
    /// What a cache without a limit would reach, since a key's first request always misses.
    pub best_hits: u64,
    pub best_bytes: u128,
}

impl Sweep {
    pub fn of(trace: &Trace<PackedRequests>) -> Sweep {
        let (mut largest, mut reused) = (vec![0; trace.keys], vec![false; trace.keys]);
        let (mut best_hits, mut best_bytes) = (0, 0);
        for request in trace.requests.iter() {
            let key = request.key as usize;
            if largest[key] > 0 {
                reused[key] = true;
                best_hits += 1;
                best_bytes += request.size as u128;
            }
            largest[key] = request.size.max(largest[key]);
        }
        let all: u128 = largest.iter().map(|&size| size as u128).sum();
        let reused = largest.iter().zip(reused).filter(|(_, reused)| *reused);
        let reused_total: u128 = reused.map(|(&size, _)| size as u128).sum();
        let smallest_entry = largest.iter().min().map_or(1, |&size| size as u128);
        let start = (reused_total / SMALLEST_FRACTION).max(smallest_entry);
        Sweep { capacities: round_numbers(start, all), best_hits, best_bytes }
    }
}

/// The numbers 1, 2, 5, 10, 20 and so on, from `start` to the first that is at least `end`.
fn round_numbers(start: u128, end: u128) -> Vec<usize> {
    let mut numbers = Vec::new();
    let series = (0..).flat_map(|exponent| [1, 2, 5].map(|digit| digit * 10u128.pow(exponent)));
    for number in series.filter(|&number| number >= start) {
        numbers.push(usize::try_from(number).unwrap_or(usize::MAX));
        if number >= end.min(usize::MAX as u128) {
            break;
        }
    }
    numbers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sweep(keys: usize, requests: impl IntoIterator<Item = (u32, usize)>) -> Sweep {
        let mut trace = Trace::<PackedRequests> { keys, ..Trace::default() };
        requests.into_iter().for_each(|(key, size)| trace.requests.push(key, size));
        Sweep::of(&trace)
    }

    #[test]
    fn the_range_ends_where_every_key_fits() {
        let sized = sweep(2, [(0, 10), (1, 300), (0, 250), (0, 20)]);
        assert_eq!(sized.capacities, [500, 1000]);
        assert_eq!((sized.best_hits, sized.best_bytes), (2, 270));
        let looping = sweep(50_000, (0..50_000).chain(0..50_000).map(|key| (key, 1)));
        assert_eq!(looping.capacities, [100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000]);
        assert_eq!(sweep(2, [(0, usize::MAX), (1, usize::MAX)]).capacities, [usize::MAX]);
    }
}
