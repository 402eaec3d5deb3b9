//! The thread of `Maintenance::Background`. `leftovers` argues how it is woken.
//!
//! # Orderings
//!
//! `stop` is `Relaxed`, as unparking the thread publishes it.

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use super::leftovers::Leftovers;
use super::maintainer::Maintainer;
use super::sweeper::Sweeper;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, Condvar, MODEL, Mutex, hint, park, thread, thread_token};

/// How long the thread lets writes gather after one has woken it.
const GATHER: Duration = Duration::from_millis(2);
/// The shortest sleep, so that close deadlines share a sweep.
const MIN_SLEEP: Duration = Duration::from_millis(1);
/// The longest sleep while a guard keeps a value alive. Dropping a guard wakes nobody.
const MAX_RETRY: Duration = Duration::from_millis(500);

#[derive(Default)]
struct ThreadControl {
    stop: AtomicBool,
    /// The background thread's token, while it runs.
    thread: hint::AtomicUsize,
    /// Whether the thread has let go of the cache.
    has_ended: Mutex<bool>,
    ended: Condvar,
}

/// Says that the thread has ended, even if it has panicked.
struct EndOfThread(Arc<ThreadControl>);

impl Drop for EndOfThread {
    fn drop(&mut self) {
        self.0.thread.store(0, Relaxed);
        *self.0.has_ended.lock() = true;
        self.0.ended.notify_all();
    }
}

/// A clock that has jumped may have made entries expire.
impl Wake for Leftovers {
    fn wake(self: Arc<Self>) {
        self.note();
    }
}

fn work(maintainer: &Maintainer, control: &ThreadControl) {
    let (leftovers, entered) = (&maintainer.leftovers, maintainer.domain().enter());
    let mut retry = MIN_SLEEP;
    while !control.stop.load(Relaxed) {
        let Some(prospect) = Sweeper::new(maintainer, entered.local()).step_in_background() else {
            continue;
        };
        retry = if prospect.has_leftovers { (2 * retry).min(MAX_RETRY) } else { MIN_SLEEP };
        let until = |due: u64| match maintainer.time().now_for_maintenance() {
            Some(now) => Duration::from_nanos(due.saturating_sub(now)).max(MIN_SLEEP),
            None => MAX_RETRY,
        };
        let timeout = prospect
            .next_due
            .map(until)
            .into_iter()
            .chain(prospect.has_leftovers.then_some(retry))
            .min();
        // A callback that parks may have used up a wake-up, so look before sleeping.
        if !leftovers.are_any() && !control.stop.load(Relaxed) {
            park(timeout);
        }
        if leftovers.are_any() && !control.stop.load(Relaxed) && !MODEL {
            park(Some(GATHER));
        }
    }
}

/// Owns the thread, and stops it when it is dropped.
pub struct BackgroundThread {
    control: Arc<ThreadControl>,
    thread: Option<thread::JoinHandle<()>>,
    process: u32,
}

impl BackgroundThread {
    pub fn spawn(
        maintainer: impl Deref<Target = Maintainer> + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let control = Arc::<ThreadControl>::default();
        let (theirs, ending) = (maintainer.clone(), EndOfThread(Arc::clone(&control)));
        let thread = thread::Builder::new().name("chickadee".to_owned());
        let thread = if MODEL { thread.stack_size(1 << 18) } else { thread };
        let thread = thread.spawn(move || {
            // Bound in this order, so that the cache is let go before the thread says that it has ended.
            let ending = ending;
            let maintainer = theirs;
            ending.0.thread.store(thread_token(), Relaxed);
            work(&maintainer, &ending.0);
        })?;
        let leftovers = &maintainer.leftovers;
        leftovers.set_worker(thread.thread().clone());
        maintainer.time().wake_on_jump(Waker::from(Arc::clone(leftovers)));
        Ok(Self { control, thread: Some(thread), process: std::process::id() })
    }

    /// Whether this is the child of a `fork`. The thread is not there, and may have held any lock.
    pub fn is_in_forked_child(&self) -> bool {
        std::process::id() != self.process
    }
}

impl Drop for BackgroundThread {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        if self.is_in_forked_child() {
            return std::mem::forget(thread);
        }
        self.control.stop.store(true, Relaxed);
        thread.thread().unpark();
        // A listener or destructor may drop the last handle on the thread itself.
        if self.control.thread.load(Relaxed) == thread_token() {
            return;
        }
        let mut has_ended = self.control.has_ended.lock();
        while !*has_ended {
            has_ended = self.control.ended.wait(&self.control.has_ended, has_ended);
        }
        drop(has_ended);
        // On Windows no thread can exit while another runs its thread-locals' destructors, as this may.
        if !cfg!(windows) {
            let _ = thread.join();
        }
    }
}
