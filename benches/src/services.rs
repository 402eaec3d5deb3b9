//! Caches as services set them up: with an expiry, loads, a listener, and many caches or threads.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, RwLock};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use crate::contenders::{Contender, Typed};
use crate::rounds::{Runner, Work};

const SMALL: usize = 1 << 16;
const LARGE: usize = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);
const CACHES: usize = 24;
const CROWD: usize = 500;

type Id = Typed<u64>;

/// What sets a row apart from the plain ones.
#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    Plain,
    TimeToLive,
    TimeToIdle,
    /// An idle limit, with a tolerance of a second.
    Tolerance,
    Listener,
    /// The keys are spread over many caches.
    ManyCaches,
    /// Many threads have used the cache, and are idle.
    Crowd,
    /// No key is asked for twice.
    NewKeys,
    /// The same, with `String` keys and values.
    NewStrings,
    /// Each key is removed before it is inserted.
    Removals,
}

pub struct Row {
    pub title: &'static str,
    pub work: Work,
    pub setting: Setting,
    pub keys: usize,
    /// `None` if every key fits.
    pub room: Option<usize>,
}

const fn fitting(title: &'static str, work: Work, setting: Setting) -> Row {
    Row { title, work, setting, keys: SMALL, room: None }
}

const fn evicting(title: &'static str, work: Work, setting: Setting) -> Row {
    Row { title, work, setting, keys: LARGE, room: Some(SMALL) }
}

pub const ROWS: [Row; 19] = [
    fitting("read", Work::Get, Setting::Plain),
    fitting("read, TTL", Work::Get, Setting::TimeToLive),
    fitting("read, idle limit", Work::Get, Setting::TimeToIdle),
    fitting("read, idle limit, tolerance", Work::Get, Setting::Tolerance),
    fitting("read, 24 caches in turn", Work::Get, Setting::ManyCaches),
    fitting("read, after 500 threads", Work::Get, Setting::Crowd),
    fitting("25% overwrites", Work::Overwrite, Setting::Plain),
    fitting("25% overwrites, TTL", Work::Overwrite, Setting::TimeToLive),
    fitting("25% overwrites, listener", Work::Overwrite, Setting::Listener),
    evicting("load", Work::Load, Setting::Plain),
    evicting("load, after 500 threads", Work::Load, Setting::Crowd),
    evicting("load, TTL", Work::Load, Setting::TimeToLive),
    evicting("load, listener", Work::Load, Setting::Listener),
    Row { room: Some(1000), ..fitting("load, room for 1,000", Work::Load, Setting::Plain) },
    evicting("insert on miss", Work::InsertOnMiss, Setting::Plain),
    evicting("insert on miss, TTL", Work::InsertOnMiss, Setting::TimeToLive),
    evicting("nothing but new keys", Work::InsertOnMiss, Setting::NewKeys),
    evicting("nothing but new keys, strings", Work::InsertOnMiss, Setting::NewStrings),
    fitting("remove and insert", Work::InsertOnMiss, Setting::Removals),
];

/// A contender that can remove a key.
pub trait Removing: Contender<u64> {
    fn remove(&self, key: &Id);
}

/// A contender that can take a row's setting. It ignores one that it does not have.
pub trait Configurable: Removing {
    fn with(entries: usize, setting: Setting) -> Self;
    /// Makes a cache of strings with room for this many, and gives its insert.
    fn of_strings(entries: usize) -> impl Fn(String, String) + Sync + 'static;
}

/// Lets each implementation be one line for each operation.
macro_rules! configurable {
    ($name:ident($inner:ty), |$cache:ident, $key:ident| get $get:expr, load $load:expr, value $value:expr) => {
        pub struct $name($inner);

        impl Contender<u64> for $name {
            fn new(entries: usize) -> Self {
                Self::with(entries, Setting::Plain)
            }

            #[inline(always)]
            fn get(&self, $key: &Id) -> Option<u64> {
                let $cache = &self.0;
                $get.map(|value| *value)
            }

            #[inline(always)]
            fn insert(&self, key: Id, value: u64) {
                self.0.insert(key, $value(value));
            }

            #[inline(always)]
            fn load(&self, $key: &Id) -> u64 {
                let $cache = &self.0;
                *$load
            }
        }

        impl Removing for $name {
            #[inline(always)]
            fn remove(&self, key: &Id) {
                self.0.remove(key);
            }
        }
    };
}

