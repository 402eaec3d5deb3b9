//! The queues that hold every entry of every policy, in pages of cells.
//!
//! A policy mostly adds at a front and takes from a back, so it walks memory in order, and can see
//! which entries come next without following links. A slot names a cell, and so changes when its
//! entry moves. Taking from the middle leaves a hole, until [`PagedQueues::compact`] merges the page with
//! a neighbour: two neighbours between a queue's ends then hold more than would fit in one.
//!
//! The lists of vacant and of thinned pages run through the pages' own headers, so they allocate nothing.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::places::Places;
use super::segments::SegmentId;
use super::{Item, SEGMENTS};
use crate::arena::{Slot, prefetch};

/// A slot that no entry has.
pub(super) const NONE: Slot = 0;
const CELLS: usize = if cfg!(any(test, chickadee_loom)) { 4 } else { 16 };
/// How many cells [`PagedQueues::run_after`] gives.
pub(super) const RUN: usize = CELLS / 2;
/// The most vacant pages that are left for reuse. One batch's evictions should fit.
const SPARE: usize = 16;

/// A density class.
pub(super) type DensityClass = u8;

/// Names a queue. From the lowest, it has two bits for its segment, two for its tier, and then its class.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct QueueId(u16);

impl QueueId {
    /// The pages that are waiting for reuse. They are in a segment that no policy has.
    const VACANT: QueueId = {
        assert!(SEGMENTS <= 3);
        QueueId(3)
    };

    /// That of class 0.
    #[inline]
    pub fn new(tier: usize, segment: SegmentId) -> Self {
        Self((tier as u16) << 2 | u16::from(segment))
    }

    #[inline]
    pub fn tier(self) -> usize {
        usize::from(self.0 >> 2 & 3)
    }

    #[inline]
    pub fn segment(self) -> SegmentId {
        (self.0 & 3) as SegmentId
    }

    #[inline]
    pub fn class(self) -> DensityClass {
        (self.0 >> 4) as DensityClass
    }

    #[inline]
    pub fn in_segment(self, segment: SegmentId) -> Self {
        Self(self.0 & !3 | u16::from(segment))
    }

    #[inline]
    pub fn in_class(self, class: DensityClass) -> Self {
        Self(self.0 & 15 | u16::from(class) << 4)
    }
}

/// There is no page 0, which stands for none.
type PageId = u32;

/// A bit for each cell of a page. Higher cells are nearer the front.
type Mask = u16;

const FULL: Mask = Mask::MAX >> (Mask::BITS as usize - CELLS);
/// The highest mask whose last cell is free.
const HAS_ROOM: Mask = FULL >> 1;
/// Ends the list of thinned pages.
const LAST: PageId = PageId::MAX;

struct QueuePage<T> {
    occupied: Mask,
    queue: QueueId,
    older: PageId,
    newer: PageId,
    /// The next in the list of thinned pages, or 0 if it is not in that.
    next_thinned: PageId,
    /// It is higher nearer the front of its queue.
    order: i64,
    data: [u32; CELLS],
    items: [Option<T>; CELLS],
}

/// They are numbered from 1, and boxed so that growing copies none.
struct Pages<T>(Vec<Box<QueuePage<T>>>);

impl<T> Pages<T> {
    #[inline]
    fn get(&self, id: usize) -> Option<&QueuePage<T>> {
        self.0.get(id.wrapping_sub(1)).map(Box::as_ref)
    }

    /// One more than the last page's number.
    fn end(&self) -> usize {
        self.0.len() + 1
    }
}

impl<T> Index<usize> for Pages<T> {
    type Output = QueuePage<T>;

    #[inline]
    fn index(&self, id: usize) -> &QueuePage<T> {
        &self.0[id.wrapping_sub(1)]
    }
}

impl<T> IndexMut<usize> for Pages<T> {
    #[inline]
    fn index_mut(&mut self, id: usize) -> &mut QueuePage<T> {
        &mut self.0[id.wrapping_sub(1)]
    }
}

