//! What works in the child of a `fork`.

use chickadee::Cache;

use crate::tools::*;

#[test]
fn a_child_can_read_any_cache_and_drop_one_that_has_a_background_thread() {
    for mode in MODES {
        let cache = Cache::builder(MIB).maintenance(mode).build();
        let entries = numbers(&cache);
        access(&entries, 0..1000);
        // SAFETY: the child uses only this cache and the allocator, and ends without running handlers.
        let child = unsafe { libc::fork() };
        if child == 0 {
            let in_child = move || (present(&entries, 0..1000) == 1000, drop((entries, cache))).0;
            let has_passed = std::panic::catch_unwind(in_child).unwrap_or(false);
            // SAFETY: as above.
            unsafe { libc::_exit(i32::from(!has_passed)) };
        }
        let status = std::cell::Cell::new(-1);
        // SAFETY: the pointer is to an `i32`, and the process is this one's child.
        eventually(|| unsafe { libc::waitpid(child, status.as_ptr(), libc::WNOHANG) } == child);
        assert_eq!(status.get(), 0, "{mode:?}");
    }
}
