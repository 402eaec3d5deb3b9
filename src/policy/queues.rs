//! The queues that hold every entry of every policy, in pages of cells.
//!
//! A policy mostly adds at a front and takes from a back, so it walks memory in order, and can see
//! which entries come next without following links. A slot names a cell, and so changes when its
//! entry moves. Taking from the middle leaves a hole, until [`Queues::compact`] merges the page with
//! a neighbour: two neighbours between a queue's ends then hold more than would fit in one.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::places::Places;
use super::segments::Segment;
use super::{Item, SEGMENTS};
use crate::Priority;
use crate::arena::{Slot, Vacancies, prefetch};

/// A slot that no entry has.
pub(super) const NONE: Slot = 0;
const CELLS: usize = if cfg!(any(test, chickadee_loom)) { 4 } else { 16 };
/// How many cells [`Queues::run_after`] gives.
pub(super) const RUN: usize = CELLS / 2;
/// The most vacant pages that are left for reuse. One batch's evictions should fit.
const SPARE: usize = 16;

/// A density class.
pub(super) type Class = u8;

/// Names a queue by its tier, its segment and its class.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Queue(u16);

const PER_TIER: u16 = SEGMENTS as u16;
const PER_CLASS: u16 = PER_TIER * Priority::ALL.len() as u16;

impl Queue {
    /// That of class 0.
    #[inline]
    pub fn new(tier: usize, segment: Segment) -> Self {
        Self(tier as u16 * PER_TIER + u16::from(segment))
    }

    #[inline]
    pub fn tier(self) -> usize {
        usize::from(self.0 % PER_CLASS / PER_TIER)
    }

    #[inline]
    pub fn segment(self) -> Segment {
        (self.0 % PER_TIER) as Segment
    }

    #[inline]
    pub fn class(self) -> Class {
        (self.0 / PER_CLASS) as Class
    }

    #[inline]
    pub fn in_segment(self, segment: Segment) -> Self {
        Self(self.0 - self.0 % PER_TIER + u16::from(segment))
    }

    #[inline]
    pub fn in_class(self, class: Class) -> Self {
        Self(self.0 % PER_CLASS + u16::from(class) * PER_CLASS)
    }
}

/// There is no page 0, which stands for none.
type PageId = u32;

struct Page<T> {
    /// A bit for each cell with an item. Higher cells are nearer the front.
    occupied: u32,
    /// It is higher nearer the front of its queue.
    order: i64,
    older: PageId,
    newer: PageId,
    queue: Queue,
    /// Whether a hit on one of its entries should queue an event.
    watched: bool,
    /// Whether it is waiting in [`Queues::thinned`].
    thinned: bool,
    data: [u32; CELLS],
    items: [Option<T>; CELLS],
}

/// They are numbered from 1, and boxed so that growing copies none.
struct Pages<T>(Vec<Box<Page<T>>>);

impl<T> Pages<T> {
    #[inline]
    fn get(&self, id: usize) -> Option<&Page<T>> {
        self.0.get(id.wrapping_sub(1)).map(Box::as_ref)
    }

    /// One more than the last page's number.
    fn end(&self) -> usize {
        self.0.len() + 1
    }
}

impl<T> Index<usize> for Pages<T> {
    type Output = Page<T>;

    #[inline]
    fn index(&self, id: usize) -> &Page<T> {
        &self.0[id.wrapping_sub(1)]
    }
}

impl<T> IndexMut<usize> for Pages<T> {
    #[inline]
    fn index_mut(&mut self, id: usize) -> &mut Page<T> {
        &mut self.0[id.wrapping_sub(1)]
    }
}

#[derive(Clone, Copy, Default)]
struct Ends {
    front: PageId,
    back: PageId,
}

/// An occupied cell.
pub(super) struct Node<'a, T> {
    pub item: &'a T,
    /// The evictor's own.
    pub data: &'a mut u32,
    pub queue: Queue,
}

/// What a cell held.
pub(super) struct Taken<T> {
    pub item: T,
    data: u32,
    queue: Queue,
}