configurable! {
    Chickadee(chickadee::Namespace<Id, u64>),
    |cache, key| get cache.get_arc(key), load cache.get_or_insert_with(key, || 1), value u64::from
}

configurable! {
    QuickCache(quick_cache::sync::Cache<Id, Arc<u64>>),
    |cache, key| get cache.get(key),
    load cache.get_or_insert_with(key, || Ok::<_, ()>(Arc::new(1))).expect("it cannot fail"),
    value Arc::new
}

configurable! {
    Moka(moka::sync::Cache<Id, Arc<u64>, ahash::RandomState>),
    |cache, key| get cache.get(key), load cache.get_with_by_ref(key, || Arc::new(1)), value Arc::new
}

impl Configurable for Chickadee {
    /// With a byte budget for this many entries.
    fn with(entries: usize, setting: Setting) -> Self {
        let build = |budget| {
            let builder = chickadee::Cache::new(budget).namespace::<Id, u64>("bench");
            match setting {
                Setting::TimeToLive => builder.time_to_live(HOUR),
                Setting::TimeToIdle => builder.time_to_idle(HOUR),
                Setting::Tolerance => {
                    builder.time_to_idle(HOUR).expiry_tolerance(Duration::from_secs(1))
                }
                Setting::Listener => {
                    builder.on_removal(|_, value, _| _ = std::hint::black_box(value))
                }
                _ => builder,
            }
            .build()
        };
        let probe = build(usize::MAX);
        probe.insert(Typed(0), 0);
        Self(build(entries * probe.size()))
    }

    fn of_strings(entries: usize) -> impl Fn(String, String) + Sync + 'static {
        let build =
            |budget| chickadee::Cache::new(budget).namespace::<String, String>("bench").build();
        let probe = build(usize::MAX);
        probe.insert(text(0), text(0));
        let cache = build(entries * probe.size());
        move |key, value| drop(cache.insert(key, value))
    }
}

impl Configurable for QuickCache {
    fn with(entries: usize, _: Setting) -> Self {
        Self(quick_cache::sync::Cache::new(entries))
    }

    fn of_strings(entries: usize) -> impl Fn(String, String) + Sync + 'static {
        let cache = quick_cache::sync::Cache::new(entries);
        move |key, value| cache.insert(key, Arc::new(value))
    }
}

impl Configurable for Moka {
    fn with(entries: usize, setting: Setting) -> Self {
        let builder = moka::sync::Cache::builder().max_capacity(entries as u64);
        let builder = match setting {
            Setting::TimeToLive => builder.time_to_live(HOUR),
            Setting::TimeToIdle | Setting::Tolerance => builder.time_to_idle(HOUR),
            Setting::Listener => {
                builder.eviction_listener(|_, value, _| _ = std::hint::black_box(value))
            }
            _ => builder,
        };
        Self(builder.build_with_hasher(Default::default()))
    }

    fn of_strings(entries: usize) -> impl Fn(String, String) + Sync + 'static {
        let builder = moka::sync::Cache::builder().max_capacity(entries as u64);
        let cache = builder.build_with_hasher(ahash::RandomState::new());
        move |key, value| cache.insert(key, Arc::new(value))
    }
}

/// Reads through `ReadThrough::get`, all of which hit.
pub struct ReadThrough(chickadee::ReadThrough<Id, u64, ()>);

impl Contender<u64> for ReadThrough {
    fn new(entries: usize) -> Self {
        Self(Chickadee::new(entries).0.read_through(drop).build(|_| async { Ok(None) }))
    }

    #[inline(always)]
    fn get(&self, key: &Id) -> Option<u64> {
        match pin!(self.0.get(key)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(value)) => value.map(|value| *value),
            _ => None,
        }
    }

    fn insert(&self, key: Id, value: u64) {
        self.0.namespace().insert(key, value);
    }
}

