//! Each thread's totals and credit, driven as a write drives them.

use std::sync::Arc;

use chickadee::Priority;
use chickadee::internals::{Amount, Budget, Charge, Usage};
use loom::sync::Mutex;
use loom::sync::atomic::{Ordering::SeqCst, fence};

use crate::{explored, model, race, spawn};

const ENTRY: Option<Charge> =
    Some(Charge { priority: Priority::Standard, size: 1, is_tenants: false });

struct Ledger {
    budget: Budget,
    /// How many entries have been evicted. It stands for a partition's lock.
    evicted: Mutex<usize>,
    /// How many more each eviction takes.
    headroom: usize,
}

fn room_for(entries: usize) -> Usage {
    Usage { entries, bytes: 1000 }
}

impl Ledger {
    /// Seat 0 has written this many entries, and has any room that is left as credit.
    fn new(limit: usize, entries: usize) -> Arc<Self> {
        Self::with_headroom(limit, entries, 0)
    }

    fn with_headroom(limit: usize, entries: usize, headroom: usize) -> Arc<Self> {
        let ledger = Arc::new(Self { budget: Budget::default(), evicted: Mutex::new(0), headroom });
        ledger.budget.set_limit(room_for(limit));
        (0..entries).for_each(|_| ledger.write(0));
        ledger
    }

    fn write(&self, seat: usize) {
        let account = self.budget.account(seat);
        self.budget.book(account, ENTRY, None);
        fence(SeqCst);
        if !account.is_within_credit() {
            self.settle(seat, Usage::of(1));
        }
    }

    fn settle(&self, seat: usize, mut debt: Usage) {
        let (account, growth) = (self.budget.account(seat), Usage::of(1));
        while let Some(survey) = self.budget.cover(account, debt, growth) {
            self.budget.keep_claim(account, &survey, debt);
            let mut evicted = self.evicted.lock().unwrap();
            if self.budget.survey().excess() != Usage::default() {
                for _ in 0..=self.headroom {
                    self.budget.discharge(account, None, Priority::Standard, Amount::of(1));
                    (*evicted, debt) = (*evicted + 1, debt.minus(growth));
                }
            }
            if debt == Usage::default() && account.is_within_credit() {
                return;
            }
        }
    }

    /// How many entries are there, and how many have been evicted.
    fn counts(&self) -> (usize, usize) {
        (self.budget.len(), *self.evicted.lock().unwrap())
    }
}

#[test]
fn a_writer_that_has_used_up_its_credit_makes_room() {
    model(0, || assert_eq!(Ledger::new(4, 5).counts(), (4, 1)));
}

#[test]
fn the_room_that_a_writer_frees_is_its_credit_or_another_writers_and_not_both() {
    model(2, || {
        let ledger = Ledger::with_headroom(4, 4, 1);
        race(&ledger, |ledger| ledger.write(0), |ledger| ledger.write(1));
        for _ in 0..2 {
            ledger.write(0);
            assert!(ledger.counts().0 <= 4);
        }
    });
}

#[test]
fn a_write_inside_another_does_not_take_that_ones_debt_for_credit() {
    model(0, || {
        let ledger = Ledger::new(4, 4);
        ledger.budget.book(ledger.budget.account(0), ENTRY, None);
        ledger.write(0);
        assert!(!ledger.budget.account(0).is_within_credit());
    });
}

#[test]
fn two_writers_with_no_credit_evict_the_excess_and_no_more() {
    model(3, || {
        let ledger = Ledger::new(1, 0);
        race(&ledger, |ledger| ledger.write(0), |ledger| ledger.write(1));
        assert_eq!(ledger.counts(), (1, 1));
    });
}

#[test]
fn the_last_room_goes_to_its_creditor_or_to_whoever_recalls_it() {
    model(3, || {
        let ledger = Ledger::new(4, 3);
        assert!(ledger.budget.account(0).is_within_credit());
        race(&ledger, |ledger| ledger.write(0), |ledger| ledger.write(1));
        assert_eq!(ledger.counts(), (4, 1));
    });
}

#[test]
fn nothing_is_evicted_while_another_thread_has_credit_left() {
    model(2, || {
        let ledger = Ledger::new(4, 1);
        race(&ledger, |ledger| ledger.write(0), |ledger| (ledger.write(1), ledger.write(1)));
        assert_eq!(ledger.counts(), (4, 0));
    });
}

#[test]
fn credit_is_not_given_for_room_that_another_writer_takes() {
    for seat in [0, 1] {
        model(3, move || {
            let ledger = Ledger::new(4, 0);
            race(&ledger, |ledger| ledger.write(0), |ledger| ledger.write(1));
            (0..3).for_each(|_| ledger.write(seat));
            assert_eq!(ledger.counts(), (4, 1));
        });
    }
}

#[test]
fn whoever_finds_credit_recalled_sees_what_was_booked_on_it() {
    model(2, || {
        let ledger = Ledger::new(4, 3);
        let [creditor, recaller] = [(); 2].map(|()| Arc::clone(&ledger));
        explored(|| {
            let threads =
                [spawn(move || recaller.budget.recall()), spawn(move || creditor.write(0))];
            ledger.write(1);
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        assert_eq!(ledger.counts(), (4, 1));
    });
}

#[test]
fn a_write_against_lowering_the_limit() {
    for entries in [0, 1] {
        model(2, move || {
            let ledger = Ledger::new(4, entries);
            let lower = |ledger: &Ledger| {
                ledger.budget.set_limit(room_for(entries));
                ledger.settle(1, room_for(9));
            };
            race(&ledger, |ledger| ledger.write(0), lower);
            assert_eq!(ledger.counts(), (entries, 1));
        });
    }
}

/// The entries may be counted in on one seat and out on another.
#[test]
fn a_total_is_never_more_than_the_cache_has_held() {
    for remover in [0, 1] {
        model(3, move || {
            let ledger = Ledger::new(4, 1);
            let turn_over = |Ledger { budget, .. }: &Ledger| {
                budget.book(budget.account(remover), None, ENTRY);
                budget.book(budget.account(0), ENTRY, None);
            };
            let (total, ()) = race(&ledger, |ledger| ledger.budget.survey().total, turn_over);
            assert!(!total.exceeds(Usage::of(1)), "{total:?}");
        });
    }
}