impl<T> Taken<T> {
    #[inline]
    pub fn node(&mut self) -> Node<'_, T> {
        Node { item: &self.item, data: &mut self.data, queue: self.queue }
    }
}

pub(super) struct Queues<T> {
    pages: Pages<T>,
    /// As many as have been needed.
    ends: Vec<Ends>,
    /// A bit for each queue of class 0 that is watched, along with its other classes.
    watched: u16,
    vacancies: Vacancies,
    /// Pages that may now fit in one with a neighbour.
    thinned: Vec<PageId>,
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
fn cells(mut bits: u32) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let cell = (bits != 0).then(|| bits.trailing_zeros());
        bits &= bits.wrapping_sub(1);
        cell
    })
}

impl<T> Page<T> {
    fn new() -> Box<Self> {
        let (data, items) = ([0; CELLS], [const { None }; CELLS]);
        Box::new(Self {
            occupied: 0,
            order: 0,
            older: 0,
            newer: 0,
            queue: Queue(0),
            watched: false,
            thinned: false,
            data,
            items,
        })
    }
}

impl<T: Item> Queues<T> {
    pub fn new() -> Self {
        Self {
            pages: Pages(Vec::new()),
            ends: Vec::new(),
            watched: 0,
            vacancies: Vacancies::default(),
            thinned: Vec::new(),
            newest: NONE,
            places: Places::default(),
        }
    }

    #[inline]
    fn ends(&self, queue: Queue) -> Ends {
        self.ends.get(usize::from(queue.0)).copied().unwrap_or_default()
    }

