//! The virtual clock: adds up what the reels would take, and never sleeps.

use super::geometry::{Geometry, Place};

/// Stopping, backing up and getting to speed again. A locate pays it as well.
const REPOSITION_SECONDS: f64 = 3.0;

#[derive(Default)]
pub struct Mechanism {
    /// The partition and data set that the head is just before.
    next: (u8, u32),
    place: Place,
    /// Whether the tape ran on past the head when the drive had nothing to write.
    overran: bool,
    pub seconds: f64,
    pub locates: u64,
    pub repositions: u64,
}

impl Mechanism {
    pub fn load(&mut self, geometry: &Geometry) {
        self.seconds += geometry.media.load_seconds;
    }

    pub fn unload(&mut self, geometry: &Geometry) {
        self.move_to(geometry, 0, 0);
        self.seconds += geometry.media.unload_seconds;
    }

    /// Brings the head to the start of a data set, by running on if that is quicker than a locate.
    pub fn move_to(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        if self.next == (partition, data_set) {
            return;
        }
        let target = geometry.place(partition, data_set);
        // From the beginning of tape, the mean locate covers half its length.
        let search_speed =
            geometry.media.metres / 2.0 / (geometry.media.mean_locate_seconds - REPOSITION_SECONDS);
        let locating =
            REPOSITION_SECONDS + (target.metres - self.place.metres).abs() / search_speed;
        let ahead = data_set.checked_sub(self.next.1).filter(|_| partition == self.next.0);
        match ahead.map(|data_sets| f64::from(data_sets) * data_set_seconds(geometry, partition)) {
            Some(running) if running <= locating => self.seconds += running,
            _ => {
                self.seconds += locating;
                self.locates += 1;
            }
        }
        (self.next, self.place, self.overran) = ((partition, data_set), target, false);
    }

    /// Reads or writes one data set.
    pub fn pass_over(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        self.move_to(geometry, partition, data_set);
        if std::mem::take(&mut self.overran) {
            self.seconds += REPOSITION_SECONDS;
            self.repositions += 1;
        }
        self.seconds += data_set_seconds(geometry, partition);
        self.next = (partition, data_set + 1);
        self.place = geometry.place(partition, data_set + 1);
    }

    /// Runs over the rest of a partition, from a data set on.
    pub fn wipe(&mut self, geometry: &Geometry, partition: u8, from: u32) {
        let left = geometry.data_sets(partition).saturating_sub(from);
        self.seconds += f64::from(left) * data_set_seconds(geometry, partition);
    }

    /// Winds to the far end and back.
    pub fn retension(&mut self, geometry: &Geometry) {
        self.seconds += 4.0 * geometry.media.mean_rewind_seconds;
    }

    /// The buffer has been emptied, so the tape stops.
    pub fn stop(&mut self) {
        self.overran = true;
    }
}

fn data_set_seconds(geometry: &Geometry, partition: u8) -> f64 {
    let media = geometry.media;
    let whole_tape_seconds = media.native_bytes as f64 / media.bytes_per_second;
    geometry.data_set_metres(partition) / (media.metres * f64::from(media.wraps))
        * whole_tape_seconds
}
