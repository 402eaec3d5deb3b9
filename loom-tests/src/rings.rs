//! The rings, the inbox and the box slot.

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::sync::Arc;

use chickadee::internals::{BoxSlot, Inbox, Offer, ReadRings, WriteProducer, write_ring};
use loom::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Drops, Probe, model, race, spawn, whole_model};

#[test]
fn the_read_ring_delivers_what_it_accepts_once() {
    whole_model(3, || {
        let offer = |rings: &ReadRings, events: &[u64]| -> Vec<u64> {
            let accepted =
                |&event: &u64| rings.offer(0, NonZeroU64::new(event).unwrap()) != Offer::Lost;
            events.iter().copied().filter(accepted).collect()
        };
        let rings = Arc::new(ReadRings::new(1));
        rings.open();
        let producers = [&[1, 2][..], &[3]].map(|events| {
            let rings = Arc::clone(&rings);
            spawn(move || offer(&rings, events))
        });
        let mut delivered = Vec::new();
        rings.drain(|event| delivered.push(event.get()));
        let accepted = producers.map(|producer| producer.join().unwrap()).concat();
        rings.drain(|event| delivered.push(event.get()));
        delivered.sort_unstable();
        assert_eq!(delivered, accepted);
        assert_eq!(offer(&rings, &[4, 5, 6]), [4, 5]);
    });
}

#[test]
fn the_write_ring_loses_nothing_when_it_fills_and_wraps() {
    whole_model(2, || {
        let (producer, mut consumer) = write_ring::<Probe, ()>(2, ());
        let producer = Arc::new(producer);
        let producers = [&[1, 2][..], &[3]].map(|events| {
            let producer = Arc::clone(&producer);
            let accepted = move |&event: &u32| {
                producer
                    .reserve()
                    .map(|ticket| ticket.fill(Drops::default().value(event)))
                    .is_some()
            };
            spawn(move || events.iter().copied().filter(accepted).collect::<Vec<_>>())
        });
        let mut delivered = Vec::new();
        consumer.drain(2, |event| delivered.push(event.get()));
        let accepted = producers.map(|producer| producer.join().unwrap()).concat();
        consumer.drain(2, |event| delivered.push(event.get()));
        delivered.sort_unstable();
        assert!(accepted.len() >= 2);
        assert_eq!(delivered, accepted);
    });
}

#[test]
fn the_write_ring_loses_nothing_when_it_grows() {
    model(3, || {
        let (producer, mut consumer) = write_ring::<Probe, ()>(2, ());
        let push = |producer: &WriteProducer<Probe, ()>, event| {
            producer.reserve().map(|ticket| ticket.fill(Drops::default().value(event))).is_some()
        };
        assert!(push(&producer, 1));
        let (producer, mut delivered) = (Arc::new(producer), Vec::new());
        let mut drain = || consumer.drain(4, |event| delivered.push(event.get()));
        let theirs = Arc::clone(&producer);
        let mut accepted = crate::explored(|| {
            let other = spawn(move || Vec::from_iter((2..5).filter(|&event| push(&theirs, event))));
            drain();
            other.join().unwrap()
        });
        drain();
        accepted.insert(0, 1);
        assert_eq!(delivered, accepted);
    });
}

type Producer = WriteProducer<(), AtomicUsize>;

/// Pushes an event, and then reads what is beside the ring.
fn push(producer: &Producer) -> usize {
    producer.reserve().unwrap().fill(());
    producer.beside().load(Relaxed)
}

#[test]
fn the_last_writer_to_push_sees_every_addition() {
    model(3, || {
        let write =
            |producer: &Producer| (producer.beside().fetch_add(1, Relaxed), push(producer)).1;
        let (first, second) = race(&Arc::new(write_ring(2, AtomicUsize::new(0)).0), write, write);
        assert_eq!(first.max(second), 2);
    });
}

#[test]
fn either_a_drain_takes_an_event_or_its_writer_sees_the_flag() {
    model(3, || {
        let ((producer, mut consumer), mut taken) = (write_ring(2, AtomicUsize::new(0)), false);
        let (flag, ()) = race(&Arc::new(producer), push, |producer| {
            producer.beside().store(1, Relaxed);
            consumer.drain(2, |()| taken = true);
        });
        assert!(flag == 1 || taken);
    });
}

#[test]
fn the_inbox_delivers_each_threads_items_once_and_in_order() {
    model(3, || {
        let take = |inbox: &Inbox<Probe>| {
            let mut queue = VecDeque::new();
            inbox.move_to(&mut queue);
            Vec::from_iter(queue.iter().map(Probe::get))
        };
        let push = |inbox: &Inbox<Probe>| {
            (1..3).for_each(|number| inbox.push(Drops::default().value(number)))
        };
        let inbox = Arc::new(Inbox::default());
        let (early, ()) = race(&inbox, take, push);
        assert_eq!([early, take(&inbox)].concat(), [1, 2]);
    });
}

#[test]
fn a_box_is_taken_by_its_owner_or_by_another_thread() {
    model(3, || {
        let take = |slot: &BoxSlot<Probe>| slot.take().map(|probe| probe.get());
        let owner =
            |slot: &BoxSlot<Probe>| (slot.put(Box::new(Drops::default().value(1))), take(slot)).1;
        let taken = race(&Arc::new(BoxSlot::default()), take, owner);
        assert!(matches!(taken, (Some(1), None) | (None, Some(1))));
    });
}
