//! What a policy has to do, and what the classic ones have in common.

use alloc::vec::Vec;

use super::queues::{PagedQueues, QueueId, QueueNode};
use super::quota::Quota;
use super::{Exit, Item, MAX_MOVES, Scale, Standing, Worth};
use crate::arena::Slot;

/// One policy, for one priority. Evictors are trait objects, and a batch of inserts or evictions costs one dynamic call.
pub(super) trait Evictor<T: Item> {
    /// Says how much room it has from now on.
    fn set_scale(&mut self, _scale: Scale) {}

    /// A batch of calls is about to start. This is the time to catch up with other partitions.
    fn begin(&mut self) {}

    /// The batch has ended.
    fn end(&mut self) {}

    /// Puts all of `items` in order at the front of `queue`, or of its other classes. The last becomes the newest.
    /// There is at least one. Returns the sum of their sizes.
    fn insert_all(
        &mut self,
        queues: &mut PagedQueues<T>,
        queue: QueueId,
        items: &mut Vec<T>,
    ) -> u128;

    /// A read event has arrived.
    fn hit(&mut self, queues: &mut PagedQueues<T>, slot: Slot);

    fn wants_misses(&self) -> bool {
        false
    }

    /// A read has missed, while some evictor wanted to know. It stands for `count` misses.
    fn miss(&mut self, _hash: u64, _count: usize) {}

    /// The item at `slot` has just taken the place of `old`.
    fn replace(&mut self, queues: &mut PagedQueues<T>, slot: Slot, _old: &T) {
        self.hit(queues, slot);
    }

    /// Takes out victims until the quota is met, or there is none. The newest insert is never one.
    fn evict(&mut self, queues: &mut PagedQueues<T>, quota: &mut Quota, victims: &mut Vec<T>);

    /// What the entry that it values least is worth, other than the newest insert.
    fn least_worth(&mut self, queues: &mut PagedQueues<T>) -> Option<Worth>;

    /// The node has been taken out of its queue.
    fn removed(&mut self, _queues: &mut PagedQueues<T>, _node: QueueNode<'_, T>, _exit: Exit) {}

    /// The cache has room.
    fn relax(&mut self, _queues: &mut PagedQueues<T>) {}

    /// How much an entry is worth keeping beside the evictor's others, and what is known of it. Of two that are
    /// worth the same, the one nearer the front of its queue is better.
    fn appraise(&self, queues: &PagedQueues<T>, slot: Slot) -> (f64, Standing) {
        let stage = 1 + queues.queue_of(slot).segment();
        (stage.into(), Standing { stage, uses: stage, idle: 0 })
    }

    /// Takes an entry from a snapshot, which is worth less than those before it. `queue` is the first.
    fn restore(&mut self, queues: &mut PagedQueues<T>, queue: QueueId, item: T, standing: Standing);

    /// Compaction has moved the node.
    fn moved(&mut self, _node: QueueNode<'_, T>) {}

    #[cfg(any(test, chickadee_loom, fuzzing))]
    fn validate(&self, _queues: &PagedQueues<T>) {}
}

#[inline]
pub(super) fn sum_of_sizes<T: Item>(items: &[T]) -> u128 {
    items.iter().map(|item| item.size() as u128).sum()
}

/// A policy that keeps its entries in one order, and evicts the first.
pub(super) trait Classic<T: Item>: Evictor<T> {
    /// The first entry other than the newest insert.
    fn first(&self, queues: &PagedQueues<T>) -> Option<Slot>;

    /// The first entry whose hits have all been counted. An entry is marked when its read event was lost.
    fn victim(&mut self, queues: &mut PagedQueues<T>) -> Option<Slot> {
        for _ in 0..MAX_MOVES {
            let slot = self.first(queues)?;
            if !queues.take_visited(slot) {
                return Some(slot);
            }
            self.hit(queues, slot);
        }
        self.first(queues)
    }

    /// As [`Evictor::evict`].
    fn evict_in_order(
        &mut self,
        queues: &mut PagedQueues<T>,
        quota: &mut Quota,
        victims: &mut Vec<T>,
    ) {
        while quota.wants_more() {
            let Some(slot) = self.victim(queues) else { break };
            if !quota.take(queues.item(slot).size()) {
                break;
            }
            let taken = queues.remove(slot);
            self.removed(queues, taken.node(), Exit::Evicted);
            victims.push(taken.item);
        }
    }
}
