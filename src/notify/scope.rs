//! Which caches' callbacks this thread is inside.
//!
//! A listener or a destructor may call the cache. Such a call does its own work, but leaves its
//! callbacks to the loop that is already running further up the stack, so there is no recursion.

use std::cell::Cell;

use crate::sync::per_thread;

/// How many different caches' callbacks may be nested on one thread. Deeper ones wait for a later call.
const MAX_DEPTH: usize = 16;

struct Stack {
    /// Each cache's id, and whether a nested call has left it callbacks.
    caches: [(Cell<u64>, Cell<bool>); MAX_DEPTH],
    depth: Cell<usize>,
}

per_thread! {
    /// It has no destructor, so it is there for other thread-locals' destructors.
    static STACK: Stack = Stack {
        caches: [const { (Cell::new(0), Cell::new(false)) }; MAX_DEPTH],
        depth: Cell::new(0),
    };
}

/// Tells the loop that is running this cache's callbacks on this thread, if there is one, that there
/// are more. Returns whether there is one.
pub fn leave_to_outer_loop(cache: u64) -> bool {
    let tell = |stack: &Stack| {
        let outer =
            stack.caches[..stack.depth.get()].iter().find(|entered| entered.0.get() == cache);
        outer.map(|(_, has_more)| has_more.set(true)).is_some()
    };
    STACK.try_with(tell).unwrap_or(false)
}

/// Whether [`Scope::enter`] would succeed.
pub fn can_enter(cache: u64) -> bool {
    let has_room = |stack: &Stack| {
        let entered = &stack.caches[..stack.depth.get()];
        entered.len() < MAX_DEPTH && entered.iter().all(|entered| entered.0.get() != cache)
    };
    STACK.try_with(has_room).unwrap_or(false)
}

/// Marks this thread as running the callbacks of one cache.
pub struct Scope(usize);

impl Scope {
    /// `None` if the callbacks have to be left to a caller further up the stack, or to a later call.
    #[inline]
    pub fn enter(cache: u64) -> Option<Scope> {
        let push = |stack: &Stack| {
            let depth = stack.depth.get();
            if depth > 0 && leave_to_outer_loop(cache) {
                return None;
            }
            let (id, has_more) = stack.caches.get(depth)?;
            id.set(cache);
            has_more.set(false);
            stack.depth.set(depth + 1);
            Some(Scope(depth))
        };
        STACK.try_with(push).ok()?
    }

    /// Whether a nested call has left callbacks since this was last asked.
    #[inline]
    pub fn take_more(&self) -> bool {
        STACK.with(|stack| stack.caches[self.0].1.take())
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        STACK.with(|stack| stack.depth.set(self.0));
    }
}