/// Each key belongs to one of the caches.
struct Spread<C>([C; CACHES]);

impl<C: Contender<u64>> Contender<u64> for Spread<C> {
    fn new(entries: usize) -> Self {
        Self(std::array::from_fn(|_| C::new(2 * entries / CACHES)))
    }

    #[inline(always)]
    fn get(&self, key: &Id) -> Option<u64> {
        self.0[key.0 as usize % CACHES].get(key)
    }

    fn insert(&self, key: Id, value: u64) {
        self.0[key.0 as usize % CACHES].insert(key, value);
    }
}

/// Thirty-two bytes that no other number gives. Formatting would take longer than the insert.
fn text(number: u64) -> String {
    let mut text = String::with_capacity(32);
    text.push_str("tenant/42/items/");
    text.extend((0..16).map(|digit| char::from(b'a' + (number >> (4 * digit)) as u8 % 16)));
    text
}

/// Inserts a new key for each one that it is given.
struct NewKeys<F>(F, AtomicU64);

impl<F: Fn(u64) + Sync> Runner<u64> for NewKeys<F> {
    fn run(&self, _: Work, keys: &[Id]) -> u64 {
        let first = self.1.fetch_add(keys.len() as u64, Relaxed);
        (first..first + keys.len() as u64).for_each(&self.0);
        first
    }
}

/// Removes each key that it is given, and puts it back. Its reads are the contender's own.
struct Removals<C>(C);

impl<C: Removing> Runner<u64> for Removals<C> {
    fn run(&self, work: Work, keys: &[Id]) -> u64 {
        if work == Work::Get {
            return self.0.run(work, keys);
        }
        for key in keys {
            self.0.remove(key);
            self.0.insert(key.clone(), 1);
        }
        0
    }
}

impl Row {
    /// A warm contender for this row.
    pub fn prepare<C: Configurable>(&self, drawn: &[Id]) -> Box<dyn Runner<u64>> {
        let entries = self.room.unwrap_or(self.keys + self.keys / 4);
        let runner: Box<dyn Runner<u64>> = match self.setting {
            Setting::ManyCaches => Box::new(Spread::<C>::new(entries)),
            Setting::NewKeys => {
                let cache = C::new(entries);
                Box::new(NewKeys(move |key| cache.insert(Typed(key), 1), AtomicU64::new(0)))
            }
            Setting::NewStrings => {
                let insert = C::of_strings(entries);
                let insert_copies = move |number| {
                    let key = text(number);
                    insert(key.clone(), key);
                };
                Box::new(NewKeys(insert_copies, AtomicU64::new(0)))
            }
            Setting::Removals => Box::new(Removals(C::new(entries))),
            setting => Box::new(C::with(entries, setting)),
        };
        if self.room.is_none() {
            runner.run(Work::InsertOnMiss, &Vec::from_iter((0..self.keys as u64).map(Typed)));
        }
        let warm = &drawn[..drawn.len() / 8];
        let hits = runner.run(if self.room.is_some() { self.work } else { Work::Get }, warm);
        assert!(self.room.is_some() || hits == warm.len() as u64, "{} lost keys", self.title);
        runner
    }

    /// Runs `measure`, beside the idle threads that this row has.
    pub fn beside_its_crowd<R>(
        &self,
        runners: &[&dyn Runner<u64>],
        drawn: &[Id],
        measure: impl FnOnce() -> R,
    ) -> R {
        let crowd = if self.setting == Setting::Crowd { CROWD } else { 0 };
        let (arrived, door) = (Barrier::new(crowd + 1), RwLock::new(()));
        thread::scope(|scope| {
            let _closed = door.write();
            for keys in drawn.chunks(16).take(crowd) {
                scope.spawn(|| {
                    runners.iter().for_each(|runner| _ = runner.run(self.work, keys));
                    arrived.wait();
                    drop(door.read());
                });
            }
            arrived.wait();
            measure()
        })
    }
}
