//! The one door to atomics, cells, locks and threads. Under `--cfg chickadee_loom` they are
//! loom's, so the models run the code that ships.
//!
//! `Arc` and `OnceLock` are always the standard library's: `Arc` is part of the public API, and
//! no protocol here depends on the ordering that either provides.

#[cfg(chickadee_loom)]
use loom as imp;
#[cfg(not(chickadee_loom))]
use std as imp;
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{PoisonError, TryLockError};
use std::time::Duration;

pub use imp::sync::MutexGuard;
pub use imp::sync::atomic::{
    AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering, fence,
};
pub use imp::thread;

#[cfg(chickadee_loom)]
pub use loom::cell::UnsafeCell;

/// Atomics for values that only steer when work is done, so that any stale reading is harmless.
/// They are never loom's, which would multiply its executions by their possible readings.
pub mod hint {
    pub use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
}

/// Whether this is a loom build, in which capacities shrink so that models reach the rare paths.
pub const MODEL: bool = cfg!(chickadee_loom);

/// Whether this is a ThreadSanitizer build. It cannot see the standard library's contended paths,
/// which are precompiled, so there a thread that would block polls instead.
const POLLS: bool = cfg!(crossbeam_sanitize_thread);

/// Declares a thread-local with a constant initialiser.
macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
        #[cfg(not(chickadee_loom))]
        std::thread_local!($(#[$doc])* static $name: $type = const { $value });
        #[cfg(chickadee_loom)]
        loom::thread_local!(static $name: $type = $value);
    };
}
pub(crate) use per_thread;

/// `std::cell::UnsafeCell` with loom's interface.
#[cfg(not(chickadee_loom))]
pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

#[cfg(not(chickadee_loom))]
impl<T> UnsafeCell<T> {
    pub fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// A mutex that ignores poisoning: no user code runs under one.
#[derive(Default)]
pub struct Mutex<T>(imp::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(imp::sync::Mutex::new(value))
    }

    #[inline(always)]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        if !POLLS {
            return self.0.lock().unwrap_or_else(PoisonError::into_inner);
        }
        let mut backoff = Backoff::default();
        loop {
            match self.try_lock() {
                Some(guard) => return guard,
                None => backoff.wait(),
            }
        }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

/// Shows ThreadSanitizer an order that `Arc` already gives with a fence, which it does not model.
/// In other builds it does nothing.
#[derive(Default)]
pub struct SanitizerOrder(std::sync::Mutex<()>);

impl SanitizerOrder {
    /// Each call comes after the earlier ones.
    #[inline(always)]
    pub fn pass(&self) {
        if POLLS {
            drop(self.0.try_lock());
        }
    }
}

/// The condition variable for [`Mutex`].
#[derive(Default)]
pub struct Condvar(imp::sync::Condvar);

impl Condvar {
    /// Waits for a notification, the timeout if there is one, or a spurious wake-up.
    pub fn wait<'a, T>(
        &self,
        mutex: &'a Mutex<T>,
        guard: MutexGuard<'a, T>,
        timeout: Option<Duration>,
    ) -> MutexGuard<'a, T> {
        if POLLS {
            drop(guard);
            thread::yield_now();
            return mutex.lock();
        }
        match timeout {
            Some(time) => self.0.wait_timeout(guard, time).unwrap_or_else(|e| e.into_inner()).0,
            None => self.0.wait(guard).unwrap_or_else(PoisonError::into_inner),
        }
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}

/// Waits for another thread: spins, then yields, then sleeps, so that a descheduled thread gets
/// the core back.
#[derive(Default)]
pub struct Backoff {
    backoff: crossbeam_utils::Backoff,
    sleeps: u32,
}

impl Backoff {
    pub fn wait(&mut self) {
        if MODEL {
            self.sleeps += 1;
            thread::yield_now();
        } else if self.backoff.is_completed() {
            // 32 µs, doubling to 1 ms.
            std::thread::sleep(Duration::from_micros(32 << self.sleeps.min(5)));
            self.sleeps = self.sleeps.saturating_add(1);
        } else {
            self.backoff.snooze();
        }
    }

    /// Whether it is time to queue for a lock. Until then a waiter polls, as the lock's next holder
    /// often does its work for it, and a queue would make each waiter take the lock in turn.
    pub fn should_block(&self) -> bool {
        MODEL || self.sleeps >= 8
    }

    /// How many of the waits so far were sleeps.
    pub fn sleeps(&self) -> u32 {
        self.sleeps
    }
}

/// A number that no other live thread has.
pub fn thread_token() -> usize {
    per_thread!(
        static TOKEN: u8 = 0;
    );
    TOKEN.with(|token| std::ptr::from_ref(token).addr())
}

/// Asks the processor to fetch the line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Runs user code whose panic has no caller to go to. The panic hook has already reported it.
#[inline]
pub fn contain<R>(user_code: impl FnOnce() -> R) -> Option<R> {
    if MODEL {
        // Loom reports a race in a destructor by panicking there.
        return Some(user_code());
    }
    catch_unwind(AssertUnwindSafe(user_code)).map_err(discard).ok()
}

/// A panic's payload has a destructor, which is user code too. An endless chain of them is leaked.
#[cold]
fn discard(payload: Box<dyn Any + Send>) {
    let drop_it = |payload, _| catch_unwind(AssertUnwindSafe(|| drop(payload))).err();
    std::mem::forget((0..8).try_fold(payload, drop_it));
}
