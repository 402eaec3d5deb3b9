//! The thread of `Maintenance::Background`, and how it is woken and stopped.
//!
//! # Orderings
//!
//! `asleep` is `Relaxed`. The thread sets it and then sweeps, which reads the write ring's horizon.
//! A writer pushes its event and then reads it. The ring orders those two: either the sweep sees
//! the event, or the writer sees the flag. The wake-up itself goes through the mutex.

use std::io;
use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use crate::sync::{AtomicBool, Condvar, MODEL, Mutex, Ordering::Relaxed, thread, thread_token};

/// How long the thread lets writes gather after one has woken it.
const GATHER: Duration = Duration::from_millis(2);
/// The shortest sleep, so that close deadlines share a sweep.
pub const MIN_SLEEP: Duration = Duration::from_millis(1);
/// The longest sleep while a guard keeps garbage alive. Dropping a guard wakes nobody.
pub const MAX_RETRY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Signal {
    asleep: AtomicBool,
    requests: Mutex<Requests>,
    changed: Condvar,
}

#[derive(Default)]
struct Requests {
    wake: bool,
    stop: bool,
    /// The background thread's token.
    thread: usize,
}

impl Signal {
    #[inline]
    pub fn wake_if_asleep(&self) {
        if self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed) {
            self.request(|requests| requests.wake = true);
        }
    }

    #[cold]
    fn request<R>(&self, change: impl FnOnce(&mut Requests) -> R) -> R {
        let result = change(&mut self.requests.lock());
        self.changed.notify_all();
        result
    }

    pub fn prepare_to_sleep(&self) {
        self.asleep.store(true, Relaxed);
    }

    /// Sleeps until there is a request or the time is up. Returns whether to go on.
    pub fn sleep(&self, timeout: Option<Duration>) -> bool {
        let mut requests = self.requests.lock();
        if !requests.wake && !requests.stop {
            requests = self.changed.wait(&self.requests, requests, timeout);
        }
        if requests.wake && !requests.stop && !MODEL {
            requests = self.changed.wait(&self.requests, requests, Some(GATHER));
        }
        requests.wake = false;
        !requests.stop
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.request(|requests| requests.wake = true);
    }
}

pub struct Worker {
    signal: Arc<Signal>,
    thread: Mutex<Option<thread::JoinHandle<()>>>,
}

impl Worker {
    pub(super) fn spawn(
        signal: Arc<Signal>,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let thread = thread::Builder::new().name("chickadee".to_owned());
        let thread = if MODEL { thread.stack_size(1 << 18) } else { thread };
        let theirs = Arc::clone(&signal);
        let thread = thread.spawn(move || {
            theirs.requests.lock().thread = thread_token();
            work();
        })?;
        Ok(Self { signal, thread: Mutex::new(Some(thread)) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let worker = self.signal.request(|requests| {
            requests.stop = true;
            requests.thread
        });
        // A listener or destructor may drop the last handle on the thread itself.
        if let Some(thread) = self.thread.lock().take().filter(|_| worker != thread_token()) {
            let _ = thread.join();
        }
    }
}