#[derive(Clone, Copy, Default)]
struct Ends {
    front: PageId,
    back: PageId,
}

/// An entry, as its cell has it.
pub(super) struct QueueNode<'a, T> {
    pub item: &'a T,
    /// The evictor's own.
    pub data: u32,
    pub queue: QueueId,
    pub slot: Slot,
}

/// What a cell held.
pub(super) struct Taken<T> {
    pub item: T,
    data: u32,
    queue: QueueId,
}

impl<T> Taken<T> {
    #[inline]
    pub fn node(&self) -> QueueNode<'_, T> {
        QueueNode { item: &self.item, data: self.data, queue: self.queue, slot: NONE }
    }
}

pub(super) struct PagedQueues<T> {
    pages: Pages<T>,
    /// As many as have been needed.
    ends: Vec<Ends>,
    /// A bit for each queue of class 0 that is watched, along with its other classes.
    watched: u16,
    /// How many pages are vacant.
    vacant: usize,
    /// The first of the pages that may now fit in one with a neighbour.
    thinned: PageId,
    /// The latest insert, which only a later one may evict. It follows its entry.
    pub newest: Slot,
    pub places: Places,
}

#[inline]
fn split(slot: Slot) -> (usize, usize) {
    (slot as usize / CELLS, slot as usize % CELLS)
}

#[inline]
fn join(page: PageId, cell: u32) -> Slot {
    page * CELLS as Slot + cell
}

/// The numbers of the set bits, lowest first.
#[inline]
fn cells(mut bits: Mask) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let cell = (bits != 0).then(|| bits.trailing_zeros());
        bits &= bits.wrapping_sub(1);
        cell
    })
}

impl<T> QueuePage<T> {
    fn new() -> Box<Self> {
        let (data, items) = ([0; CELLS], [const { None }; CELLS]);
        Box::new(Self {
            occupied: 0,
            order: 0,
            older: 0,
            newer: 0,
            queue: QueueId(0),
            next_thinned: 0,
            data,
            items,
        })
    }

    #[inline(always)]
    fn fill(&mut self, cell: usize, item: T, data: u32) -> &T {
        self.occupied |= 1 << cell;
        self.data[cell] = data;
        self.items[cell].insert(item)
    }

    #[inline(always)]
    fn node(&self, id: PageId, cell: usize) -> QueueNode<'_, T> {
        let item = self.items[cell].as_ref().expect("the slot is occupied");
        QueueNode { item, data: self.data[cell], queue: self.queue, slot: join(id, cell as u32) }
    }
}

impl<T: Item> PagedQueues<T> {
    pub fn new() -> Self {
        Self {
            pages: Pages(Vec::new()),
            ends: Vec::new(),
            watched: 0,
            vacant: 0,
            thinned: LAST,
            newest: NONE,
            places: Places::default(),
        }
    }

    #[inline]
    fn ends(&self, queue: QueueId) -> Ends {
        self.ends.get(usize::from(queue.0)).copied().unwrap_or_default()
    }

    /// Asks for an event at each hit on an entry in `queue`, which is empty, or in its other classes.
    pub fn watch(&mut self, queue: QueueId) {
        self.watched |= 1 << queue.in_class(0).0;
    }

    #[inline]
    fn is_watched(&self, queue: QueueId) -> bool {
        self.watched >> queue.in_class(0).0 & 1 == 1
    }

    /// The item at `slot`, which may be stale.
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&T> {
        let (page, cell) = split(slot);
        self.pages.get(page)?.items[cell].as_ref()
    }

    #[inline]
    pub fn item(&self, slot: Slot) -> &T {
        self.get(slot).expect("the slot is occupied")
    }

