//! The policy at one multiple of the limits.

use super::sample::Sample;
use crate::policy::{Roster, Settings, Ticket, Usage};

pub struct Miniature {
    pub roster: Roster,
    scale: f64,
    /// The largest entry that a cache at this scale takes.
    max_size: f64,
    pub has_evicted: bool,
    /// How many entries it stood for when it last grew, and how many reads there had been by then.
    peak: f64,
    grew_at: u64,
}

impl Miniature {
    pub fn new(scale: f64, settings: Settings) -> Self {
        let roster = Roster::new(settings, Usage::default());
        Self { roster, scale, max_size: 0.0, has_evicted: false, peak: 0.0, grew_at: 0 }
    }

    pub fn set_limit(&mut self, limit: Usage, sample: Sample) {
        self.max_size = limit.bytes as f64 * self.scale;
        self.roster.set_limit(sample.share_of(limit, self.scale));
    }

    pub fn can_hold(&self, size: usize, ticket: Ticket) -> bool {
        size as f64 <= self.max_size && self.roster.can_hold(ticket.size)
    }

    pub fn len(&self) -> usize {
        self.roster.usage().entries
    }

    pub fn note_growth(&mut self, sample: Sample, reads: u64) {
        let entries = self.len() as f64 / sample.rate;
        if entries > 1.03 * self.peak {
            (self.peak, self.grew_at) = (entries, reads);
        }
    }

    /// Whether it has filled, or has hardly grown during the later half of the reads.
    pub fn is_warm(&self, reads: u64) -> bool {
        self.has_evicted || self.grew_at <= reads / 2
    }
}
