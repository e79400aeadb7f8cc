//! An ordered map in copy-on-write pages, which tracks its changes since the last commit.
//!
//! The rows are divided into pages by key. A page is open (decoded rows that can be changed),
//! packed (compressed, as on tape), or both. Changing a row opens its page, a page that grows too
//! heavy is split, and only the most recently opened pages stay open. This gives three properties:
//!
//! - A commit costs only its changes, because every change is also recorded in a separate map.
//! - A snapshot can be encoded while the tree goes on changing, because a clone shares the pages.
//! - A load does not decode the tree, because a snapshot's pages are kept packed until they are
//!   used.

use std::collections::{BTreeMap, VecDeque, btree_map};
use std::num::NonZeroUsize;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::page::{Field, PAGE_WEIGHT, PackedPage};
use crate::{Error, Result, cbor};

/// With more pages than this open for change, the oldest is packed again. As many packed pages are
/// also kept decoded, for reading.
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(if cfg!(test) { 4 } else { 512 }).unwrap();

/// Whether a change is to go in the next commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrackChanges {
    Yes,
    No,
}

type Rows<K, V> = Arc<Vec<(K, V)>>;

/// A page, in open form, packed form or both. Clones of a table share it, so it is packed only
/// once.
#[derive(Clone)]
struct Page<K, V> {
    open: Option<Rows<K, V>>,
    /// The weight of the open rows.
    weight: usize,
    packed: OnceLock<PackedPage>,
}

#[derive(Clone)]
struct Change<V> {
    /// None if the row is gone.
    value: Option<V>,
    /// Whether the last commit had the row. If not, removing it leaves nothing to record.
    committed: bool,
}

/// A cache of pages decoded for reading. The key is the address of the page's zstd frame. The value
/// holds that frame too, so the address cannot be reused while it is a key.
type Decoded<K, V> = LruCache<usize, (PackedPage, Rows<K, V>)>;

#[derive(Clone)]
pub struct Table<K, V> {
    number: u8,
    /// The pages, each under a lower bound of its keys.
    pages: BTreeMap<K, Arc<Page<K, V>>>,
    rows: u64,
    /// The keys of the pages that were opened, oldest first.
    opened: VecDeque<K>,
    max_open_pages: usize,
    decoded: Arc<Mutex<Decoded<K, V>>>,
    changes: BTreeMap<K, Change<V>>,
    changed_weight: usize,
}

impl<K: Field + Ord, V: Field> Table<K, V> {
    pub fn new(number: u8) -> Self {
        Self::with_cached_pages(number, CACHED_PAGES)
    }

    /// A table that keeps up to `pages` pages open, and as many others decoded.
    pub fn with_cached_pages(number: u8, pages: NonZeroUsize) -> Self {
        Self {
            number,
            pages: BTreeMap::new(),
            rows: 0,
            opened: VecDeque::new(),
            max_open_pages: pages.get(),
            decoded: Arc::new(Mutex::new(LruCache::new(pages))),
            changes: BTreeMap::new(),
            changed_weight: 0,
        }
    }

    pub fn get(&self, key: &K) -> Result<Option<V>> {
        let Some((from, page)) = self.pages.range(..=key).next_back() else { return Ok(None) };
        let rows = self.rows_of(from, page)?;
        Ok(search(&rows, key).ok().map(|index| rows[index].1.clone()))
    }

    /// The last row before `key`.
    pub fn before(&self, key: &K) -> Result<Option<(K, V)>> {
        for (from, page) in self.pages.range(..key).rev() {
            let rows = self.rows_of(from, page)?;
            if let Some(row) = rows[..rows.partition_point(|row| row.0 < *key)].last() {
                return Ok(Some(row.clone()));
            }
        }
        Ok(None)
    }

