//! Single operations on a small, hot cache, and the time sources that a read with a TTL could use.

use std::hint::black_box;
use std::time::Instant;

use chickadee_benches::contenders::*;
use criterion::{Criterion, criterion_group, criterion_main};

const KEYS: u64 = 1024;

fn operations<C: Contender<u64>>(criterion: &mut Criterion, name: &str) {
    let cache = C::new(2 * KEYS as usize);
    (0..KEYS).for_each(|key| cache.insert(Typed(key), key));
    let mut group = criterion.benchmark_group(name);
    let mut count = 0;
    let mut next = move || {
        count += 1;
        black_box(count)
    };
    group.bench_function("get", |b| b.iter(|| cache.get(&Typed(next() % KEYS))));
    group.bench_function("get_arc", |b| b.iter(|| cache.get_owned(&Typed(next() % KEYS))));
    group.bench_function("miss", |b| b.iter(|| cache.get(&Typed(next() + KEYS))));
    group.bench_function("overwrite", |b| b.iter(|| cache.insert(Typed(next() % KEYS), 0)));
    group.bench_function("insert and evict", |b| b.iter(|| cache.insert(Typed(next() + KEYS), 0)));
}

fn all(criterion: &mut Criterion) {
    operations::<Chickadee<u64>>(criterion, "chickadee");
    operations::<QuickCache<u64>>(criterion, "quick_cache");
    let (start, quanta) = (Instant::now(), quanta::Clock::new());
    criterion.bench_function("clock/Instant", |b| b.iter(|| start.elapsed()));
    criterion.bench_function("clock/quanta", |b| b.iter(|| quanta.now()));
}

criterion_group!(benches, all);
criterion_main!(benches);
