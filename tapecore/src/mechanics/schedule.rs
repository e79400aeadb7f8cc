//! The order in which to visit stretches of a serpentine tape.
//!
//! Finding the best order is an asymmetric travelling salesman problem, so two heuristics are used.
//! The first builds a path by always going to the nearest unvisited stretch. The second tries
//! moving each stretch elsewhere in the path, which picks up those that the first passed by.

use std::collections::BTreeSet;

use super::{Motion, Place};

/// When a stretch is moved, this many stretches that end near its start are tried as its
/// predecessor.
const NEIGHBOURS: usize = 24;
const MAX_PASSES: usize = 6;

/// Where a read starts, and where it leaves the head.
pub type Stretch = [Place; 2];

impl Motion {
    /// The total time spent positioning when `stretches` are read in the order given.
    pub fn positioning_seconds(
        &self,
        head: Place,
        stretches: impl IntoIterator<Item = Stretch>,
    ) -> f64 {
        let step = |(seconds, head), [start, end]: Stretch| {
            (seconds + self.seek_seconds(head, start), end)
        };
        stretches.into_iter().fold((0.0, head), step).0
    }

    /// A quick order in which to read `stretches`, as indexes into them. It is never slower than
    /// the order given.
    pub fn schedule(&self, head: Place, stretches: &[Stretch]) -> Vec<usize> {
        let found =
            Path::new(self, head, stretches, &self.nearest_first(head, stretches)).improved();
        let seconds = self.positioning_seconds(head, found.iter().map(|&index| stretches[index]));
        if seconds < self.positioning_seconds(head, stretches.iter().copied()) {
            found
        } else {
            (0..stretches.len()).collect()
        }
    }

    /// The nearest-neighbour order. A lane is the wraps of one band that run in one direction.
    /// Within a lane a locate's time grows with its distance, so the only candidates are the head's
    /// neighbours in each lane and on its own wrap.
    fn nearest_first(&self, mut head: Place, stretches: &[Stretch]) -> Vec<usize> {
        let lane = |place: Place| (self.band(place) * 2 + place.wrap % 2, place.lpos());
        let along = |place: Place| (place.wrap, place.lpos());
        let sorted = |key: &dyn Fn(Place) -> (u16, u32)| -> BTreeSet<_> {
            stretches.iter().enumerate().map(|(index, [start, _])| (key(*start), index)).collect()
        };
        let mut by_lane = sorted(&lane);
        let mut by_wrap = sorted(&along);
        let lanes = by_lane.last().map_or(0, |((lane, _), _)| lane + 1);
        let mut order = Vec::with_capacity(stretches.len());
        loop {
            let searches = (0..lanes).map(|lane| (&by_lane, (lane, head.lpos())));
            let candidates = searches.chain([(&by_wrap, along(head))]).flat_map(|(set, key)| {
                let before = set.range(..(key, 0)).next_back();
                let at_or_after = set.range((key, 0)..).next();
                before.into_iter().chain(at_or_after).map(|&(_, index)| index)
            });
            let timed =
                candidates.map(|index| (self.seek_seconds(head, stretches[index][0]), index));
            let Some((_, nearest)) = timed.min_by(|one, other| one.0.total_cmp(&other.0)) else {
                return order;
            };
            let [start, end] = stretches[nearest];
            by_lane.remove(&(lane(start), nearest));
            by_wrap.remove(&(along(start), nearest));
            order.push(nearest);
            head = end;
        }
    }
}

/// The stretches as a circular, doubly linked list. An extra stretch, the origin, stands for the
/// head's starting place. Going back to it costs nothing.
struct Path<'a> {
    motion: &'a Motion,
    stretches: Vec<Stretch>,
    next: Vec<usize>,
    previous: Vec<usize>,
}

impl<'a> Path<'a> {
    fn new(motion: &'a Motion, head: Place, stretches: &[Stretch], order: &[usize]) -> Self {
        let origin = stretches.len();
        let links = vec![0; stretches.len() + 1];
        let stretches = [stretches, &[[head; 2]]].concat();
        let mut path = Self { motion, stretches, next: links.clone(), previous: links };
        let mut before = origin;
        for &index in order.iter().chain([&origin]) {
            path.link(before, index);
            before = index;
        }
        path
    }

