//! The table and its collector, driven directly, so that each model holds one protocol.

use std::sync::Arc;

use chickadee::RemovalCause;
use chickadee::internals::{
    Access, Attributes, Entered, EntryHandle, Found, KeyHash, KindHandle, KindSettings, Listener,
    Locked, NewEntry, Probe as Probed, Protected, Removed, Resizer, ScanPosition, Table, Wait,
};
use loom::sync::Mutex;

use crate::{Drops, Probe};

/// A number, and a probe that shows when its entry is freed.
pub struct Key(pub u32, pub Probe);

/// Compares with a [`Key`], and checks that it is alive.
pub struct Query<'m>(u32, &'m Drops);

impl chickadee::Equivalent<Key> for Query<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.1.read(&key.1);
        self.0 == key.0
    }
}

/// Odd keys go to the upper half of the buckets. Keys that are 7 apart have the same tag.
pub fn hash(key: u32) -> KeyHash {
    KeyHash::new(u64::from(key % 2) << 63 | u64::from(key % 7 + 1) << 24)
}

/// Every value that is put in it needs a number of its own.
pub struct Map {
    pub kind: KindHandle<Key, Probe>,
    pub table: Table,
    resizer: Mutex<Resizer>,
    pub keys: Drops,
    pub values: Drops,
}

impl Map {
    /// Each key has itself for its value.
    pub fn with(keys: &[u32]) -> Arc<Map> {
        Self::listening(keys, None)
    }

    pub fn listening(keys: &[u32], listener: Option<Listener<Key, Probe>>) -> Arc<Map> {
        let (table, resizer) = Resizer::with_table(Default::default());
        let kind = KindHandle::new(table.domain(), KindSettings::default(), listener, None);
        let map = Map {
            kind,
            table,
            resizer: Mutex::new(resizer),
            keys: Drops::default(),
            values: Drops::default(),
        };
        keys.iter().for_each(|&key| map.insert(key, key));
        Arc::new(map)
    }

    pub fn enter<R>(&self, call: impl FnOnce(Access<'_>) -> R) -> R {
        call(Entered::new(&self.table).access())
    }

    /// Takes the second permanent record, so that the next thread's record goes on the list.
    pub fn crowd(&self) {
        self.enter(|access| drop([(); 4].map(|()| access.pin(0))));
    }

    pub fn query(&self, key: u32) -> Query<'_> {
        Query(key, &self.keys)
    }

    /// As the engine reads: a probe, and then a search if need be.
    pub fn find<'a>(&self, access: Access<'a>, key: u32) -> Option<Found<'a, Key, Probe>> {
        use chickadee::Equivalent;
        match access.pin(hash(key).position).probe(&self.kind, hash(key).tag()) {
            Probed::Candidate(found) if self.query(key).equivalent(found.entry().key()) => {
                return Some(found);
            }
            Probed::Absent => return None,
            _ => {}
        }
        access.find(&self.kind, hash(key), &self.query(key))
    }

    pub fn get(&self, key: u32) -> Option<u32> {
        self.enter(|access| {
            self.find(access, key).map(|found| self.values.read(found.value().get()))
        })
    }

    pub fn guard(&self, key: u32) -> Option<Protected<'_, Probe>> {
        self.enter(|access| self.find(access, key).map(|found| found.into_protected(&self.table)))
    }

    /// Locks a key's chain as a round does: with no pin, whose fence could hide a missing ordering.
    pub fn lock_unfenced<'a>(&self, access: Access<'a>, key: u32) -> Locked<'a> {
        self.resizer.lock().unwrap().try_lock(access, hash(key).position).unwrap()
    }

    /// Returns the policy's hold on the new entry, and the old entry.
    pub fn link(
        &self,
        access: Access<'_>,
        mut locked: Locked<'_>,
        key: u32,
        number: u32,
        guarded: bool,
    ) -> (EntryHandle, Option<Removed>) {
        let (owned, value) =
            (Key(key, self.keys.value(number)), Arc::new(self.values.value(number)));
        let new = NewEntry::new(
            access.scratch(),
            &self.kind,
            hash(key),
            owned,
            value,
            &Attributes::plain(1),
            guarded,
        );
        let old = locked.find(&self.kind, hash(key), &self.query(key)).entry;
        match old.and_then(|index| locked.seal(index, |_| true).unwrap()) {
            Some(old) => {
                let (handle, old) = locked.replace(old, new, RemovalCause::Replaced);
                (handle, Some(old))
            }
            None => (locked.link(new), None),
        }
    }

    pub fn unlink(&self, mut locked: Locked<'_>, key: u32) -> Option<Removed> {
        let index = locked.find(&self.kind, hash(key), &self.query(key)).entry?;
        let sealed = locked.seal(index, |_| true).unwrap()?;
        Some(locked.unlink(sealed, RemovalCause::Removed))
    }

    /// Returns its number.
    fn retire(&self, access: Access<'_>, removed: Removed) -> u32 {
        let number = self.values.read(&removed.to_arc(&self.kind).unwrap());
        removed.release(|item| access.retire([item]));
        number
    }

    pub fn put(&self, key: u32, number: u32, guarded: bool) -> Option<u32> {
        self.enter(|access| {
            let (handle, old) =
                self.link(access, access.lock(hash(key).position), key, number, guarded);
            access.retire(handle.release());
            old.map(|old| self.retire(access, old))
        })
    }

    pub fn insert(&self, key: u32, number: u32) {
        self.put(key, number, false);
    }

    /// Returns the old number, if it could overwrite that in place.
    pub fn displace(&self, key: u32, number: u32, guarded: bool) -> Option<u32> {
        self.enter(|access| {
            let (found, value) = (self.find(access, key)?, Arc::new(self.values.value(number)));
            let old = self
                .kind
                .overwrite(access.scratch(), found.entry(), value, guarded, |_| true)
                .ok()?;
            let number = self.values.read(&old.value);
            drop(old.value);
            access.retire([old.retired]);
            Some(number)
        })
    }

    pub fn remove(&self, key: u32) -> Option<u32> {
        self.enter(|access| {
            self.unlink(access.lock(hash(key).position), key).map(|old| self.retire(access, old))
        })
    }

    /// Takes one step towards the size for this many entries, unless a bucket is locked.
    pub fn resize(&self, entries: usize) {
        self.enter(|access| self.resizer.lock().unwrap().resize(access, entries, 1));
    }

    /// Frees all that it can.
    pub fn free(&self) {
        let collector = self.table.collector();
        collector.gather_bags();
        collector.scan(Wait::Allowed);
        self.enter(|access| {
            while collector.free_bag(access.local(), Wait::Allowed, true, |_| true).is_some() {}
        });
    }

    /// Checks that, with no reader left, this many values are freed.
    pub fn assert_freed(&self, values: usize) {
        self.free();
        assert_eq!(self.values.count(), values);
    }

    /// The keys that a scan finds. They have to be below 7.
    pub fn scan(&self) -> Vec<u32> {
        let (mut scan, mut hashes) = (ScanPosition::default(), Vec::new());
        self.enter(|access| {
            while access.scan_bucket(&self.kind, &mut scan, &mut hashes, |entry| entry.hash()) {}
        });
        let key = |found: &KeyHash| (0..7).find(|&key| hash(key) == *found).unwrap();
        let mut keys: Vec<u32> = hashes.iter().map(key).collect();
        keys.sort_unstable();
        keys
    }
}
