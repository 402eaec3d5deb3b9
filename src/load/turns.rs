//! An async lock for each key, which callers get in the order in which they came. It takes memory only
//! while somebody wants it.

use std::any::Any;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use equivalent::Equivalent;

use super::attachment::Loads;
use super::contained::Contained;
use crate::engine::Writer;
use crate::entry::KeyHash;
use crate::sync::{MODEL, Mutex, Ordering::Relaxed, contain, hint, thread_token};

const SHARDS: usize = if MODEL { 1 } else { 16 };

/// The serial number of a kind, a key's hash, and a number that sets apart keys which share both.
type LineId = (u64, KeyHash, u64);

/// The callers of one key.
struct TurnQueue {
    key: Contained<Box<dyn Any + Send>>,
    /// By their numbers. It is the turn of the first.
    callers: BTreeMap<u64, Option<Waker>>,
    /// The token of the thread that is inside the code of the caller whose turn it is, or 0.
    runner: Arc<hint::AtomicUsize>,
}

#[derive(Default)]
struct Shard {
    lines: BTreeMap<LineId, TurnQueue>,
    last_number: u64,
}

#[derive(Default)]
pub struct Turns([Mutex<Shard>; SHARDS]);

/// A caller's place in its key's line, which it gives up when this is dropped.
pub struct Turn<'a> {
    shard: &'a Mutex<Shard>,
    line: LineId,
    number: u64,
    runner: Arc<hint::AtomicUsize>,
}

impl<'a> Turn<'a> {
    /// Waits until all earlier callers of the key have given up their places.
    ///
    /// # Panics
    ///
    /// If this thread is inside the code of the caller whose turn it is.
    pub async fn take<K: Send + 'static, V, Q>(
        writer: Writer<'a, K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Self
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let turn = Self::join(writer, hash, key);
        assert!(
            turn.runner.load(Relaxed) != thread_token(),
            "recursive compute_async: `decide` asked for its own key, and would wait for itself"
        );
        poll_fn(|context| turn.poll(context.waker())).await;
        turn
    }

    fn join<K: Send + 'static, V, Q>(writer: Writer<'a, K, V>, hash: KeyHash, key: &Q) -> Self
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let (kind, shard) =
            (writer.serial(), &Loads::of(writer).turns.0[hash.position as usize % SHARDS]);
        // Declared before the lock, so that it is dropped after.
        let mut owned = Some(Contained::new(Box::new(key.to_owned()) as Box<dyn Any + Send>));
        let mut locked = shard.lock();
        locked.last_number += 1;
        let number = locked.last_number;
        let is_ours =
            |line: &TurnQueue| line.key.downcast_ref().is_some_and(|theirs| key.equivalent(theirs));
        let mut candidates = locked.lines.range((kind, hash, 0)..(kind, hash, number));
        let id =
            candidates.find(|(_, line)| is_ours(line)).map_or((kind, hash, number), |(&id, _)| id);
        let line = locked.lines.entry(id).or_insert_with(|| TurnQueue {
            key: owned.take().expect("it is taken once"),
            callers: BTreeMap::new(),
            runner: Arc::default(),
        });
        line.callers.insert(number, None);
        Self { shard, line: id, number, runner: Arc::clone(&line.runner) }
    }

    fn poll(&self, waker: &Waker) -> Poll<()> {
        // Wakers are cloned and dropped outside the lock.
        let mut waker = Some(waker.clone());
        let mut locked = self.shard.lock();
        let callers = &mut locked.lines.get_mut(&self.line).expect("it has a caller").callers;
        if callers.keys().next() == Some(&self.number) {
            return Poll::Ready(());
        }
        std::mem::swap(callers.entry(self.number).or_default(), &mut waker);
        Poll::Pending
    }

    /// Runs the caller's own code, which must not wait for this key's turn.
    pub async fn run<T>(&self, user_code: impl Future<Output = T>) -> T {
        /// Unwinding clears the mark too.
        struct Running<'r>(&'r hint::AtomicUsize);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                self.0.store(0, Relaxed);
            }
        }
        let mut user_code = pin!(user_code);
        poll_fn(|context| {
            self.runner.store(thread_token(), Relaxed);
            let _running = Running(&self.runner);
            user_code.as_mut().poll(context)
        })
        .await
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut locked = self.shard.lock();
        let callers = &mut locked.lines.get_mut(&self.line).expect("it has a caller").callers;
        let _own = callers.remove(&self.number);
        let next = callers.first_entry().filter(|next| *next.key() > self.number);
        let next = next.and_then(|mut next| next.get_mut().take());
        let _line = callers.is_empty().then(|| locked.lines.remove(&self.line));
        drop(locked);
        if let Some(waker) = next {
            contain(|| waker.wake());
        }
    }
}
