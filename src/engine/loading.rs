//! What loads need to know of a keyspace and its cache, besides their placeholders.

use equivalent::Equivalent;

use super::keyspace::Keyspace;
use super::outcome::Expect;
use super::placeholder::PendingLoad;
use super::store::Request;
use super::write::Writer;
use crate::Maintenance;
use crate::entry::KeyHash;
use crate::maintenance::Maintainer;
use crate::table::{Locked, Occupants};

impl<K, V> Keyspace<K, V> {
    /// That of its kind.
    pub fn serial(&self) -> u64 {
        self.kind.kind().serial
    }
}

impl<'a, K, V> Writer<'a, K, V> {
    pub fn maintainer(self) -> &'a Maintainer {
        self.maintainer
    }

    /// That of the keyspace's kind.
    pub fn serial(self) -> u64 {
        self.space.serial()
    }

    /// Whether `invalidate_all` has been called since the load began.
    pub fn is_invalidated(self, load: &PendingLoad<K>) -> bool {
        load.state().generation != self.space.kind.kind().generation()
    }

    /// Tells the listener of the key's value, if that has expired or been invalidated, so that it does not hear
    /// of it after a loader has run. Call it while holding no placeholder, as the listener may load any key.
    #[inline]
    pub fn report_lapsed<Q: Equivalent<K> + ?Sized>(self, hash: KeyHash, key: &Q) {
        if self.space.kind.kind().has_listener() {
            self.remove_lapsed(hash, key);
        }
    }

    #[inline(never)]
    fn remove_lapsed<Q: Equivalent<K> + ?Sized>(self, hash: KeyHash, key: &Q) {
        // There such listeners belong to the background thread.
        if self.maintainer.mode() == Maintenance::Background {
            return;
        }
        let entered = self.enter();
        let occupants = |locked: &Locked<'_>| {
            let entry = locked.find(&self.space.kind, hash, key).entry?;
            Some(Occupants { entry: Some(entry), placeholder: None })
        };
        let store = self.store(
            entered.local(),
            hash,
            Request { expect: Expect::Value(None), ..Request::PLAIN },
        );
        // Maintenance may have taken it out already, and left its listener queued.
        store.publisher().run_some_callbacks();
        store.take_any(&occupants);
    }
}
