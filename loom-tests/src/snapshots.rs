//! A restore against the calls that it must not undo.

use std::io::{self, Read};
use std::sync::Arc;

use chickadee::Namespace;

use crate::cache::room_for;
use crate::{model, spawn};

type Numbers = Namespace<u32, u32>;

/// A reader that calls a function before its first read.
struct After<'a, F>(Option<F>, &'a [u8]);

impl<F: FnOnce()> Read for After<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.take().into_iter().for_each(|meanwhile| meanwhile());
        self.1.read(buffer)
    }
}

/// Starts `write` on another thread, once a restore of key 0 has begun.
fn restore_against(write: fn(&Numbers)) -> Option<u32> {
    let (entries, mut bytes, mut other) =
        (Arc::new(room_for(4).build().namespace("numbers").build()), Vec::new(), None);
    entries.insert(0, 1);
    entries.save_to(&mut bytes, 0).unwrap();
    entries.clear();
    let theirs = Arc::clone(&entries);
    let start = || {
        loom::explore();
        other = Some(spawn(move || write(&theirs)));
    };
    entries.restore_from(After(Some(start), &bytes), 0).unwrap();
    other.unwrap().join().unwrap();
    loom::stop_exploring();
    entries.cache().validate();
    entries.get_clone(&0)
}

#[test]
fn a_restore_against_a_write() {
    model(1, || assert_eq!(restore_against(|entries| drop(entries.remove(&0))), None));
    model(1, || assert_eq!(restore_against(|entries| drop(entries.insert(0, 2))), Some(2)));
}

#[test]
fn a_restore_against_a_bulk_removal() {
    model(1, || assert_eq!(restore_against(Numbers::clear), None));
    model(1, || assert_eq!(restore_against(Numbers::invalidate_all), None));
}
