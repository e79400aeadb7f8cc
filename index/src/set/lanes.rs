//! A sweep that uses every drive that it can get, and loads each member once.
//!
//! The members are shared out among lanes, one to a drive. Each lane starts with a member that is in
//! a drive already, if there is one, and the rest go to whichever lane has least to read. Each lane
//! then has a thread, which reads without any lock and takes one only to deliver a block.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::Mutex;
use tapecore::LibraryError;
use tracing::debug;

use super::Set;
use super::drives::InDrive;
use crate::read::{LegCursor, Sweep, if_available, read_legs};
use crate::{Error, Event, Leg, MemberNumber, Result, Route, Tree};

/// A change of cartridge counts as reading this many blocks, which is about a minute's worth.
const BLOCKS_PER_LOAD: u64 = 32 << 10;

/// The legs that lie on one member.
type Visit<'a> = (MemberNumber, &'a [Leg]);

/// One drive's work.
struct Lane<'a> {
    /// The member of the first visit, or of the one that was last finished.
    in_drive: Option<InDrive>,
    visits: VecDeque<Visit<'a>>,
    /// The time that its drive has worked.
    seconds: f64,
}

impl Lane<'_> {
    fn cost(&self) -> u64 {
        let blocks = |leg: &Leg| leg.blocks.end.0 - leg.blocks.start.0;
        self.visits
            .iter()
            .map(|(_, legs)| BLOCKS_PER_LOAD + legs.iter().map(blocks).sum::<u64>())
            .sum()
    }
}

impl Set {
    /// As [`Set::sweep`], but reads as many members at once as the library has free drives. The
    /// pieces of a file that spans members may therefore come in any order.
    pub fn sweep_with_all_drives<E: From<Error> + Send>(
        &mut self,
        tree: &Tree,
        route: &Route,
        visit: impl FnMut(Event<'_>) -> Result<(), E> + Send,
    ) -> Result<(), E> {
        let visits: Vec<_> = route.legs_by_member().collect();
        if !self.is_in_library()
            || self.twin.is_some()
            || !visits.is_sorted_by(|one, next| one.0 < next.0)
        {
            return self.sweep(tree, route, visit);
        }
        let sweep = Mutex::new(Sweep::start(tree, route, visit)?);
        let has_failed = AtomicBool::new(false);
        let deliver = |cursor: &mut LegCursor<'_>, record: Option<&[u8]>| {
            if has_failed.load(Ordering::Relaxed) {
                return Err(None);
            }
            sweep.lock().deliver(cursor, record).map_err(Some)
        };
        let mut visits = VecDeque::from(visits);
        while !visits.is_empty() {
            let mut lanes = self.share_out(&mut visits)?;
            let set = Mutex::new(&mut *self);
            let run = |lane: &mut Lane<'_>| {
                run_lane(&set, lane, route, deliver)
                    .inspect_err(|_| has_failed.store(true, Ordering::Relaxed))
            };
            let outcomes: Vec<_> = thread::scope(|scope| {
                let threads: Vec<_> =
                    lanes.iter_mut().map(|lane| scope.spawn(|| run(lane))).collect();
                threads
                    .into_iter()
                    .map(|thread| thread.join().expect("a lane does not panic"))
                    .collect()
            });
            let times = || lanes.iter().map(|lane| lane.seconds);
            self.drives.note_overlap(times().sum::<f64>() - times().fold(0.0, f64::max));
            for lane in lanes {
                visits.extend(lane.visits);
                if let Some(in_drive) = lane.in_drive {
                    self.drives.add(in_drive);
                }
            }
            if let Some(error) = outcomes.into_iter().find_map(|outcome| outcome.err()?.0) {
                return Err(error);
            }
        }
        sweep.into_inner().finish()
    }

    /// Takes a drive for each lane, and gives every visit to one of them.
    fn share_out<'a>(&mut self, visits: &mut VecDeque<Visit<'a>>) -> Result<Vec<Lane<'a>>> {
        visits.make_contiguous().sort_by_key(|(number, _)| !self.is_loaded(*number));
        let mut lanes = Vec::new();
        while let Some(visit) = visits.pop_front() {
            match if_available(self.take_member(visit.0)) {
                Ok(None) => {}
                Ok(in_drive) => lanes.push(Lane { in_drive, visits: [visit].into(), seconds: 0.0 }),
                Err(Error::Library(LibraryError::NoFreeDrive)) if !lanes.is_empty() => {
                    visits.push_front(visit);
                    break;
                }
                Err(error) => {
                    for in_drive in lanes.into_iter().filter_map(|lane| lane.in_drive) {
                        self.drives.add(in_drive);
                    }
                    return Err(error);
                }
            }
        }
        for visit in visits.drain(..) {
            let lane = lanes.iter_mut().min_by_key(|lane| lane.cost());
            lane.expect("a drive was had").visits.push_back(visit);
        }
        debug!(lanes = lanes.len(), "shared the members out among the drives");
        Ok(lanes)
    }
}

/// Why a lane has stopped: with its own error, or with None because another has failed.
struct Stop<E>(Option<E>);

impl<E: From<Error>> From<Error> for Stop<E> {
    fn from(error: Error) -> Self {
        Self(Some(error.into()))
    }
}

/// Makes a lane's visits. It leaves the rest if another process takes its drive between two.
fn run_lane<E: From<Error>>(
    set: &Mutex<&mut Set>,
    lane: &mut Lane<'_>,
    route: &Route,
    deliver: impl Fn(&mut LegCursor<'_>, Option<&[u8]>) -> Result<(), Option<E>>,
) -> Result<(), Stop<E>> {
    while let Some(&(number, legs)) = lane.visits.front() {
        if lane.in_drive.as_ref().is_none_or(|held| held.volume.membership().number != number) {
            let mut set = set.lock();
            if let Some(finished) = lane.in_drive.take() {
                set.drives.release(finished);
            }
            lane.in_drive = match if_available(set.take_member(number)) {
                Err(Error::Library(LibraryError::NoFreeDrive)) => return Ok(()),
                taken => taken?,
            };
        }
        lane.visits.pop_front();
        if let Some(InDrive { volume, .. }) = &mut lane.in_drive {
            read_legs(volume, route, legs, |cursor, record| deliver(cursor, record).map_err(Stop))?;
            lane.seconds += volume.tape().statistics().map_err(Error::from)?.tape_seconds;
        }
    }
    Ok(())
}
