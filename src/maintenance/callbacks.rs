//! Running listeners and destructors, outside every lock and without recursion.
//!
//! Either may call the cache. Such a call does its own work, but leaves its callbacks to the loop that
//! is already running further up the stack.

use std::cell::Cell;
use std::sync::Arc;

use crate::sync::{Ordering::Relaxed, hint::AtomicU64, per_thread};
use crate::table::Batch;

/// How many different caches' callbacks may be nested on one thread. Deeper ones wait for a later call.
const MAX_DEPTH: usize = 16;

struct Stack {
    tables: [Cell<u64>; MAX_DEPTH],
    depth: Cell<usize>,
    calls: Cell<u32>,
}

per_thread! {
    /// It has no destructor, so it is there for other thread-locals' destructors.
    static STACK: Stack = Stack {
        tables: [const { Cell::new(0) }; MAX_DEPTH],
        depth: Cell::new(0),
        calls: Cell::new(0),
    };
}

/// Notes that this thread has done something that may leave callbacks.
#[inline]
pub fn note_call() {
    let _ = STACK.try_with(|stack| stack.calls.set(stack.calls.get().wrapping_add(1)));
}

/// A number that [`note_call`] changes.
pub fn calls() -> u32 {
    STACK.try_with(|stack| stack.calls.get()).unwrap_or(0)
}

/// Marks this thread as doing the callbacks of one table.
pub struct Scope(());

impl Scope {
    pub fn is_inside(table: u64) -> bool {
        let inside = |stack: &Stack| {
            let tables = &stack.tables[..stack.depth.get()];
            tables.len() == MAX_DEPTH || tables.iter().any(|entered| entered.get() == table)
        };
        STACK.try_with(inside).unwrap_or(true)
    }

    /// `None` if the callbacks are for a caller further up the stack, who is told of them.
    pub fn enter(table: u64) -> Option<Scope> {
        if Self::is_inside(table) {
            note_call();
            return None;
        }
        STACK.with(|stack| stack.tables[stack.depth.replace(stack.depth.get() + 1)].set(table));
        Some(Scope(()))
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        STACK.with(|stack| stack.depth.set(stack.depth.get() - 1));
    }
}

/// About how many bytes threads have taken from the collector and not yet freed.
#[derive(Default)]
pub struct InHand(AtomicU64);

impl InHand {
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn add(&self, bytes: u64) {
        if bytes > 0 {
            self.0.fetch_add(bytes, Relaxed);
        }
    }

    pub fn subtract(&self, bytes: u64) {
        if bytes > 0 {
            self.0.update(Relaxed, Relaxed, |total| total.saturating_sub(bytes));
        }
    }

    /// Stops counting threads that may never finish.
    pub fn write_off(&self) {
        self.0.store(0, Relaxed);
    }
}

/// Tells listeners about `reports`, and then frees `reclaimable`.
pub fn run(reports: Vec<Arc<Batch>>, reclaimable: Vec<Arc<Batch>>) {
    reports.into_iter().for_each(|batch| batch.report());
    drop(reclaimable);
}