    /// Asks for an event at each hit on an entry in `queue`, which is empty, or in its other classes.
    pub fn watch(&mut self, queue: Queue) {
        self.watched |= 1 << queue.in_class(0).0;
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

    #[inline]
    pub fn node(&mut self, slot: Slot) -> Node<'_, T> {
        let (page, cell) = split(slot);
        let Page { items, data, queue, .. } = &mut self.pages[page];
        let item = items[cell].as_ref().expect("the slot is occupied");
        Node { item, data: &mut data[cell], queue: *queue }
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

    /// A number that is higher nearer the front of an occupied slot's queue.
    pub fn position(&self, slot: Slot) -> i64 {
        self.pages[split(slot).0].order * CELLS as i64 + split(slot).1 as i64
    }

    /// The queue that an occupied slot is in.
    #[inline]
    pub fn queue_of(&self, slot: Slot) -> Queue {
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
    fn first_of(&self, page: PageId, mask: u32) -> Option<Slot> {
        cells(self.pages.get(page as usize)?.occupied & mask).next().map(|cell| join(page, cell))
    }

    #[inline]
    pub fn back(&self, queue: Queue) -> Option<Slot> {
        self.first_of(self.ends(queue).back, u32::MAX)
    }

    /// The back of `queue`, or the slot in front of it if that is the newest insert.
    #[inline]
    pub fn oldest(&self, queue: Queue) -> Option<Slot> {
        let back = self.back(queue)?;
        if back == self.newest { self.after(back) } else { Some(back) }
    }

    /// The next slot towards the front.
    #[cold]
    fn after(&self, slot: Slot) -> Option<Slot> {
        let (page, cell) = split(slot);
        self.first_of(page as PageId, u32::MAX << 1 << cell)
            .or_else(|| self.first_of(self.pages[page].newer, u32::MAX))
    }

    /// The items of a run of cells, `runs` nearer the front than the one with `slot`.
    #[inline]
    pub fn run_after(&self, slot: Slot, runs: usize) -> impl Iterator<Item = &T> {
        let (page, cell) = split(slot);
        let (page, start) = (&self.pages[page], (cell / RUN + runs) * RUN);
        let page = if start < CELLS { Some(page) } else { self.pages.get(page.newer as usize) };
        page.map_or(&[][..], |page| &page.items[start % CELLS..][..RUN]).iter().flatten()
    }

    #[inline]
    pub fn push(&mut self, queue: Queue, item: T, data: u32) -> Slot {
        let mut front = self.ends(queue).front;
        let occupied = self.pages.get(front as usize).map_or(u32::MAX, |page| page.occupied);
        let mut cell = u32::BITS - occupied.leading_zeros();
        if cell as usize >= CELLS {
            (front, cell) = (self.extend(queue), 0);
        }
        self.fill(front, cell, item, data)
    }

    /// As [`push`](Self::push), at the back.
    pub fn push_back(&mut self, queue: Queue, item: T, data: u32) -> Slot {
        let back = self.ends(queue).back;
        match self.back(queue).map_or(0, |slot| split(slot).1) {
            0 => {
                let order = self.pages.get(back as usize).map_or(0, |page| page.order - 1);
                let id = self.add_page(queue, order, 0, back);
                self.note_thinned(back);
                self.fill(id, CELLS as u32 - 1, item, data)
            }
            cell => self.fill(back, cell as u32 - 1, item, data),
        }
    }

    #[inline]
    fn fill(&mut self, id: PageId, cell: u32, item: T, data: u32) -> Slot {
        let (slot, page) = (join(id, cell), &mut self.pages[id as usize]);
        self.places.set(&item, slot, page.watched);
        page.occupied |= 1 << cell;
        page.data[cell as usize] = data;
        page.items[cell as usize] = Some(item);
        slot
    }

    /// Puts `item` in the place of the one at `slot`, and returns that.
    #[inline]
    pub fn replace(&mut self, slot: Slot, item: T) -> T {
        let (page, cell) = split(slot);
        let page = &mut self.pages[page];
        let old = page.items[cell].take().expect("the slot is occupied");
        self.places.set(&old, NONE, false);
        self.places.set(page.items[cell].insert(item), slot, page.watched);
        old
    }

    #[inline]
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

    #[inline]
    pub fn remove(&mut self, slot: Slot) -> Taken<T> {
        if self.newest == slot {
            self.newest = NONE;
        }
        let taken = self.take(slot);
        self.places.set(&taken.item, NONE, false);
        taken
    }

    /// Returns the entry's new slot.
    #[inline]
    pub fn move_to_front(&mut self, queue: Queue, slot: Slot) -> Slot {
        let Taken { item, data, .. } = self.take(slot);
        let to = self.push(queue, item, data);
        if self.newest == slot {
            self.newest = to;
        }
        to
    }

    #[inline]
    fn note_thinned(&mut self, id: PageId) {
        if id != 0 && !core::mem::replace(&mut self.pages[id as usize].thinned, true) {
            self.thinned.push(id);
        }
    }

    /// Makes two pages of `queue` neighbours. Either may be none.
    fn connect(&mut self, queue: Queue, older: PageId, newer: PageId) {
        let ends = &mut self.ends[usize::from(queue.0)];
        *if older == 0 { &mut ends.back } else { &mut self.pages[older as usize].newer } = newer;
        *if newer == 0 { &mut ends.front } else { &mut self.pages[newer as usize].older } = older;
    }

    /// Gives `queue` a new front page.
    #[cold]
    fn extend(&mut self, queue: Queue) -> PageId {
        let older = self.ends(queue).front;
        self.note_thinned(older);
        self.add_page(
            queue,
            self.pages.get(older as usize).map_or(0, |page| page.order + 1),
            older,
            0,
        )
    }

    fn add_page(&mut self, queue: Queue, order: i64, older: PageId, newer: PageId) -> PageId {
        let id = self.vacancies.take(self.pages.end()).unwrap_or_else(|| {
            self.pages.0.push(Page::new());
            (self.pages.end() - 1) as PageId
        });
        let (page, watched) =
            (&mut self.pages[id as usize], self.watched >> queue.in_class(0).0 & 1 == 1);
        (page.order, page.queue, page.watched) = (order, queue, watched);
        if let Some(more) = usize::from(queue.0).checked_sub(self.ends.len()) {
            self.ends.reserve_exact(more + 1);
            self.ends.resize(usize::from(queue.0) + 1, Ends::default());
        }
        self.connect(queue, older, id);
        self.connect(queue, id, newer);
        id
    }

    /// Takes an empty page out of its queue.
    #[cold]
    fn release(&mut self, id: PageId) {
        let Page { queue, older, newer, .. } = self.pages[id as usize];
        self.connect(queue, older, newer);
        self.note_thinned(older);
        self.vacancies.add(id);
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
        moved: &mut impl FnMut(Node<'_, T>, Slot),
    ) -> u32 {
        let source = &mut self.pages[from as usize];
        let (occupied, watched) = (core::mem::take(&mut source.occupied), source.watched);
        source.items.iter().flatten().for_each(|item| self.places.prefetch(item));
        for (cell, place) in cells(occupied).zip(first..) {
            let (old, new) = (join(from, cell), join(to, place));
            self.pages[to as usize].occupied |= 1 << place;
            if old == new {
                continue;
            }
            let source = &mut self.pages[from as usize];
            let (item, data) = (source.items[cell as usize].take(), source.data[cell as usize]);
            item.iter().for_each(|item| self.places.set(item, new, watched));
            let target = &mut self.pages[to as usize];
            (target.items[place as usize], target.data[place as usize]) = (item, data);
            if self.newest == old {
                self.newest = new;
            }
            moved(self.node(new), new);
        }
        first + occupied.count_ones()
    }

    /// Merges thin pages and gives back vacant ones. A page's items move only when that frees a
    /// page. `moved` gets each that does, with its new slot.
    pub fn compact(&mut self, mut moved: impl FnMut(Node<'_, T>, Slot)) {
        while let Some(id) = self.thinned.pop() {
            let page = &mut self.pages[id as usize];
            page.thinned = false;
            let pairs = [(page.older, id), (id, page.newer)];
            if let Some((older, newer)) = pairs.into_iter().find(|&(a, b)| self.fit_in_one(a, b)) {
                let next = self.pour(older, older, 0, &mut moved);
                self.pour(newer, older, next, &mut moved);
                self.release(newer);
            }
        }
        while self.vacancies.count() > SPARE.min(1 + self.pages.end() / 4) {
            let last = (self.pages.end() - 1) as PageId;
            let Page { occupied, order, queue, watched, older, newer, .. } =
                self.pages[last as usize];
            if occupied == 0 {
                self.vacancies.cut_off();
            } else if let Some(hole) = self.vacancies.take(self.pages.end()) {
                let page = &mut self.pages[hole as usize];
                (page.order, page.queue, page.watched) = (order, queue, watched);
                self.pour(last, hole, 0, &mut moved);
                self.connect(queue, older, hole);
                self.connect(queue, hole, newer);
            }
            self.pages.0.pop();
        }
        let len = self.pages.end();
        if len < self.pages.0.capacity() / 4 {
            self.pages.0.shrink_to(2 * len);
        }
        self.vacancies.shrink(len, 4 * len.min(16 * SPARE));
        self.thinned.shrink_to(4 * len.min(16 * SPARE));
    }
}

#[cfg(any(test, chickadee_loom, fuzzing))]
impl<T: Item> Queues<T> {
    /// The slots of `queue`, from the back.
    pub fn slots(&self, queue: Queue) -> impl Iterator<Item = Slot> {
        core::iter::successors(self.back(queue), |&slot| self.after(slot))
    }

    pub fn all(&self) -> impl Iterator<Item = Queue> + use<T> {
        (0..self.ends.len() as u16).map(Queue)
    }

    /// Panics unless the links and masks agree, and no two pages should have been merged.
    pub fn validate(&self) {
        let mut linked = 0;
        for (queue, ends) in self.all().zip(&self.ends) {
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
        assert_eq!(1 + linked + self.vacancies.count(), self.pages.end());
        for page in &self.pages.0 {
            let filled =
                (0..).zip(&page.items).filter_map(|(cell, item)| item.as_ref().and(Some(cell)));
            assert!(filled.eq(cells(page.occupied)));
        }
        assert!(self.newest == NONE || self.get(self.newest).is_some());
    }
}
