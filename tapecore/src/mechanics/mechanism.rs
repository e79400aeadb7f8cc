//! The drive's clock: adds up what its reels would take. It never sleeps.

use super::geometry::Geometry;
use super::{Motion, Place, Policy, Stream};

/// What a mechanism has done.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// At work, including what it will take to empty the buffer.
    pub seconds: f64,
    pub locates: u64,
    pub repositions: u64,
}

pub struct Mechanism {
    motion: Motion,
    /// The partition and data set that the head is just before, once the buffer is empty.
    next: (u8, u32),
    place: Place,
    /// Present from a write until the tape next moves otherwise.
    stream: Option<Stream>,
    /// Of all but the present stream.
    counts: Counts,
    /// Time that the host has spent on other things since it last sent a data set.
    idle_seconds: f64,
    /// Time that the host must wait for the tape, and has not been told of.
    owed_seconds: f64,
}

impl Mechanism {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            motion: Motion::new(geometry.media),
            next: (0, 0),
            place: Place::default(),
            stream: None,
            counts: Counts::default(),
            idle_seconds: 0.0,
            owed_seconds: 0.0,
        }
    }

    pub fn counts(&self) -> Counts {
        let Some(mut stream) = self.stream.clone() else { return self.counts };
        stream.flush();
        let totals = stream.totals();
        Counts {
            seconds: self.counts.seconds + totals.busy_seconds,
            repositions: self.counts.repositions + totals.repositions,
            ..self.counts
        }
    }

    /// Where the tape is, or will be once the buffer is empty.
    pub fn head(&self) -> Place {
        self.place
    }

    /// Lets time pass between commands. Without it the host is taken to be infinitely fast.
    pub fn idle(&mut self, seconds: f64) {
        self.idle_seconds += seconds;
    }

    pub fn take_owed_seconds(&mut self) -> f64 {
        std::mem::take(&mut self.owed_seconds)
    }

    /// Takes time for work that leaves the tape where it was.
    pub fn spend(&mut self, seconds: f64) {
        self.flush();
        (self.counts, self.stream) = (self.counts(), None);
        self.counts.seconds += seconds;
        self.owed_seconds += seconds;
    }

    pub fn load(&mut self, geometry: &Geometry) {
        self.spend(geometry.media.load_seconds);
    }

    pub fn unload(&mut self, geometry: &Geometry) {
        self.move_to(geometry, 0, 0);
        self.spend(geometry.media.unload_seconds);
    }

    /// Winds to the far end and back.
    pub fn retension(&mut self, geometry: &Geometry) {
        let far = Place { wrap: 1, metres: geometry.media.metres };
        self.spend(
            self.motion.locate_seconds(self.place, far)
                + self.motion.locate_seconds(far, self.place),
        );
    }

    /// Runs over the rest of a partition from a data set on, and comes back.
    pub fn wipe(&mut self, geometry: &Geometry, partition: u8, from: u32) {
        self.move_to(geometry, partition, from);
        let end = geometry.place(partition, geometry.data_sets(partition));
        self.spend(
            self.motion.streaming_seconds(self.place, end)
                + self.motion.locate_seconds(end, self.place),
        );
    }

    /// Brings the head to the start of a data set.
    pub fn move_to(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        if self.next == (partition, data_set) {
            return;
        }
        let target = geometry.place(partition, data_set);
        let running =
            self.motion.running_on_seconds(self.place, target).filter(|_| partition == self.next.0);
        self.counts.locates += u64::from(running.is_none());
        self.spend(running.unwrap_or_else(|| self.motion.locate_seconds(self.place, target)));
        (self.next, self.place) = ((partition, data_set), target);
    }

    pub fn read(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        self.move_to(geometry, partition, data_set);
        let end = geometry.place(partition, data_set + 1);
        self.spend(self.motion.streaming_seconds(self.place, end));
        (self.next, self.place) = ((partition, data_set + 1), end);
    }

    /// Puts a data set in the buffer. It counts in full, however little is in it.
    pub fn write(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        self.move_to(geometry, partition, data_set);
        // A scale model is the same lengths of tape, so it streams as that much of a full one would.
        let policy = Policy::of(geometry.media);
        let bytes_per_metre = policy.wrap_bytes / geometry.media.metres;
        if self.stream.is_none() {
            let mut stream = Stream::new(policy);
            let to_end = if self.place.wrap.is_multiple_of(2) {
                geometry.media.metres - self.place.metres
            } else {
                self.place.metres
            };
            stream.turn_after((to_end * bytes_per_metre).max(1.0));
            (self.stream, self.idle_seconds) = (Some(stream), 0.0);
        }
        self.drive_stream(|stream, idle| {
            stream.supply(geometry.data_set_metres(partition) * bytes_per_metre, idle)
        });
        (self.next, self.place) =
            ((partition, data_set + 1), geometry.place(partition, data_set + 1));
    }

    /// Waits for the buffer to empty.
    pub fn flush(&mut self) {
        self.drive_stream(|stream, idle| {
            stream.run(idle, 0.0, 1.0);
            stream.flush();
        });
    }

    /// Lets `work` spend the host's idle time on the stream. The host owes whatever more it takes.
    fn drive_stream(&mut self, work: impl FnOnce(&mut Stream, f64)) {
        let idle = std::mem::take(&mut self.idle_seconds);
        let Some(stream) = &mut self.stream else { return };
        let before = stream.totals().seconds;
        work(stream, idle);
        self.owed_seconds += (stream.totals().seconds - before - idle).max(0.0);
    }
}