    #[inline(always)]
    pub fn node(&self, slot: Slot) -> QueueNode<'_, T> {
        let (page, cell) = split(slot);
        self.pages[page].node(page as PageId, cell)
    }

    /// Whether there has been a hit that the policy has not counted. It clears the mark.
    #[inline]
    pub fn take_visited(&mut self, slot: Slot) -> bool {
        let (page, cell) = split(slot);
        self.places
            .take_visited(self.pages[page].items[cell].as_ref().expect("the slot is occupied"))
    }

    #[inline]
    pub fn data(&self, slot: Slot) -> u32 {
        self.pages[split(slot).0].data[split(slot).1]
    }

    #[inline]
    pub fn set_data(&mut self, slot: Slot, data: u32) {
        self.pages[split(slot).0].data[split(slot).1] = data;
    }

    /// A number that is higher nearer the front of an occupied slot's queue.
    pub fn position(&self, slot: Slot) -> i64 {
        self.pages[split(slot).0].order * CELLS as i64 + split(slot).1 as i64
    }

    /// The queue that an occupied slot is in.
    #[inline]
    pub fn queue_of(&self, slot: Slot) -> QueueId {
        self.pages[split(slot).0].queue
    }

    /// Every item, in no order.
    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.pages.0.iter().flat_map(|page| page.items.iter().flatten())
    }

    /// `slot` may be stale.
    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let (page, cell) = split(slot);
        if let Some(page) = self.pages.get(page) {
            prefetch(&page.occupied);
            prefetch(&page.data[cell]);
            prefetch(&page.items[cell]);
        }
    }

    #[inline]
    fn first_of(&self, page: PageId, mask: Mask) -> Option<Slot> {
        cells(self.pages.get(page as usize)?.occupied & mask).next().map(|cell| join(page, cell))
    }

    #[inline]
    pub fn back(&self, queue: QueueId) -> Option<Slot> {
        self.first_of(self.ends(queue).back, FULL)
    }

    /// The back of `queue`, or the entry in front of it if that is the newest insert.
    #[inline(always)]
    pub fn oldest(&self, queue: QueueId) -> Option<QueueNode<'_, T>> {
        let id = self.ends.get(usize::from(queue.0))?.back;
        let page = self.pages.get(id as usize)?;
        let back = page.node(id, page.occupied.trailing_zeros() as usize % CELLS);
        if back.slot == self.newest {
            self.after(back.slot).map(|at| self.node(at))
        } else {
            Some(back)
        }
    }

    /// The next slot towards the front.
    #[cold]
    #[inline(never)]
    fn after(&self, slot: Slot) -> Option<Slot> {
        let (page, cell) = split(slot);
        self.first_of(page as PageId, FULL << 1 << cell)
            .or_else(|| self.first_of(self.pages[page].newer, FULL))
    }

    /// The items of a run of cells, `runs` nearer the front than the one with `slot`.
    #[inline]
    pub fn run_after(&self, slot: Slot, runs: usize) -> impl Iterator<Item = &T> {
        let (page, cell) = split(slot);
        let (page, start) = (&self.pages[page], (cell / RUN + runs) * RUN);
        let page = if start < CELLS { Some(page) } else { self.pages.get(page.newer as usize) };
        page.map_or(&[][..], |page| &page.items[start % CELLS..][..RUN]).iter().flatten()
    }

    /// The free cell at the front of `queue`, which the caller has to fill.
    #[inline(always)]
    fn front_cell(&mut self, queue: QueueId) -> (PageId, usize) {
        let front = self.ends(queue).front;
        match self.pages.get(front as usize).map_or(FULL, |page| page.occupied) {
            occupied @ 1..=HAS_ROOM => (front, occupied.ilog2() as usize + 1),
            _ => (self.add_front_page(queue), 0),
        }
    }

    #[cold]
    #[inline(never)]
    fn add_front_page(&mut self, queue: QueueId) -> PageId {
        let older = self.ends(queue).front;
        let order = self.pages.get(older as usize).map_or(0, |page| page.order + 1);
        self.note_thinned(older);
        self.add_page(queue, order, older, 0)
    }

    #[inline(always)]
    pub fn push(&mut self, queue: QueueId, item: T, data: u32) -> Slot {
        let (id, cell) = self.front_cell(queue);
        self.fill(queue, id, cell as u32, item, data)
    }

    /// Pushes all of `items`, each to the queue and with the data that `place` gives it. The last becomes the newest.
    #[inline(always)]
    pub fn push_all(&mut self, items: &mut Vec<T>, mut place: impl FnMut(&T) -> (QueueId, u32)) {
        let (mut open, mut slot, mut is_watched) = (None::<&mut QueuePage<T>>, self.newest, false);
        for item in items.drain(..) {
            let (queue, data) = place(&item);
            slot += 1;
            let page = match open {
                Some(page) if page.queue == queue && split(slot).1 != 0 => page,
                _ => {
                    let (id, cell) = self.front_cell(queue);
                    (slot, is_watched) = (join(id, cell as u32), self.is_watched(queue));
                    &mut self.pages[id as usize]
                }
            };
            self.places.set(page.fill(split(slot).1, item, data), slot, is_watched);
            open = Some(page);
        }
        self.newest = slot;
    }

    /// As [`push`](Self::push), at the back.
    pub fn push_back(&mut self, queue: QueueId, item: T, data: u32) -> Slot {
        let back = self.ends(queue).back;
        match self.back(queue).map_or(0, |slot| split(slot).1) {
            0 => {
                let order = self.pages.get(back as usize).map_or(0, |page| page.order - 1);
                let id = self.add_page(queue, order, 0, back);
                self.note_thinned(back);
                self.fill(queue, id, CELLS as u32 - 1, item, data)
            }
            cell => self.fill(queue, back, cell as u32 - 1, item, data),
        }
    }

    #[inline(always)]
    fn fill(&mut self, queue: QueueId, id: PageId, cell: u32, item: T, data: u32) -> Slot {
        let (slot, is_watched) = (join(id, cell), self.is_watched(queue));
        self.places.set(self.pages[id as usize].fill(cell as usize, item, data), slot, is_watched);
        slot
    }

    /// Puts `item` in the place of the one at `slot`, and returns that.
    #[inline]
    pub fn replace(&mut self, slot: Slot, item: T) -> T {
        let ((page, cell), is_watched) = (split(slot), self.is_watched(self.queue_of(slot)));
        let page = &mut self.pages[page];
        let old = page.items[cell].take().expect("the slot is occupied");
        self.places.set(&old, NONE, false);
        self.places.set(page.items[cell].insert(item), slot, is_watched);
        old
    }

    #[inline(always)]
    fn take(&mut self, slot: Slot) -> Taken<T> {
        let (id, cell) = split(slot);
        let page = &mut self.pages[id];
        let item = page.items[cell].take().expect("the slot is occupied");
        let taken = Taken { item, data: page.data[cell], queue: page.queue };
        page.occupied &= !(1 << cell);
        if page.occupied == 0 {
            self.release(id as PageId);
        } else if page.older != 0 {
            self.note_thinned(id as PageId);
        }
        taken
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) -> Taken<T> {
        if self.newest == slot {
            self.newest = NONE;
        }
        let taken = self.take(slot);
        self.places.set(&taken.item, NONE, false);
        taken
    }

    /// Moves an entry to the front of the queue that `change` gives, with the data that it gives. Returns the new slot.
    #[inline(always)]
    pub fn move_to_front(
        &mut self,
        slot: Slot,
        change: impl FnOnce(QueueNode<'_, T>) -> (QueueId, u32),
    ) -> Slot {
        let taken = self.take(slot);
        let (queue, data) = change(taken.node());
        let to = self.push(queue, taken.item, data);
        if self.newest == slot {
            self.newest = to;
        }
        to
    }

    /// `id` may be none.
    #[inline]
    fn note_thinned(&mut self, id: PageId) {
        if id != 0 {
            let page = &mut self.pages[id as usize];
            if page.next_thinned == 0 && page.occupied != FULL {
                page.next_thinned = core::mem::replace(&mut self.thinned, id);
            }
        }
    }

    /// Makes two pages of `queue` neighbours. Either may be none.
    #[inline(always)]
    fn connect(&mut self, queue: QueueId, older: PageId, newer: PageId) {
        let ends = &mut self.ends[usize::from(queue.0)];
        *if older == 0 { &mut ends.back } else { &mut self.pages[older as usize].newer } = newer;
        *if newer == 0 { &mut ends.front } else { &mut self.pages[newer as usize].older } = older;
    }

    /// Puts a page in `queue`, between two neighbours.
    #[inline(always)]
    fn link(&mut self, id: PageId, queue: QueueId, older: PageId, newer: PageId) {
        self.pages[id as usize].queue = queue;
        self.connect(queue, older, id);
        self.connect(queue, id, newer);
    }

    #[inline(always)]
    fn unlink(&mut self, id: PageId) {
        let QueuePage { queue, older, newer, .. } = self.pages[id as usize];
        self.connect(queue, older, newer);
    }

    /// Puts an empty page in `queue`, between two neighbours.
    #[inline]
    fn add_page(&mut self, queue: QueueId, order: i64, older: PageId, newer: PageId) -> PageId {
        if self.vacant == 0 || usize::from(queue.0) >= self.ends.len() {
            self.allocate(queue);
        }
        let id = self.ends(QueueId::VACANT).front;
        self.unlink(id);
        self.vacant -= 1;
        self.pages[id as usize].order = order;
        self.link(id, queue, older, newer);
        id
    }

    /// Sees to it that `queue` has ends, and that a page is vacant.
    #[cold]
    fn allocate(&mut self, queue: QueueId) {
        let len = self.ends.len().max(usize::from(queue.0.max(QueueId::VACANT.0)) + 1);
        self.ends.reserve_exact(len - self.ends.len());
        self.ends.resize(len, Ends::default());
        if self.vacant == 0 {
            self.pages.0.push(QueuePage::new());
            self.vacate((self.pages.end() - 1) as PageId);
        }
    }

    #[inline(always)]
    fn vacate(&mut self, id: PageId) {
        self.link(id, QueueId::VACANT, self.ends(QueueId::VACANT).front, 0);
        self.vacant += 1;
    }

    /// Takes an empty page out of its queue.
    #[cold]
    #[inline(never)]
    fn release(&mut self, id: PageId) {
        self.note_thinned(self.pages[id as usize].older);
        self.unlink(id);
        self.vacate(id);
    }

    /// How many items a page has, if it is between the ends of a queue.
    fn inner_len(&self, id: PageId) -> Option<usize> {
        let page = self.pages.get(id as usize)?;
        (page.occupied != 0 && page.older != 0 && page.newer != 0)
            .then(|| page.occupied.count_ones() as usize)
    }

    fn fit_in_one(&self, older: PageId, newer: PageId) -> bool {
        self.inner_len(older).zip(self.inner_len(newer)).is_some_and(|(a, b)| a + b <= CELLS)
    }

    /// Moves the items of `from` to `to`, from the cell `first` on. Returns the cell after the last.
    fn pour(
        &mut self,
        from: PageId,
        to: PageId,
        first: u32,
        moved: &mut impl FnMut(QueueNode<'_, T>),
    ) -> u32 {
        let is_watched = self.is_watched(self.pages[to as usize].queue);
        let source = &mut self.pages[from as usize];
        let occupied = core::mem::take(&mut source.occupied);
        source.items.iter().flatten().for_each(|item| self.places.prefetch(item));
        for (cell, place) in cells(occupied).zip(first..) {
            let (old, new) = (join(from, cell), join(to, place));
            self.pages[to as usize].occupied |= 1 << place;
            if old == new {
                continue;
            }
            let source = &mut self.pages[from as usize];
            let (item, data) = (source.items[cell as usize].take(), source.data[cell as usize]);
            item.iter().for_each(|item| self.places.set(item, new, is_watched));
            let target = &mut self.pages[to as usize];
            (target.items[place as usize], target.data[place as usize]) = (item, data);
            if self.newest == old {
                self.newest = new;
            }
            moved(self.node(new));
        }
        first + occupied.count_ones()
    }

    /// Merges thin pages and gives back vacant ones. A page's items move only when that frees a
    /// page. `moved` gets each that does, with its new slot.
    #[inline]
    pub fn compact(&mut self, mut moved: impl FnMut(QueueNode<'_, T>)) {
        if self.thinned != LAST {
            self.merge_thinned(&mut moved);
        }
        if self.has_too_many_vacant() {
            self.free_vacant(&mut moved);
        }
    }

    #[inline(never)]
    fn merge_thinned(&mut self, moved: &mut impl FnMut(QueueNode<'_, T>)) {
        while self.thinned != LAST {
            let id = self.thinned;
            let page = &mut self.pages[id as usize];
            self.thinned = core::mem::take(&mut page.next_thinned);
            let pairs = [(page.older, id), (id, page.newer)];
            if let Some((older, newer)) = pairs.into_iter().find(|&(a, b)| self.fit_in_one(a, b)) {
                let next = self.pour(older, older, 0, moved);
                self.pour(newer, older, next, moved);
                self.release(newer);
            }
        }
    }

    #[inline]
    fn has_too_many_vacant(&self) -> bool {
        self.vacant > 1 && self.vacant > SPARE.min(1 + self.pages.end() / 4)
    }

    /// Only the last page can be freed, so if that is in use, a vacant one takes its place.
    #[inline(never)]
    fn free_vacant(&mut self, moved: &mut impl FnMut(QueueNode<'_, T>)) {
        while self.has_too_many_vacant() {
            let last = (self.pages.end() - 1) as PageId;
            let QueuePage { order, queue, older, newer, .. } = self.pages[last as usize];
            self.unlink(last);
            if queue == QueueId::VACANT {
                self.vacant -= 1;
            } else {
                let hole = self.add_page(queue, order, older, newer);
                self.pour(last, hole, 0, moved);
            }
            self.pages.0.pop();
        }
        if self.pages.end() < self.pages.0.capacity() / 4 {
            self.pages.0.shrink_to(2 * self.pages.end());
        }
    }
}

#[cfg(any(test, chickadee_loom, fuzzing))]
impl<T: Item> PagedQueues<T> {
    /// The slots of `queue`, from the back.
    pub fn slots(&self, queue: QueueId) -> impl Iterator<Item = Slot> {
        core::iter::successors(self.back(queue), |&slot| self.after(slot))
    }

    pub fn all(&self) -> impl Iterator<Item = QueueId> + use<T> {
        (0..self.ends.len() as u16).map(QueueId).filter(|&queue| queue != QueueId::VACANT)
    }

    /// Panics unless the links and masks agree, and no two pages should have been merged.
    pub fn validate(&self) {
        let mut linked = 0;
        for queue in self.all() {
            let ends = self.ends(queue);
            let (mut older, mut id) = (0, ends.back);
            while id != 0 {
                let page = &self.pages[id as usize];
                assert_eq!((page.older, page.queue), (older, queue));
                assert!(page.occupied != 0 && !self.fit_in_one(older, id));
                assert!(
                    self.pages.get(older as usize).is_none_or(|older| older.order < page.order)
                );
                (older, id, linked) = (id, page.newer, linked + 1);
            }
            assert_eq!(older, ends.front);
        }
        let page = |id: PageId| self.pages.get(id as usize);
        let vacant =
            core::iter::successors(page(self.ends(QueueId::VACANT).back), |at| page(at.newer));
        assert_eq!(vacant.filter(|page| page.occupied == 0).count(), self.vacant);
        assert_eq!(1 + linked + self.vacant, self.pages.end());
        for page in &self.pages.0 {
            let filled =
                (0..).zip(&page.items).filter_map(|(cell, item)| item.as_ref().and(Some(cell)));
            assert!(filled.eq(cells(page.occupied)));
        }
        assert!(self.newest == NONE || self.get(self.newest).is_some());
    }
}
