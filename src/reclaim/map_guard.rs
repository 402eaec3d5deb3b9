//! A guard for a `papaya` map that works in a thread-local's destructor.

use seize::{Collector, Guard, OwnedGuard};

/// An owned guard needs no thread-local, except to tell the map which counter to use. This one always
/// names the first.
pub struct MapGuard<'m>(pub OwnedGuard<'m>);

impl Guard for MapGuard<'_> {
    fn refresh(&mut self) {
        self.0.refresh();
    }

    fn flush(&self) {
        self.0.flush();
    }

    fn collector(&self) -> &Collector {
        self.0.collector()
    }

    fn thread_id(&self) -> usize {
        0
    }

    unsafe fn defer_retire<T>(&self, pointer: *mut T, reclaim: unsafe fn(*mut T, &Collector)) {
        // SAFETY: the caller's promise is the one that the inner guard asks for.
        unsafe { self.0.defer_retire(pointer, reclaim) };
    }
}
