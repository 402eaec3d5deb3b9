//! The one door to atomics, cells, locks and threads. Under `--cfg chickadee_loom` they are
//! loom's, so the models run the code that ships.
//!
//! `Arc` and `OnceLock` are always the standard library's, as `Arc` is part of the public API. Loom
//! cannot see the order that they give. Two things rest on that order: a kind's holds are final
//! once its last handle has been dropped, and so are the metrics of a closed namespace.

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
    pub use std::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicU8, AtomicU32, AtomicU64, AtomicUsize,
    };

    /// Stores a value unless it is there already, and so leaves the line in other cores' caches.
    #[inline]
    pub fn update(hint: &AtomicU64, value: u64) {
        if hint.load(super::Ordering::Relaxed) != value {
            hint.store(value, super::Ordering::Relaxed);
        }
    }
}

/// Whether this is a loom build, in which capacities shrink so that models reach the rare paths.
pub const MODEL: bool = cfg!(chickadee_loom);

/// Whether this is WebAssembly with no operating system, which has no clock and cannot start a thread.
pub const BARE_WASM: bool = cfg!(all(target_family = "wasm", target_os = "unknown"));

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
    pub fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
        access(self.0.get())
    }

    #[inline]
    pub fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// A mutex that ignores poisoning: no user code unwinds through one.
#[derive(Default)]
pub struct Mutex<T>(imp::sync::Mutex<T>);

/// Whether a caller may wait for another thread.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Allowed,
    Never,
}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(imp::sync::Mutex::new(value))
    }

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

    /// `None` if it is held and the caller may not wait.
    #[inline]
    pub fn lock_if(&self, wait: Wait) -> Option<MutexGuard<'_, T>> {
        match self.try_lock() {
            None if wait == Wait::Allowed => Some(self.poll_then_lock()),
            guard => guard,
        }
    }

    /// Most holders let go sooner than the system can put a thread to sleep and wake it.
    #[cold]
    fn poll_then_lock(&self) -> MutexGuard<'_, T> {
        let mut backoff = Backoff::default();
        while !backoff.should_block() {
            backoff.wait();
            if let Some(guard) = self.try_lock() {
                return guard;
            }
        }
        self.lock()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

/// The condition variable for [`Mutex`].
#[derive(Default)]
pub struct Condvar(imp::sync::Condvar);

impl Condvar {
    /// Waits for a notification or a spurious wake-up.
    pub fn wait<'a, T>(&self, mutex: &'a Mutex<T>, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        if BARE_WASM && !cfg!(target_feature = "atomics") {
            panic!(
                "this target has one thread, so it cannot block on a running load: use an async load"
            );
        }
        if POLLS {
            drop(guard);
            thread::yield_now();
            return mutex.lock();
        }
        self.0.wait(guard).unwrap_or_else(PoisonError::into_inner)
    }

    pub fn notify_one(&self) {
        self.0.notify_one();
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

    /// Whether it is time to queue for a lock. A queue makes each waiter sleep and take the lock in turn, which with
    /// more threads than cores is slower than polling.
    fn should_block(&self) -> bool {
        MODEL || self.sleeps >= 8
    }

    /// Whether it is time to give up on a thread that makes no progress: after about 100 ms.
    pub fn is_exhausted(&self) -> bool {
        self.sleeps >= if MODEL { 1 } else { 100 }
    }
}

/// Sleeps until the thread is unparked, the time is up, or for no reason. In a model, time is never up.
pub fn park(timeout: Option<Duration>) {
    match timeout {
        Some(time) if !MODEL => std::thread::park_timeout(time),
        _ => thread::park(),
    }
}

/// The collector that frees the records of threads that have ended. It is not crossbeam's default one,
/// which would run other crates' destructors inside a read.
#[cfg(not(chickadee_loom))]
fn thread_list_collector() -> &'static crossbeam_epoch::Collector {
    static COLLECTOR: std::sync::OnceLock<crossbeam_epoch::Collector> = std::sync::OnceLock::new();
    COLLECTOR.get_or_init(crossbeam_epoch::Collector::new)
}

/// Call this before the first [`pin_thread_list`], so that the pin never waits.
pub fn prepare_thread_list() {
    #[cfg(not(chickadee_loom))]
    thread_list_collector();
}

/// Keeps alive the records that are removed from any table's list of threads from now on.
pub fn pin_thread_list() -> crossbeam_epoch::Guard {
    #[cfg(chickadee_loom)]
    return crossbeam_epoch::pin();
    #[cfg(not(chickadee_loom))]
    {
        std::thread_local!(static HANDLE: crossbeam_epoch::LocalHandle = thread_list_collector().register());
        HANDLE
            .try_with(|handle| handle.pin())
            .unwrap_or_else(|_| thread_list_collector().register().pin())
    }
}

/// Tells the compiler that this branch is seldom taken.
#[cold]
#[inline(always)]
pub fn cold_path() {}

/// One of Linux's two views of the clock that `Instant` reads.
#[cfg(target_os = "linux")]
#[derive(Clone, Copy)]
pub enum Monotonic {
    Precise,
    /// It moves once for each timer interrupt, and is several times as quick to read.
    Coarse,
}

#[cfg(target_os = "linux")]
impl Monotonic {
    /// Nanoseconds since the machine started, or `None` if a sandbox denies the call.
    #[inline]
    pub fn nanos(self) -> Option<u64> {
        let clock = match self {
            Self::Precise => libc::CLOCK_MONOTONIC,
            Self::Coarse => libc::CLOCK_MONOTONIC_COARSE,
        };
        let mut time = std::mem::MaybeUninit::uninit();
        // SAFETY: the call writes a `timespec` to the pointer, and has done so if it returns 0.
        let time = unsafe {
            (libc::clock_gettime(clock, time.as_mut_ptr()) == 0).then(|| time.assume_init())
        }?;
        Some(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }
}

/// A number that no other live thread has.
#[inline]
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
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no register, flag or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address.addr(), options(nomem, nostack, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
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
