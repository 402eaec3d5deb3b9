//! An unbounded queue that any thread adds to without waiting, and that is emptied all at once.
//!
//! # Orderings
//!
//! It is a Treiber stack. A push is a `Release` exchange of the top, and taking the stack an
//! `Acquire` one. Both are read-modify-writes, so the taker sees every node below the top too.
//! Nobody pops a single node, so there is no ABA problem.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr;

use crate::sync::AtomicPtr;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

struct Node<T> {
    item: T,
    below: *mut Node<T>,
}

pub struct Inbox<T>(AtomicPtr<Node<T>>, PhantomData<T>);

// SAFETY: items only move between threads, and are never shared.
unsafe impl<T: Send> Sync for Inbox<T> {}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T> Inbox<T> {
    pub fn push(&self, item: T) {
        let node = Box::into_raw(Box::new(Node { item, below: ptr::null_mut() }));
        let _ = self.0.fetch_update(Release, Relaxed, |top| {
            // SAFETY: the node is this thread's until the exchange succeeds.
            unsafe { (*node).below = top };
            Some(node)
        });
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    /// All the items, oldest first.
    pub fn take_all(&self) -> VecDeque<T> {
        let mut items = VecDeque::new();
        self.move_to(&mut items);
        items
    }

    /// Appends all the items to `queue`, oldest first.
    pub fn move_to(&self, queue: &mut VecDeque<T>) {
        if self.is_empty() {
            return;
        }
        let (first, mut top) = (queue.len(), self.0.swap(ptr::null_mut(), Acquire));
        while !top.is_null() {
            // SAFETY: each node came from a box, and the swap gave them all to this thread.
            let node = unsafe { Box::from_raw(top) };
            queue.push_back(node.item);
            top = node.below;
        }
        (first..queue.len())
            .zip((first..queue.len()).rev())
            .take_while(|(a, b)| a < b)
            .for_each(|(a, b)| queue.swap(a, b));
    }
}

impl<T> Drop for Inbox<T> {
    fn drop(&mut self) {
        self.move_to(&mut VecDeque::new());
    }
}
