//! The table and its collector, driven directly, so that each model holds one protocol.

use std::sync::Arc;

use chickadee::internals::{
    Access, Attributes, Domain, EntryRef, ErasedEntry, Eviction, Found, Garbage, Haste, KeyHash,
    KindHandle, KindSettings, Lifespan, Listener, Locked, NewEntry, Pinned, Probe as Probed,
    Protected, Removed, Resident, ScanPosition, Selector, Table, Victim, Wait, evict_all,
};
use chickadee::{Equivalent, RemovalCause};

use crate::{Drops, Probe};

/// A number, and a probe that shows when its entry is freed.
pub struct Key(pub u32, pub Probe);

/// Compares with a [`Key`], and checks that it is alive.
pub struct Query<'m>(u32, &'m Drops);

impl Equivalent<Key> for Query<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.1.read(&key.1);
        self.0 == key.0
    }
}

/// Odd keys go to the upper half of the buckets. Keys that are 7 apart have the same tag, and 14 apart the same hash.
pub fn hash(key: u32) -> KeyHash {
    KeyHash::new(u64::from(key % 2) << 63 | u64::from(key % 7 + 1))
}

/// Loom cannot see the reads of an entry's header. So this reads the key's probe wherever a look-up for the key
/// with this number comes to an entry.
#[derive(Clone, Copy)]
pub struct Watching<'m>(&'m Map, Option<u32>);

impl Selector<Key, Probe> for Watching<'_> {
    fn select(self, entry: ErasedEntry<'_>) -> Option<EntryRef<'_, Key, Probe>> {
        let entry = self.0.kind.select(entry).expect("an entry was read after its free");
        self.0.keys.read(&entry.key().1);
        let has_tag = self.1.is_none_or(|key| entry.hash().tag() == hash(key).tag());
        assert!(has_tag, "a pin does not hold an entry with another tag");
        Some(entry)
    }
}

/// The context of the map's kind.
pub struct Home(Table);

impl AsRef<Table> for Home {
    fn as_ref(&self) -> &Table {
        &self.0
    }
}

/// Every value that is put in it needs a number of its own.
pub struct Map {
    pub kind: KindHandle<Key, Probe>,
    home: Arc<Home>,
    pub domain: Domain,
    pub keys: Drops,
    pub values: Drops,
}

impl Map {
    /// Each key has itself for its value.
    pub fn with(keys: &[u32]) -> Arc<Map> {
        Self::new(keys, KindSettings::default(), None)
    }

    pub fn listening(keys: &[u32], listener: Listener<Key, Probe>) -> Arc<Map> {
        Self::new(keys, KindSettings::default(), Some(listener))
    }

    pub fn new(
        keys: &[u32],
        settings: KindSettings,
        listener: Option<Listener<Key, Probe>>,
    ) -> Arc<Map> {
        let domain = Domain::new();
        let home = Arc::new(Home(Table::new(&domain)));
        let kind = KindHandle::new(&domain, home.0.id(), settings, listener, Arc::clone(&home));
        let map = Map { kind, home, domain, keys: Drops::default(), values: Drops::default() };
        keys.iter().for_each(|&key| map.insert(key, key));
        Arc::new(map)
    }

    pub fn buckets(&self) -> usize {
        self.home.0.buckets()
    }

    pub fn enter<R>(&self, call: impl FnOnce(Access<'_>) -> R) -> R {
        call(Access::new(&self.home.0, self.domain.enter().local()))
    }

    /// Takes the second permanent record, so that the next thread's record goes on the list.
    pub fn crowd(&self) {
        self.enter(|access| drop([(); 4].map(|()| access.pin(hash(0)))));
    }

    pub fn query(&self, key: u32) -> Query<'_> {
        Query(key, &self.keys)
    }