    /// The rows from `key` on, for as long as their keys are `wanted`.
    pub fn scan(
        &self,
        key: K,
        wanted: impl Fn(&K) -> bool,
    ) -> impl Iterator<Item = Result<(K, V)>> {
        let start = self.pages.range(..=&key).next_back().map_or(&key, |(from, _)| from);
        let mut pages = self.pages.range(start..);
        let mut rows = Rows::<K, V>::default();
        let mut index = 0;
        std::iter::from_fn(move || {
            while index == rows.len() {
                let (from, page) =
                    pages.next().filter(|(from, _)| **from <= key || wanted(from))?;
                match self.rows_of(from, page) {
                    Ok(next) => {
                        index = next.partition_point(|row| row.0 < key);
                        rows = next;
                    }
                    Err(error) => return Some(Err(error)),
                }
            }
            index += 1;
            Some(&rows[index - 1]).filter(|row| wanted(&row.0)).cloned().map(Ok)
        })
    }

    pub fn put(&mut self, key: K, value: V) -> Result<()> {
        let existed = self.set(&key, Some(value.clone()))?;
        self.track_change(key, Some(value), existed);
        Ok(())
    }

    pub fn remove(&mut self, key: &K) -> Result<()> {
        if self.set(key, None)? {
            self.track_change(key.clone(), None, true);
        }
        Ok(())
    }

    /// Removes the rows that [`Table::scan`] would give.
    pub fn remove_range(
        &mut self,
        key: K,
        wanted: impl Fn(&K) -> bool,
        track: TrackChanges,
    ) -> Result<()> {
        for (key, _) in self.scan(key, wanted).collect::<Result<Vec<_>>>()? {
            match track {
                TrackChanges::Yes => self.remove(&key)?,
                TrackChanges::No => {
                    self.set(&key, None)?;
                }
            }
        }
        Ok(())
    }

    /// Removes the rows in `keys` without tracking that. Only the pages at its ends are decoded.
    pub fn drop_range(&mut self, keys: Range<K>) -> Result<()> {
        let mut inside: Vec<_> =
            self.pages.range(keys.clone()).map(|(from, _)| from.clone()).collect();
        // The last may reach beyond the range.
        inside.pop();
        for from in inside {
            let page = self.pages.remove(&from).expect("it has just been listed");
            let packed_rows = || page.packed.get().map_or(0, |packed| packed.rows.into());
            self.rows -= page.open.as_ref().map_or_else(packed_rows, |rows| rows.len() as u64);
        }
        self.changes.retain(|key, change| {
            let is_dropped = keys.contains(key);
            if is_dropped {
                self.changed_weight -= key.weight() + 1 + change.value.weight();
            }
            !is_dropped
        });
        self.remove_range(keys.start, |key| *key < keys.end, TrackChanges::No)
    }

    /// Removes the rows from `key` on that are not `kept`, and counts them.
    pub fn retain(&mut self, key: K, kept: impl Fn(&K) -> Result<bool>) -> Result<usize> {
        let mut unwanted = Vec::new();
        for row in self.scan(key, |_| true) {
            let (key, _) = row?;
            if !kept(&key)? {
                unwanted.push(key);
            }
        }
        unwanted.iter().try_for_each(|key| self.remove(key))?;
        Ok(unwanted.len())
    }

