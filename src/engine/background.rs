//! Handles on the engine, and the thread of `Maintenance::Background`, which ends with the last.
//!
//! # Orderings
//!
//! `asleep` is `Relaxed`. The thread sets it and then sweeps, which reads the write ring's horizon.
//! A writer pushes its event and then reads it. The ring orders those two: either the sweep sees
//! the event, or the writer sees the flag. The wake-up itself goes through the mutex.

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use super::{Config, Engine};
use crate::sync::{
    AtomicBool, Condvar, MODEL, Mutex, Ordering::Relaxed, contain, thread, thread_token,
};

/// How long the thread lets writes gather after one has woken it.
const GATHER: Duration = Duration::from_millis(2);
/// The shortest sleep, so that close deadlines share a sweep.
const MIN_SLEEP: Duration = Duration::from_millis(1);
/// The longest sleep while a guard keeps garbage alive. Dropping a guard wakes nobody.
const MAX_RETRY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Signal {
    asleep: AtomicBool,
    orders: Mutex<Orders>,
    changed: Condvar,
}

#[derive(Default)]
struct Orders {
    wake: bool,
    stop: bool,
    /// The background thread's token.
    thread: usize,
}

impl Signal {
    #[inline]
    pub fn wake_if_asleep(&self) {
        if self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed) {
            self.order(|orders| orders.wake = true);
        }
    }

    #[cold]
    fn order<R>(&self, change: impl FnOnce(&mut Orders) -> R) -> R {
        let result = change(&mut self.orders.lock());
        self.changed.notify_all();
        result
    }

    /// Sleeps until there is an order or the time is up. Returns whether to go on.
    fn sleep(&self, timeout: Option<Duration>) -> bool {
        let mut orders = self.orders.lock();
        if !orders.wake && !orders.stop {
            orders = self.changed.wait((&self.orders, orders), timeout);
        }
        if orders.wake && !orders.stop && !MODEL {
            orders = self.changed.wait((&self.orders, orders), Some(GATHER));
        }
        orders.wake = false;
        !orders.stop
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.order(|orders| orders.wake = true);
    }
}

fn work(engine: &Engine, signal: &Signal) {
    signal.orders.lock().thread = thread_token();
    let mut retry = MIN_SLEEP;
    loop {
        signal.asleep.store(true, Relaxed);
        let latest = engine.sweep();
        let state = engine.gate.lock();
        let (garbage, due) =
            (state.keeper.holds(latest), state.wheel.as_ref().and_then(|w| w.next_due()));
        drop(state);

        retry = if garbage { (2 * retry).min(MAX_RETRY) } else { MIN_SLEEP };
        let until = |due: u64| match engine.drain_time() {
            Some(now) => Duration::from_nanos(due.saturating_sub(now)).max(MIN_SLEEP),
            None => MAX_RETRY,
        };
        if !signal.sleep(due.map(until).into_iter().chain(garbage.then_some(retry)).min()) {
            return;
        }
    }
}

struct Worker {
    signal: Arc<Signal>,
    thread: Mutex<Option<thread::JoinHandle<()>>>,
}

impl Drop for Worker {
    fn drop(&mut self) {
        let worker = self.signal.order(|orders| {
            orders.stop = true;
            orders.thread
        });
        // A listener or destructor may drop the last handle on the thread itself.
        if let Some(thread) = self.thread.lock().take().filter(|_| worker != thread_token()) {
            let _ = thread.join();
        }
    }
}

/// What `Cache` and `Namespace` hold.
#[derive(Clone)]
pub struct Handle {
    /// Dropped first, so that the engine is dropped by a user's thread and not later by this one.
    _worker: Option<Arc<Worker>>,
    engine: Arc<Engine>,
}

impl Handle {
    /// Fails only if the background thread cannot be started.
    pub fn new(config: Config) -> io::Result<Self> {
        let engine = Arc::new(Engine::new(config));
        let Some(signal) = engine.signal.clone() else { return Ok(Self { _worker: None, engine }) };
        contain(|| engine.clock.wake_on_jump(Waker::from(Arc::clone(&signal))));
        let (theirs, their_signal) = (Arc::clone(&engine), Arc::clone(&signal));
        let thread = thread::Builder::new().name("chickadee".to_owned());
        let thread = if MODEL { thread.stack_size(1 << 18) } else { thread };
        let thread = Mutex::new(Some(thread.spawn(move || work(&theirs, &their_signal))?));
        Ok(Self { _worker: Some(Arc::new(Worker { signal, thread })), engine })
    }
}

impl Deref for Handle {
    type Target = Engine;

    #[inline(always)]
    fn deref(&self) -> &Engine {
        &self.engine
    }
}
