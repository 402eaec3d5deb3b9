//! What the maintenance lock guards.

use super::events::WriteEvent;
use super::resident::{ReadEvent, Resident};
use super::residents::Residents;
use super::timers::Timers;
use super::totals::Common;
use crate::entry::{EntryHandle, Removed};
use crate::reclaim::Retired;
use crate::ring::WriteConsumer;
use crate::table::Resizer;

pub struct State {
    pub events: WriteConsumer<WriteEvent, Common>,
    pub residents: Residents,
    pub timers: Timers,
    pub resizer: Resizer,
    /// Entries that have been killed, and that are still linked because their chains were locked.
    pub dead: Vec<EntryHandle>,
    pub buffers: Buffers,
}

/// These are empty between rounds, and are kept to save allocating them.
#[derive(Default)]
pub struct Buffers {
    /// So that a batch's memory can be prefetched before it is needed.
    pub reads: Vec<ReadEvent>,
    pub writes: Vec<WriteEvent>,
    pub victims: Vec<Resident>,
    /// What the round has retired, and what it has removed for listeners.
    pub garbage: Vec<Retired>,
    pub notifications: Vec<Removed>,
}

impl State {
    /// Frees memory that is kept only to save allocating it again.
    pub fn shrink(&mut self) {
        self.buffers = Buffers::default();
        self.dead.shrink_to_fit();
        self.residents.shrink();
        self.timers.shrink();
    }
}