    /// As the engine reads: a probe, and then a search if need be.
    pub fn find_under<'a>(
        &self,
        access: Access<'a>,
        pin: Pinned<'a>,
        key: u32,
    ) -> Option<Found<'a, Key, Probe>> {
        match pin.probe(Watching(self, Some(key))) {
            Probed::Candidate(found) if self.query(key).equivalent(found.entry().key()) => {
                return Some(found);
            }
            Probed::Absent => return None,
            _ => {}
        }
        self.search(access, key)
    }

    pub fn search<'a>(&self, access: Access<'a>, key: u32) -> Option<Found<'a, Key, Probe>> {
        access.find(Watching(self, Some(key)), hash(key), &self.query(key))
    }

    pub fn find<'a>(&self, access: Access<'a>, key: u32) -> Option<Found<'a, Key, Probe>> {
        self.find_under(access, access.pin(hash(key)), key)
    }

    pub fn read(&self, found: Option<Found<'_, Key, Probe>>) -> Option<u32> {
        found.map(|found| self.values.read(found.value().get()))
    }

    pub fn get(&self, key: u32) -> Option<u32> {
        self.enter(|access| self.read(self.find(access, key)))
    }

    pub fn guard(&self, key: u32) -> Option<Protected<'_, Probe>> {
        self.enter(|access| self.find(access, key).map(|found| found.into_protected(&self.domain)))
    }

    /// Returns the policy's hold on the new entry, and the old entry.
    pub fn link(
        &self,
        access: Access<'_>,
        locked: &mut Locked<'_>,
        (key, number): (u32, u32),
        lifespan: Option<Lifespan>,
    ) -> (Resident, Option<Removed>) {
        let (owned, value) =
            (Key(key, self.keys.value(number)), Arc::new(self.values.value(number)));
        let attributes = Attributes { lifespan, ..Attributes::plain(1) };
        let new = NewEntry::new(access.local(), &self.kind, hash(key), owned, value, &attributes);
        let old = locked.find(&self.kind, hash(key), &self.query(key)).entry;
        match old.and_then(|index| locked.seal(index)) {
            Some(old) => {
                let (resident, old) = locked.replace(old, new, RemovalCause::Replaced);
                (resident, Some(old))
            }
            None => (locked.link(new).0, None),
        }
    }

    /// Stores a new key, and returns the policy's hold on its entry.
    pub fn admit(&self, key: u32, lifespan: Option<Lifespan>) -> Resident {
        self.enter(|access| {
            self.link(access, &mut access.lock(hash(key).position), (key, key), lifespan).0
        })
    }

    pub fn unlink(&self, locked: &mut Locked<'_>, key: u32) -> Option<Removed> {
        let index = locked.find(&self.kind, hash(key), &self.query(key)).entry?;
        let sealed = locked.seal(index)?;
        Some(locked.unlink(sealed, RemovalCause::Removed))
    }

    /// Unlinks an entry, and does not retire it.
    pub fn take(&self, key: u32) -> Option<Removed> {
        self.enter(|access| self.unlink(&mut access.lock(hash(key).position), key))
    }

    /// Gives `retire` somewhere to put its garbage, and frees what cannot wait.
    pub fn dispose<R>(&self, haste: Haste, retire: impl FnOnce(&mut Garbage<'_>) -> R) -> R {
        self.enter(|access| {
            let mut garbage = Garbage::new(access.local(), haste);
            let result = retire(&mut garbage);
            if garbage.is_urgent() {
                garbage.free();
            }
            result
        })
    }

    /// Returns its number.
    pub fn retire(&self, removed: Removed, haste: Haste) -> u32 {
        let number = self.values.read(&removed.to_arc(&self.kind).unwrap());
        self.dispose(haste, |garbage| removed.release(garbage));
        number
    }

    pub fn put(&self, key: u32, number: u32) -> Option<u32> {
        let (resident, old) = self.enter(|access| {
            self.link(access, &mut access.lock(hash(key).position), (key, number), None)
        });
        self.dispose(Haste::Later, |garbage| resident.into_handle().release(garbage));
        old.map(|old| self.retire(old, Haste::Later))
    }

    pub fn insert(&self, key: u32, number: u32) {
        self.put(key, number);
    }

    /// Returns the old number, if it could overwrite that in place.
    pub fn displace(&self, key: u32, number: u32) -> Option<u32> {
        self.overwrite(key, || Arc::new(self.values.value(number)), None)
    }

    /// The value is made under the lock, so that no fence publishes it.
    pub fn overwrite(
        &self,
        key: u32,
        value: impl FnOnce() -> Arc<Probe>,
        life: Option<Lifespan>,
    ) -> Option<u32> {
        let old = self.enter(|access| {
            let (mut locked, value) = (access.lock(hash(key).position), value());
            let index = locked.find(&self.kind, hash(key), &self.query(key)).entry?;
            locked.overwrite(index, &self.kind, value, life).ok()
        })?;
        let number = self.values.read(old.value().get());
        self.dispose(Haste::Later, |garbage| old.retire(garbage));
        Some(number)
    }

    pub fn remove(&self, key: u32) -> Option<u32> {
        self.take(key).map(|old| self.retire(old, Haste::Later))
    }

    /// Evicts an entry, or with a time, does so only if it has expired by then. Returns its number.
    pub fn evict(&self, resident: Resident, now: Option<u64>) -> Option<u32> {
        let mut victims = vec![Victim { resident, timer: None }];
        let cause = |entry: ErasedEntry<'_>| {
            (now.is_none() || entry.has_expired(now)).then_some(RemovalCause::Evicted)
        };
        let mut outcome = None;
        self.enter(|access| {
            evict_all::<Home>(access.local(), &mut victims, cause, |done| outcome = Some(done));
        });
        match outcome.unwrap() {
            Eviction::Unlinked(removed) => Some(self.retire(removed, Haste::Values)),
            Eviction::StillLinked(removed) => {
                let handle = removed.share();
                let number = self.retire(removed, Haste::Values);
                let position = handle.entry().hash().position;
                let tables = self.enter(|access| access.lock(position).unlink_dead(handle.entry()));
                assert!(tables.is_some());
                self.dispose(Haste::Later, |garbage| handle.release_with([tables], garbage));
                Some(number)
            }
            Eviction::Failed(resident, _) => {
                self.dispose(Haste::Later, |garbage| resident.into_handle().release(garbage));
                None
            }
        }
    }

    /// Takes steps towards the size for this many entries, unless a bucket is locked.
    pub fn resize(&self, entries: isize, steps: usize) {
        self.enter(|access| {
            access.count(entries);
            access.resize(steps, Wait::Never);
            access.count(-entries);
        });
    }

    /// Frees what this thread has retired, but for anything that is held.
    pub fn free(&self) {
        self.enter(|access| access.local().free_gathered());
    }

    /// Frees all that it can, by way of the collector.
    pub fn collect(&self) {
        let collector = self.domain.collector();
        collector.gather();
        collector.sort(Wait::Allowed);
        self.enter(
            |access| {
                while collector.free_bag(access.local(), Wait::Allowed, |_| true).is_some() {}
            },
        );
    }

    /// Makes every pin stale, and tells writers so.
    pub fn outdate_pins(&self) {
        self.domain.collector().advance();
        self.domain.collector().look_for_stale_pins();
    }

    /// Checks that this many values have been freed, once all that can be are.
    #[track_caller]
    pub fn assert_freed(&self, values: usize) {
        self.collect();
        assert_eq!(self.values.count(), values);
    }

    /// Appends the keys in the scan's next bucket, which have to be below 14.
    pub fn scan_bucket(&self, scan: &mut ScanPosition, keys: &mut Vec<u32>) -> bool {
        let key = |entry: ErasedEntry<'_>| (0..14).find(|&key| hash(key) == entry.hash()).unwrap();
        let mut found = Vec::new();
        let goes_on =
            self.enter(|access| access.scan_bucket(Watching(self, None), scan, &mut found, key));
        // An entry that moves to an overflow bucket can be noted twice in one call.
        found.sort_unstable();
        found.dedup();
        keys.extend(found);
        goes_on
    }

    /// The keys that a whole scan finds, in order.
    pub fn scan(&self) -> Vec<u32> {
        let (mut scan, mut keys) = (ScanPosition::default(), Vec::new());
        while self.scan_bucket(&mut scan, &mut keys) {}
        keys.sort_unstable();
        keys
    }
}