    /// The rows of the pages that `other` does not have too, in order. Any row in which the two tables
    /// differ is among these or among the other's. No page that they share is decoded.
    pub fn unshared_rows<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Result<(K, V)>> {
        let is_shared = |from: &K, page: &Arc<Page<K, V>>| {
            other.pages.get(from).is_some_and(|others| {
                let frames = page.packed.get().zip(others.packed.get());
                Arc::ptr_eq(page, others) || frames.is_some_and(|(one, two)| one.frame == two.frame)
            })
        };
        let pages = self.pages.iter().filter(move |(from, page)| !is_shared(from, page));
        pages.flat_map(|(from, page)| match self.rows_of(from, page) {
            Ok(rows) => rows.iter().cloned().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    /// The rows put since the last commit.
    pub fn changed(&self) -> impl Iterator<Item = (&K, &V)> {
        self.changes.iter().filter_map(|(key, change)| Some((key, change.value.as_ref()?)))
    }

    /// The keys of the rows removed since the last commit.
    pub fn removed(&self) -> impl Iterator<Item = &K> {
        self.changes.iter().filter(|(_, change)| change.value.is_none()).map(|(key, _)| key)
    }

    /// Records a change for the next commit. `existed` says whether the row was there just before.
    fn track_change(&mut self, key: K, value: Option<V>, existed: bool) {
        let row_weight = key.weight() + 1;
        self.changed_weight += row_weight + value.weight();
        match self.changes.entry(key) {
            btree_map::Entry::Vacant(slot) => {
                slot.insert(Change { value, committed: existed });
            }
            btree_map::Entry::Occupied(mut slot) => {
                self.changed_weight -= row_weight + slot.get().value.weight();
                if value.is_none() && !slot.get().committed {
                    self.changed_weight -= row_weight + value.weight();
                    slot.remove();
                } else {
                    slot.get_mut().value = value;
                }
            }
        }
    }

    /// Puts or removes a row without tracking the change. Returns whether the row existed.
    fn set(&mut self, key: &K, value: Option<V>) -> Result<bool> {
        let from = match self.pages.range(..=key).next_back() {
            Some((from, _)) => from.clone(),
            None if value.is_none() => return Ok(false),
            None => self.extend_downwards(key)?,
        };
        let page = self.open(&from)?;
        let rows = Arc::make_mut(page.open.as_mut().expect("the page is open"));
        let found = search(rows, key);
        let row = value.map(|value| (key.clone(), value));
        let inserted = row.is_some();
        let index = found.unwrap_or_else(|index| index);
        page.weight += row.as_ref().map_or(0, Field::weight);
        let replaced = index..index + usize::from(found.is_ok());
        page.weight -= rows.splice(replaced, row).map(|old| old.weight()).sum::<usize>();

        let appended = index + 1 == rows.len() && found.is_err();
        if rows.is_empty() {
            self.pages.remove(&from);
        } else if page.weight > PAGE_WEIGHT && rows.len() > 1 {
            // Rows that arrive in order leave full pages behind them, and not half-full ones.
            let upper = rows.split_off(if appended { index } else { middle(rows, page.weight) });
            page.weight -= weigh(&upper);
            rows.shrink_to_fit();
            self.insert_open(upper[0].0.clone(), Arc::new(upper));
        }
        self.rows = self.rows + u64::from(inserted) - u64::from(found.is_ok());
        self.pack_oldest();
        Ok(found.is_ok())
    }

    /// Lowers the first page's bound to `key`, or makes a first page if there is none.
    fn extend_downwards(&mut self, key: &K) -> Result<K> {
        let first = self.pages.first_key_value();
        let rows = first.map(|(from, page)| self.rows_of(from, page)).transpose()?;
        self.pages.pop_first();
        self.insert_open(key.clone(), rows.unwrap_or_default());
        Ok(key.clone())
    }

    fn insert_open(&mut self, from: K, rows: Rows<K, V>) {
        self.opened.push_back(from.clone());
        self.pages.insert(
            from,
            Arc::new(Page { weight: weigh(&rows), open: Some(rows), packed: OnceLock::new() }),
        );
    }

    /// This table's own copy of a page, ready to be changed.
    fn open(&mut self, from: &K) -> Result<&mut Page<K, V>> {
        let page = &self.pages[from];
        if page.open.is_none() {
            let rows = self.rows_of(from, page)?;
            self.decoded.lock().pop(&frame_address(self.packed(from, page)));
            self.insert_open(from.clone(), rows);
        }
        let page = Arc::make_mut(self.pages.get_mut(from).expect("the page exists"));
        page.packed.take();
        Ok(page)
    }

    fn pack_oldest(&mut self) {
        while self.opened.len() > self.max_open_pages
            && let Some(from) = self.opened.pop_front()
        {
            if let Some(page) = self.pages.get(&from) {
                let packed = self.packed(&from, page).clone();
                self.insert_packed(from, packed);
            }
        }
    }

    fn insert_packed(&mut self, from: K, packed: PackedPage) {
        self.pages.insert(from, Arc::new(Page { open: None, weight: 0, packed: packed.into() }));
    }

    fn packed<'a>(&self, from: &K, page: &'a Page<K, V>) -> &'a PackedPage {
        page.packed.get_or_init(|| {
            PackedPage::pack(self.number, from, page.open.as_ref().expect("one form"))
        })
    }

    fn rows_of(&self, from: &K, page: &Page<K, V>) -> Result<Rows<K, V>> {
        if let Some(rows) = &page.open {
            return Ok(rows.clone());
        }
        let packed = self.packed(from, page);
        let decode = || {
            let next = self.pages.range((Excluded(from), Unbounded)).next();
            Ok((packed.clone(), Arc::new(packed.unpack(next.map(|(from, _)| from))?)))
        };
        self.decoded
            .lock()
            .try_get_or_insert(frame_address(packed), decode)
            .map(|(_, rows)| rows.clone())
    }
}

fn frame_address(packed: &PackedPage) -> usize {
    Arc::as_ptr(&packed.frame).addr()
}

fn search<K: Ord, V>(rows: &[(K, V)], key: &K) -> Result<usize, usize> {
    rows.binary_search_by(|row| row.0.cmp(key))
}

fn weigh<K: Field, V: Field>(rows: &[(K, V)]) -> usize {
    rows.iter().map(Field::weight).sum()
}

/// Where to split two or more rows into halves of about equal weight.
fn middle<K: Field, V: Field>(rows: &[(K, V)], weight: usize) -> usize {
    let mut lower = 0;
    let count = rows.iter().take_while(|row| {
        lower += row.weight();
        lower <= weight / 2
    });
    count.count().clamp(1, rows.len() - 1)
}

/// Packs the changes that were taken from a table. It needs no access to the table.
pub type ChangePacker = Box<dyn FnOnce() -> Vec<PackedPage> + Send>;

/// The operations that commits and snapshots need, whatever a table's key and value types are.
pub trait AnyTable {
    fn rows(&self) -> u64;
    /// How many rows have changed, and their weight.
    fn changes(&self) -> (u64, usize);
    fn take_changes(&mut self) -> ChangePacker;
    /// Replays a page of changes.
    fn apply(&mut self, page: &PackedPage, track: TrackChanges) -> Result<()>;
    fn pack(&self) -> Vec<PackedPage>;
    /// Takes the next page of a snapshot, without decoding it.
    fn adopt(&mut self, page: PackedPage) -> Result<()>;
}

impl<K: Field + Ord, V: Field> AnyTable for Table<K, V> {
    fn rows(&self) -> u64 {
        self.rows
    }

