use std::fmt;

use super::{REAL, SCALES};

/// The hit rates that a cache would have had at other limits. `Display` draws it as a chart.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Curve {
    /// One for each of ¼, ½, 1, 2, 4 and 8 times the limits, in that order. The one at 1 is measured, and not forecast.
    pub points: Vec<CurvePoint>,
    /// How many reads it covers. Each thread's latest few hundred may be left out.
    pub reads: u64,
    /// What the forecast has seen and does not model. If there is none, expect the errors that the manual gives.
    pub caveats: Vec<Caveat>,
}

/// One point of a [`Curve`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The multiple of the cache's limits. Namespaces' caps stay as they are.
    pub scale: f64,
    /// From 0 to 1.
    pub hit_rate: f64,
    /// It is false while a cache of that size would still be filling, so that its hit rate is too low.
    pub is_warm: bool,
}

/// A reason to trust a [`Curve`] less. `Display` gives it as a sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Caveat {
    /// Some entries have a [`Priority`](crate::Priority) other than the standard one, and are taken for standard.
    Priorities,
    /// A namespace has a minimum, which is ignored.
    Minimums,
    /// A namespace has a cap. The forecast keeps to that, but divides the rest of the room more simply than the cache does.
    Caps,
    /// `retain` has run, and was not shown the entries that only a larger cache would have had.
    Retain,
    /// Calls came faster than the forecast could follow, and over 1% of the sample was lost.
    LostEvents,
}

impl Caveat {
    /// Indexed by discriminant.
    const ALL: [Self; 5] =
        [Self::Priorities, Self::Minimums, Self::Caps, Self::Retain, Self::LostEvents];
}

/// Running totals. A curve is for the difference between two of them.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub(super) reads: u64,
    pub(super) misses: u64,
    /// Each sampled miss counts for the keys that it stands for.
    pub(super) modelled_misses: [f64; SCALES.len()],
    pub(super) events: u64,
    /// How often each has been seen.
    pub(super) caveats: [u64; Caveat::ALL.len()],
}

impl Counts {
    pub(super) fn later(self, other: Counts) -> Counts {
        if (self.reads, self.events) >= (other.reads, other.events) { self } else { other }
    }

    pub(super) fn curve_since(&self, start: &Counts, is_warm: [bool; SCALES.len()]) -> Curve {
        let (reads, actual) = (self.reads - start.reads, (self.misses - start.misses) as f64);
        let modelled = |index: usize| self.modelled_misses[index] - start.modelled_misses[index];
        // The miniatures share much of their error, so only how they differ from the real cache's is used.
        let point = |index: usize| {
            let misses = if index <= REAL || modelled(REAL) <= 0.0 {
                actual + (modelled(index) - modelled(REAL))
            } else {
                actual * modelled(index) / modelled(REAL)
            };
            let hit_rate = (1.0 - misses / reads as f64).clamp(0.0, 1.0);
            CurvePoint { scale: SCALES[index], hit_rate, is_warm: is_warm[index] }
        };
        let applies = |&caveat: &Caveat| {
            let harmless =
                if caveat == Caveat::LostEvents { (self.events - start.events) / 100 } else { 0 };
            self.caveats[caveat as usize] - start.caveats[caveat as usize] > harmless
        };
        let caveats = Caveat::ALL.into_iter().filter(applies).collect();
        Curve { points: (0..SCALES.len()).map(point).collect(), reads, caveats }
    }
}

impl fmt::Display for Curve {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const WIDTH: usize = 50;
        write!(f, "Hit rate by multiple of the limits, over {} reads", self.reads)?;
        for &CurvePoint { scale, hit_rate, is_warm } in &self.points {
            let bar = "#".repeat(((hit_rate * WIDTH as f64).round() as usize).min(WIDTH));
            let note = match (scale == 1.0, is_warm) {
                (true, true) => " <- now",
                (true, false) => " <- now, still filling",
                (false, true) => "",
                (false, false) => " still filling",
            };
            write!(f, "\n{scale:>5}x |{bar:<WIDTH$}| {:6.2}%{note}", 100.0 * hit_rate)?;
        }
        self.caveats.iter().try_for_each(|caveat| write!(f, "\n{caveat}"))
    }
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Priorities => "Priorities are in use, and the forecast ignores them.",
            Self::Minimums => "A namespace has a minimum, and the forecast ignores it.",
            Self::Caps => "A namespace has a cap, which the forecast models only roughly.",
            Self::Retain => "`retain` has run, and might have removed more from a larger cache.",
            Self::LostEvents => "Calls came too fast, and over 1% of the sample was lost.",
        })
    }
}
