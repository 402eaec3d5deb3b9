//! The hand-off of the maintenance lock, the flag for leftovers, and the order of listeners.

use std::sync::Arc;

use chickadee::internals::{Leftovers, Locking, MaintenanceLock, Notifier, Wait, write_ring};
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::map::Map;
use crate::{model, race};

#[test]
fn the_hand_off_strands_no_event() {
    use Locking::{AskOrLeave, AskOrWait, WaitClosed};
    for (first, second) in
        [(AskOrWait, AskOrWait), (AskOrLeave, AskOrLeave), (AskOrLeave, WaitClosed)]
    {
        model(3, move || {
            let (producer, consumer) = write_ring::<(), ()>(4, ());
            let shared = Arc::new((producer, MaintenanceLock::new((consumer, 0))));
            let write = move |locking| {
                shared.0.reserve().unwrap().fill(());
                shared
                    .1
                    .run(locking, |(consumer, applied), _| consumer.drain(2, |()| *applied += 1));
                Arc::clone(&shared)
            };
            let theirs = write.clone();
            let shared = crate::explored(|| {
                let other = crate::spawn(move || theirs(first));
                (write(second), other.join().unwrap()).0
            });
            assert!(shared.1.run(Locking::Try, |(_, applied), _| assert_eq!(*applied, 2)));
        });
    }
}

#[test]
fn either_a_sweep_finds_the_work_or_the_flag_is_set_again() {
    model(3, || {
        let shared = Arc::new((Leftovers::default(), AtomicBool::new(false)));
        shared.0.watch();
        shared.0.note();
        let ((), found) = race(
            &shared,
            |(leftovers, work)| (work.store(true, Relaxed), leftovers.note()).1,
            |(leftovers, work)| (leftovers.clear(), work.load(Relaxed)).1,
        );
        assert!(found || shared.0.are_any());
    });
}

/// What a listener writes. Loom reports two calls that are not in order.
struct Log(UnsafeCell<u32>);

// SAFETY: loom checks every access.
unsafe impl Sync for Log {}

impl Log {
    fn write(&self) {
        // SAFETY: as above.
        self.0.with_mut(|calls| unsafe { *calls += 1 });
    }
}

#[test]
fn a_strict_notifier_never_overlaps_its_queue_and_a_writer() {
    model(2, || {
        let log = Arc::new(Log(UnsafeCell::new(0)));
        let theirs = Arc::clone(&log);
        let map = Map::listening(&[0], Some(Box::new(move |_, _, _| theirs.write())));
        let removed = map.enter(|access| map.unlink(access.lock(0), 0));
        let report = |(notifier, log): &(Notifier, Arc<Log>)| {
            notifier.try_turn().map(|_turn| log.write()).is_some()
        };
        let deliver = |(notifier, _): &(Notifier, Arc<Log>)| {
            map.enter(|access| {
                notifier.expect();
                notifier.send(access, removed.into_iter());
                notifier.deliver_queued(access, Wait::Allowed, |_| true).is_some()
            })
        };
        let (reported, delivered) = race(&Arc::new((Notifier::new(true), log)), report, deliver);
        assert!(reported || delivered);
    });
}
