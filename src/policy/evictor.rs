//! What a policy has to do, and the loops that apply it to a batch of entries.

use alloc::vec::Vec;

use super::queues::{Node, Queue, Queues};
use super::quota::Quota;
use super::{Exit, Item, MAX_MOVES, Scale, Standing, Worth};
use crate::arena::Slot;

/// One policy, for one priority. Its caller takes entries out of their queues.
///
/// Evictors are trait objects. [`insert_all`](Self::insert_all) and [`evict`](Self::evict) are here so
/// that a batch costs one dynamic call.
pub(super) trait Evictor<T: Item> {
    /// A batch of calls is about to start.
    fn begin(&mut self, _scale: Scale) {}

    /// The batch has ended. This is the time to tell other partitions what it has learnt.
    fn end(&mut self) {}

    /// Puts all of `items` in order at the front of `queue`, or of its other classes. The last becomes the newest.
    fn insert_all(&mut self, queues: &mut Queues<T>, queue: Queue, items: &mut Vec<T>);

    /// A read event has arrived.
    fn hit(&mut self, queues: &mut Queues<T>, slot: Slot);

    fn wants_misses(&self) -> bool {
        false
    }

    /// A read has missed, while some evictor wanted to know. It stands for `count` misses.
    fn miss(&mut self, _hash: u64, _count: usize) {}

    /// The item at `slot` has just taken the place of `old`.
    fn replace(&mut self, queues: &mut Queues<T>, slot: Slot, _old: &T) {
        self.hit(queues, slot);
    }

    /// What to evict next, other than the newest insert. The caller may decide not to. Between this
    /// and [`settle`](Self::settle), it only asks for victims and removes them.
    fn victim(&mut self, queues: &mut Queues<T>) -> Option<Slot>;

    /// What the entry that it values least is worth, other than the newest insert.
    fn least_worth(&mut self, queues: &mut Queues<T>) -> Option<Worth>;

    /// The node has been taken out of its queue.
    fn removed(&mut self, _queues: &mut Queues<T>, _node: Node<'_, T>, _exit: Exit) {}

    /// The cache has room, or has just made it for `newest`, if that is given.
    fn settle(&mut self, _queues: &mut Queues<T>, _newest: Option<Slot>) {}

    /// How much an entry is worth keeping beside the evictor's others, and what is known of it. Of two that are
    /// worth the same, the one nearer the front of its queue is better.
    fn appraise(&self, queues: &Queues<T>, slot: Slot) -> (f64, Standing) {
        let stage = 1 + queues.queue_of(slot).segment();
        (stage.into(), Standing { stage, uses: stage, idle: 0 })
    }

    /// Takes an entry from a snapshot, which is worth less than those before it. `queue` is the first.
    fn restore(&mut self, queues: &mut Queues<T>, queue: Queue, item: T, standing: Standing);

    /// Compaction has moved the node to `slot`.
    fn moved(&mut self, _node: Node<'_, T>, _slot: Slot) {}

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, _queues: &Queues<T>) {}

    /// Adds victims until the quota is met, or there is none.
    fn evict(&mut self, queues: &mut Queues<T>, quota: &mut Quota, victims: &mut Vec<T>) {
        let mut left = *quota;
        while left.wants_more() {
            let Some(slot) = self.victim(queues) else { break };
            if !left.take(queues.item(slot).size()) {
                break;
            }
            let mut taken = queues.remove(slot);
            self.removed(queues, taken.node(), Exit::Evicted);
            victims.push(taken.item);
        }
        *quota = left;
    }
}

/// The first victim that `pick` offers whose hits have all been counted. An entry is marked when
/// its read event was lost.
pub(super) fn unvisited<T: Item, E: Evictor<T>>(
    evictor: &mut E,
    queues: &mut Queues<T>,
    pick: impl Fn(&E, &Queues<T>) -> Option<Slot>,
) -> Option<Slot> {
    for _ in 0..MAX_MOVES {
        let slot = pick(evictor, queues)?;
        if !queues.take_visited(slot) {
            return Some(slot);
        }
        evictor.hit(queues, slot);
    }
    pick(evictor, queues)
}
