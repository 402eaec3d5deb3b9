//! The rings, the inbox and the sparse vector.

use std::num::NonZeroU64;
use std::sync::Arc;

use chickadee::internals::{Inbox, Offer, ReadRings, Slots, Wait, WriteRing};
use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::{Drops, Probe, model, race, spawn, whole_model};

/// Returns the events that were accepted.
fn offer(rings: &ReadRings, events: &[u64]) -> Vec<u64> {
    let accepted = |&event: &u64| rings.offer(0, NonZeroU64::new(event).unwrap()) != Offer::Lost;
    events.iter().copied().filter(accepted).collect()
}

fn reads(rings: &ReadRings) -> Vec<u64> {
    let mut delivered = Vec::new();
    rings.drain(0, |event| delivered.push(event.get()));
    delivered
}

fn open_rings() -> Arc<ReadRings> {
    let rings = Arc::new(ReadRings::new(1));
    rings.open();
    rings
}

#[test]
fn the_read_ring_delivers_what_it_accepts_once() {
    whole_model(3, || {
        let rings = open_rings();
        let producers = [&[1, 2][..], &[3]].map(|events| {
            let rings = Arc::clone(&rings);
            spawn(move || offer(&rings, events))
        });
        let mut delivered = reads(&rings);
        let accepted = producers.map(|producer| producer.join().unwrap()).concat();
        delivered.extend(reads(&rings));
        delivered.sort_unstable();
        assert_eq!(delivered, accepted);
        assert_eq!(offer(&rings, &[4, 5, 6]), [4, 5]);
    });
}

#[test]
fn a_read_rings_slot_is_emptied_before_it_is_filled_again() {
    model(3, || {
        let rings = open_rings();
        offer(&rings, &[1, 2]);
        let (accepted, early) = race(&rings, |rings| offer(rings, &[3]), reads);
        assert_eq!([early, reads(&rings)].concat(), [vec![1, 2], accepted].concat());
    });
}

#[test]
fn two_consumers_of_a_read_ring_take_turns() {
    model(3, || {
        let rings = open_rings();
        offer(&rings, &[1]);
        let (first, second) = race(&rings, reads, reads);
        assert_eq!([first, second].concat(), [1]);
        assert_eq!((offer(&rings, &[4, 5, 6]), reads(&rings)), (vec![4, 5], vec![4, 5]));
    });
}

/// The consumers' state is what they have taken.
type Ring = WriteRing<Probe, Vec<u32>>;

/// Returns the events that were accepted. Only one thread of a model calls it at a time.
fn push(ring: &Ring, events: &[u32], capacity: usize) -> Vec<u32> {
    // SAFETY: the caller is the producer.
    let accepted = |&event: &u32| unsafe {
        if ring.capacity() < capacity {
            ring.grow(capacity);
        }
        ring.push(Drops::default().value(event)).is_ok()
    };
    events.iter().copied().filter(accepted).collect()
}

/// Returns all that has ever been taken.
fn drain(ring: &Ring) -> Vec<u32> {
    let mut consumer = ring.lock(Wait::Allowed).unwrap();
    consumer.drain(|taken, event| taken.push(event.get()));
    consumer.clone()
}

#[test]
fn the_write_ring_loses_nothing_when_it_fills_and_wraps() {
    model(3, || {
        let ring = Arc::new(Ring::default());
        assert_eq!(push(&ring, &[1], 2), [1]);
        let (accepted, _) =
            race(&ring, |ring| push(ring, &[2, 3, 4], 2), |ring| (drain(ring), drain(ring)));
        assert_eq!(accepted[0], 2);
        assert_eq!(drain(&ring), [vec![1], accepted].concat());
    });
}

#[test]
fn the_write_ring_loses_nothing_when_it_grows() {
    model(3, || {
        let ring = Arc::new(Ring::default());
        assert_eq!(push(&ring, &[1, 2], 2), [1, 2]);
        let (accepted, _) = race(&ring, |ring| push(ring, &[3, 4], 4), drain);
        assert_eq!(drain(&ring), [vec![1, 2], accepted].concat());
    });
}

#[test]
fn the_write_ring_shrinks_only_when_it_is_empty() {
    model(3, || {
        let ring = Arc::new(Ring::default());
        assert_eq!(push(&ring, &[1], 2), [1]);
        // SAFETY: the thread that runs it is the producer.
        let (_, taken) = race(&ring, |ring| unsafe { ring.shrink() }, drain);
        assert_eq!(taken, [1]);
    });
}

#[test]
fn whoever_finds_a_write_ring_empty_sees_what_its_consumer_did() {
    model(3, || {
        let shared = Arc::new((Ring::default(), AtomicBool::new(false)));
        push(&shared.0, &[1], 2);
        race(
            &shared,
            |(ring, is_taken)| {
                ring.lock(Wait::Allowed).unwrap().drain(|_, _| is_taken.store(true, Relaxed));
            },
            |(ring, is_taken)| assert!(!ring.is_empty() || is_taken.load(Relaxed)),
        );
    });
}

#[test]
fn the_inbox_delivers_each_threads_items_once_and_in_order() {
    model(3, || {
        let take = |inbox: &Inbox<Probe>| Vec::from_iter(inbox.take_all().iter().map(Probe::get));
        let push = |inbox: &Inbox<Probe>| {
            (1..3).for_each(|number| inbox.push(Drops::default().value(number)))
        };
        let inbox = Arc::new(Inbox::default());
        let (early, ()) = race(&inbox, take, push);
        assert_eq!([early, take(&inbox)].concat(), [1, 2]);
    });
}

#[test]
fn two_threads_that_make_one_element_get_the_same() {
    fn make(slots: &Slots<Probe>, number: u32) -> u32 {
        // It is beyond the first chunk.
        slots.get_or_init(2, || Drops::default().value(number)).get()
    }
    model(3, || {
        let slots = Arc::new(Slots::default());
        let (first, second) = race(&slots, |slots| make(slots, 1), |slots| make(slots, 2));
        let mut all = Vec::new();
        slots.for_each(|element| all.push(element.get()));
        assert_eq!((first, all), (second, vec![second]));
    });
}
