//! A namespace's cap is the same at every scale. So one more policy runs for each, and what it evicts leaves every miniature.

use std::collections::BTreeMap;

use super::sample::Sample;
use crate::policy::{Exit, Roster, Settings, Ticket, Usage};

pub struct CapModel {
    limit: Usage,
    roster: Roster,
    /// The roster has numbers of its own, which are called seats, so that it stays small. This has each seat's key.
    keys: Vec<u32>,
    vacant: Vec<u32>,
}

impl CapModel {
    pub fn set_limit(&mut self, limit: Usage, sample: Sample) {
        self.limit = limit;
        self.roster.set_limit(sample.share_of(limit, 1.0));
    }

    pub fn can_hold(&self, size: usize, ticket: Ticket) -> bool {
        !Usage::of(size).exceeds(self.limit) && self.roster.can_hold(ticket.size)
    }

    pub fn hit(&mut self, seat: u32) {
        self.roster.hit(seat);
    }

    /// Returns the entry's seat. The caller goes on to [evict](Self::evict).
    pub fn store(&mut self, seat: Option<u32>, ticket: Ticket) -> u32 {
        if let Some(seat) = seat {
            self.roster.replace(Ticket { number: seat, ..ticket });
            return seat;
        }
        let seat = self.vacant.pop().unwrap_or_else(|| {
            self.keys.push(0);
            self.keys.len() as u32 - 1
        });
        self.keys[seat as usize] = ticket.number;
        self.roster.insert(Ticket { number: seat, ..ticket });
        seat
    }

    pub fn resize(&mut self, seat: u32, ticket: Ticket) {
        self.roster.resize(Ticket { number: seat, ..ticket });
    }

    /// The number of a key that has lost its seat.
    pub fn evict(&mut self) -> Option<u32> {
        let seat = self.roster.evict()?.number;
        self.vacant.push(seat);
        Some(self.keys[seat as usize])
    }
}

/// By keyspace.
#[derive(Default)]
pub struct Caps(BTreeMap<u64, CapModel>);

impl Caps {
    pub fn get(&mut self, keyspace: u64) -> Option<&mut CapModel> {
        self.0.get_mut(&keyspace)
    }

    /// Takes in the cap that a keyspace has now. Returns whether that has changed.
    pub fn update(
        &mut self,
        keyspace: u64,
        limit: Option<Usage>,
        settings: &Settings,
        sample: Sample,
    ) -> bool {
        match (self.get(keyspace), limit) {
            (Some(cap), limit) => {
                let limit = limit.unwrap_or(Usage { entries: usize::MAX, bytes: u64::MAX.into() });
                if cap.limit != limit {
                    cap.set_limit(limit, sample);
                    return true;
                }
            }
            (None, Some(limit)) => {
                let roster = Roster::new(settings.clone(), sample.share_of(limit, 1.0));
                self.0.insert(
                    keyspace,
                    CapModel { limit, roster, keys: Vec::new(), vacant: Vec::new() },
                );
            }
            (None, None) => {}
        }
        false
    }

    /// Frees a key's seat if it has one, and then the cap if that is empty.
    pub fn release(&mut self, keyspace: u64, seat: Option<u32>, exit: Exit) {
        let Some(cap) = self.get(keyspace) else { return };
        if let Some(seat) = seat {
            cap.roster.remove(seat, exit);
            cap.vacant.push(seat);
        }
        if cap.roster.usage().entries == 0 {
            self.0.remove(&keyspace);
        }
    }

    /// Scales each cap for a new sample, and returns the keyspaces, whose victims the caller takes.
    pub fn resample(&mut self, sample: Sample) -> Vec<u64> {
        self.0.values_mut().for_each(|cap| cap.set_limit(cap.limit, sample));
        self.0.keys().copied().collect()
    }
}
