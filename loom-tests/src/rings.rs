//! The rings, the latch, and the hand-off of the maintenance lock.

use std::num::NonZeroU64;
use std::sync::Arc;

use chickadee::internals::{MaintenanceLock, Offer, ReadRings, SpinLock, write_ring};
use loom::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use loom::thread::yield_now;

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
    whole_model(3, || {
        let (producer, mut consumer) = write_ring::<Probe, ()>(2, ());
        let producer = Arc::new(producer);
        let producers = [&[1, 2][..], &[3]].map(|events| {
            let producer = Arc::clone(&producer);
            let accepted = move |&event: &u32| producer.push(Drops::default().value(event)).is_ok();
            spawn(move || events.iter().copied().filter(accepted).collect::<Vec<_>>())
        });
        let mut delivered = Vec::from_iter(consumer.pop().map(|event| event.get()));
        consumer.release();
        let accepted = producers.map(|producer| producer.join().unwrap()).concat();
        delivered.extend((0..consumer.horizon()).map(|_| consumer.pop().unwrap().get()));
        assert!(
            accepted.len() >= 2
                && delivered.iter().rfind(|&&event| event < 3)
                    == accepted.iter().rfind(|&&event| event < 3)
        );
        delivered.sort_unstable();
        assert_eq!(delivered, accepted);
    });
}

#[test]
fn the_last_writer_to_push_sees_every_addition() {
    model(3, || {
        let write = |producer: &chickadee::internals::WriteProducer<(), AtomicUsize>| {
            producer.beside().fetch_add(1, Relaxed);
            (producer.push(()).unwrap(), producer.beside().load(Relaxed))
        };
        let (first, second) = race(&Arc::new(write_ring(2, AtomicUsize::new(0)).0), write, write);
        assert_eq!(first.max(second), (2, 2));
    });
}

#[test]
fn the_hand_off_strands_no_event() {
    whole_model(4, || {
        let (producer, consumer) = write_ring::<(), ()>(4, ());
        let shared = Arc::new((producer, MaintenanceLock::new((consumer, 0))));
        let writers = [(); 2].map(|()| {
            let shared = Arc::clone(&shared);
            spawn(move || {
                let (producer, lock) = &*shared;
                producer.push(()).unwrap();
                let Some(mut state) = lock.lock_or_ask() else { return };
                lock.serve(&mut state, |(consumer, applied)| {
                    for _ in 0..consumer.horizon() {
                        while consumer.pop().is_none() {
                            yield_now();
                        }
                        *applied += 1;
                    }
                });
            })
        });
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        assert_eq!(shared.1.lock().1, 2);
    });
}

#[test]
fn either_a_horizon_counts_an_event_or_its_writer_sees_the_flag() {
    model(3, || {
        let (producer, mut consumer) = write_ring(2, AtomicUsize::new(0));
        let (flag, horizon) = race(
            &Arc::new(producer),
            |producer| producer.push(()).map(|_| producer.beside().load(Relaxed)).unwrap(),
            |producer| {
                producer.beside().store(1, Relaxed);
                consumer.horizon()
            },
        );
        assert!(flag == 1 || horizon == 1);
    });
}

#[test]
fn the_latch_hands_its_data_from_thread_to_thread() {
    model(3, || {
        let latch = Arc::new(SpinLock::new(0));
        let ((), tried) = race(
            &latch,
            |latch| latch.with(|sum| *sum += 1),
            |latch| (latch.with(|sum| *sum += 2), latch.try_with(|sum| *sum += 4)).1,
        );
        assert_eq!(latch.with(|sum| *sum), if tried.is_some() { 7 } else { 3 });
    });
}