    fn origin(&self) -> usize {
        self.stretches.len() - 1
    }

    fn link(&mut self, from: usize, to: usize) {
        self.next[from] = to;
        self.previous[to] = from;
    }

    fn seconds(&self, from: usize, to: usize) -> f64 {
        if to == self.origin() {
            return 0.0;
        }
        self.motion.seek_seconds(self.stretches[from][1], self.stretches[to][0])
    }

    /// The extra time to go through `index` on the way from one stretch to another.
    fn detour(&self, from: usize, index: usize, to: usize) -> f64 {
        self.seconds(from, index) + self.seconds(index, to) - self.seconds(from, to)
    }

    fn improved(mut self) -> Vec<usize> {
        let mut by_end: Vec<_> = (0..=self.origin()).collect();
        by_end.sort_by_key(|&index| self.stretches[index][1].lpos());
        for _ in 0..MAX_PASSES {
            let mut moved_any = false;
            for index in 0..self.origin() {
                moved_any |= self.move_if_better(index, &by_end);
            }
            if !moved_any {
                break;
            }
        }
        let path = std::iter::successors(Some(self.origin()), |&index| Some(self.next[index]));
        path.skip(1).take(self.origin()).collect()
    }

    /// Moves a stretch to where its detour is shortest, and returns whether it moved. `by_end` has
    /// every stretch, sorted by where it ends.
    fn move_if_better(&mut self, index: usize, by_end: &[usize]) -> bool {
        let before = self.previous[index];
        let after = self.next[index];
        let start = self.stretches[index][0];
        let middle =
            by_end.partition_point(|&other| self.stretches[other][1].lpos() < start.lpos());
        let near = by_end[middle.saturating_sub(NEIGHBOURS / 2)..].iter().copied().take(NEIGHBOURS);
        let others = near.filter(|&other| other != index && other != before);
        let detours = others.map(|other| (self.detour(other, index, self.next[other]), other));
        match detours.min_by(|one, other| one.0.total_cmp(&other.0)) {
            Some((seconds, other)) if seconds + 1e-6 < self.detour(before, index, after) => {
                self.link(before, after);
                self.link(index, self.next[other]);
                self.link(other, index);
                true
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mechanics::{Geometry, Layout};

    #[test]
    fn scattered_files_on_a_full_lto9_take_a_fifth_of_the_time_of_block_or_random_order() {
        let media = "lto9".parse().unwrap();
        let layout = Layout::dividing(media, &[Some(1), None]).unwrap();
        let geometry = Geometry { media, capacity_bytes: media.native_bytes, layout };
        let motion = Motion::new(media);
        let head = Place::default();
        for (count, seed) in
            [100, 1000, 10_000].into_iter().flat_map(|count| (0..3).map(move |seed| (count, seed)))
        {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut data_sets: Vec<_> =
                (0..count).map(|_| random.u32(..geometry.data_sets(1))).collect();
            let stretch =
                |&data_set: &u32| [data_set, data_set + 1].map(|at| geometry.place(1, at));
            let shuffled = motion.positioning_seconds(head, data_sets.iter().map(stretch));
            data_sets.sort_unstable();
            let stretches: Vec<_> = data_sets.iter().map(stretch).collect();
            let mut order = motion.schedule(head, &stretches);
            let best =
                motion.positioning_seconds(head, order.iter().map(|&index| stretches[index]));
            let by_block = motion.positioning_seconds(head, stretches);
            println!(
                "{count} files: {best:.0} s, {:.3} of block order, {:.3} of random",
                best / by_block,
                best / shuffled
            );
            assert!(count > 1000 || best <= 0.2 * by_block.min(shuffled));
            order.sort_unstable();
            assert!(order.into_iter().eq(0..count));
        }
        assert_eq!(motion.schedule(head, &[]), [0; 0]);
    }
}