    fn changes(&self) -> (u64, usize) {
        (self.changes.len() as u64, self.changed_weight)
    }

    fn take_changes(&mut self) -> ChangePacker {
        let number = self.number;
        let changes = std::mem::take(&mut self.changes);
        self.changed_weight = 0;
        Box::new(move || {
            let mut rows = changes.into_iter().map(|(key, change)| (key, change.value)).peekable();
            let mut pages = Vec::new();
            while rows.peek().is_some() {
                let mut page = Vec::new();
                let mut weight = 0;
                while let Some(row) = rows.next_if(|_| weight < PAGE_WEIGHT) {
                    weight += row.weight();
                    page.push(row);
                }
                pages.push(PackedPage::pack(number, &page[0].0, &page));
            }
            pages
        })
    }

    fn apply(&mut self, page: &PackedPage, track: TrackChanges) -> Result<()> {
        for (key, value) in page.unpack::<K, Option<V>>(None)? {
            let kept = (track == TrackChanges::Yes).then(|| value.clone());
            let existed = self.set(&key, value)?;
            if let Some(value) = kept {
                self.track_change(key, value, existed);
            }
        }
        Ok(())
    }

    fn pack(&self) -> Vec<PackedPage> {
        self.pages.iter().map(|(from, page)| self.packed(from, page).clone()).collect()
    }

    fn adopt(&mut self, page: PackedPage) -> Result<()> {
        let from: K = cbor::decode(&page.from)?;
        if self.pages.last_key_value().is_some_and(|(last, _)| *last >= from) {
            return Err(Error::malformed("a snapshot's pages are out of order"));
        }
        self.rows += u64::from(page.rows);
        self.insert_packed(from, page);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
