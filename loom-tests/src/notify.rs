//! The order of reports, and who makes them.

use std::sync::Arc;

use chickadee::RemovalCause;
use chickadee::internals::{
    Access, Attributes, Haste, KindHandle, KindSettings, Listener, NewEntry, Notifier, Outbox,
    Removed, Reporter, Scope,
};
use loom::cell::UnsafeCell;

use crate::map::{Map, hash};
use crate::{model, race};

/// The keys that the listener has been told of. Loom reports two calls that are not in order.
#[derive(Default)]
struct Log(UnsafeCell<Vec<u32>>);

// SAFETY: loom checks every access.
unsafe impl Sync for Log {}

impl Log {
    fn with<R>(&self, access: impl FnOnce(&mut Vec<u32>) -> R) -> R {
        // SAFETY: as above.
        self.0.with_mut(|keys| access(unsafe { &mut *keys }))
    }
}

struct Office {
    notifier: Notifier,
    map: Arc<Map>,
    log: Arc<Log>,
}

/// An entry that has been removed, and is large enough to fill a parcel. It keeps the policy's hold, and its value is
/// plain. So its report frees nothing, and is followed by no fence.
fn removal(access: Access<'_>, kind: &KindHandle<u32, u32>, key: u32) -> Removed {
    let (mut locked, attributes) = (access.lock(hash(key).position), Attributes::plain(1 << 20));
    _ = locked.link(NewEntry::new(
        access.local(),
        kind,
        hash(key),
        key,
        Arc::new(key),
        &attributes,
    ));
    let sealed = locked.seal(locked.find(kind, hash(key), &key).entry.unwrap()).unwrap();
    locked.unlink(sealed, RemovalCause::Removed)
}

impl Office {
    /// With it come the removals of keys 0 and 1.
    fn new(is_ordered: bool) -> (Arc<Self>, [Removed; 2]) {
        let (log, map) = (Arc::new(Log::default()), Map::with(&[]));
        let theirs = Arc::clone(&log);
        let listener: Listener<u32, u32> =
            Box::new(move |key, _, _| theirs.with(|keys| keys.push(*key)));
        let removals = map.enter(|access| {
            let (table, settings) = (access.table().id(), KindSettings::default());
            let kind = KindHandle::new(&map.domain, table, settings, Some(listener), Arc::new(()));
            [0, 1].map(|key| removal(access, &kind, key))
        });
        (Arc::new(Self { notifier: Notifier::new(is_ordered), map, log }), removals)
    }

    fn send(&self, removed: Removed, reporter: Reporter) {
        self.send_all([removed], reporter);
    }

    /// Reports removals, or queues them under one ticket.
    fn send_all<const N: usize>(&self, removals: [Removed; N], reporter: Reporter) {
        self.map.enter(|access| {
            let mut outbox = Outbox::new(&self.notifier, access.local(), Haste::Later);
            outbox.expect(reporter);
            removals.into_iter().for_each(|removed| outbox.add(removed));
            outbox.empty(&Scope::enter(self.map.domain.id()).unwrap());
        });
    }

    /// Delivers one parcel, if it can.
    fn deliver(&self) -> bool {
        self.map.enter(|access| self.notifier.deliver_queued(access.local(), |_| true)).is_some()
    }

    fn reports_in_the_end(&self) -> Vec<u32> {
        while self.deliver() {}
        assert!(!self.notifier.has_queued());
        self.log.with(|keys| keys.clone())
    }
}

#[test]
fn a_writer_never_overtakes_an_ordered_queue() {
    model(3, || {
        let (office, [first, second]) = Office::new(true);
        office.send(first, Reporter::Worker);
        race(&office, |office| office.send(second, Reporter::Remover), Office::deliver);
        assert_eq!(office.reports_in_the_end(), [0, 1]);
    });
}

#[test]
fn an_ordered_queue_never_overlaps_a_writer_that_reports_for_itself() {
    model(3, || {
        let (office, [first, second]) = Office::new(true);
        let expire = |office: &Office| (office.send(second, Reporter::Worker), office.deliver());
        race(&office, expire, |office| office.send(first, Reporter::Remover));
        assert!(matches!(office.reports_in_the_end()[..], [0, 1] | [1, 0]));
    });
}

#[test]
fn two_threads_deliver_an_ordered_queue_in_turn() {
    model(3, || {
        let (office, removals) = Office::new(true);
        office.send_all(removals, Reporter::Worker);
        race(&office, Office::deliver, Office::deliver);
        assert_eq!(office.reports_in_the_end(), [0, 1]);
    });
}

#[test]
fn two_tickets_are_both_delivered_whichever_is_posted_first() {
    model(2, || {
        let (office, [first, second]) = Office::new(true);
        let expire =
            |office: &Office, removed| (office.send(removed, Reporter::Worker), office.deliver());
        race(&office, move |office| expire(office, first), |office| expire(office, second));
        assert!(matches!(office.reports_in_the_end()[..], [0, 1] | [1, 0]));
    });
}

#[test]
fn one_of_two_threads_delivers_a_parcel_that_is_in_no_order() {
    model(3, || {
        let (office, [first, _]) = Office::new(false);
        office.send(first, Reporter::Anyone);
        let delivered = race(&office, Office::deliver, Office::deliver);
        assert_ne!(delivered.0, delivered.1);
        assert_eq!(office.reports_in_the_end(), [0]);
    });
}

#[test]
fn whoever_sees_a_ticket_delivered_sees_what_its_listener_did() {
    model(3, || {
        let (office, [first, _]) = Office::new(true);
        office.send(first, Reporter::Worker);
        let look = |office: &Office| {
            (office.notifier.delivered() == 1).then(|| office.log.with(|keys| keys.len()))
        };
        assert!(matches!(race(&office, look, Office::deliver).0, None | Some(1)));
    });
}
