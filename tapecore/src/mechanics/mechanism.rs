//! The emulated drive's virtual clock, which adds up the time that its movements would take. It
//! never sleeps.

use super::geometry::Geometry;
use super::{Motion, Place, Policy, Stream};

/// What a mechanism has done.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// The time spent working, including the time that emptying the buffer will take.
    pub seconds: f64,
    pub locates: u64,
    pub repositions: u64,
}

pub struct Mechanism {
    motion: Motion,
    /// The partition and data set that the head is just before, once the buffer is empty.
    next_data_set: (u8, u32),
    place: Place,
    /// The write buffer's model. Present from a write until the tape next moves for any other
    /// reason.
    stream: Option<Stream>,
    /// The counts of everything except the current `stream`.
    counts: Counts,
    /// Time that the host has spent on other things since it last sent a data set.
    idle_seconds: f64,
    /// Time that the host must wait for the tape, since [`Mechanism::take_wait_seconds`] was last
    /// called.
    wait_seconds: f64,
}

impl Mechanism {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            motion: Motion::new(geometry.media),
            next_data_set: (0, 0),
            place: Place::default(),
            stream: None,
            counts: Counts::default(),
            idle_seconds: 0.0,
            wait_seconds: 0.0,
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

    /// Counts time that passed between commands. If this is never called, the host is modelled as
    /// infinitely fast.
    pub fn idle(&mut self, seconds: f64) {
        self.idle_seconds += seconds;
    }

    pub fn take_wait_seconds(&mut self) -> f64 {
        std::mem::take(&mut self.wait_seconds)
    }

    /// Empties the buffer, and then counts `seconds` of work for which the host waits.
    pub fn spend(&mut self, seconds: f64) {
        self.flush();
        self.counts = self.counts();
        self.stream = None;
        self.counts.seconds += seconds;
        self.wait_seconds += seconds;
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

    /// Streams over the rest of a partition from data set `from`, and comes back.
    pub fn long_erase(&mut self, geometry: &Geometry, partition: u8, from: u32) {
        self.move_to(geometry, partition, from);
        let end = geometry.place(partition, geometry.data_sets(partition));
        self.spend(
            self.motion.streaming_seconds(self.place, end)
                + self.motion.locate_seconds(end, self.place),
        );
    }

    /// Brings the head to the start of a data set.
    pub fn move_to(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        if self.next_data_set == (partition, data_set) {
            return;
        }
        let target = geometry.place(partition, data_set);
        let running = self
            .motion
            .running_on_seconds(self.place, target)
            .filter(|_| partition == self.next_data_set.0);
        self.counts.locates += u64::from(running.is_none());
        self.spend(running.unwrap_or_else(|| self.motion.locate_seconds(self.place, target)));
        self.next_data_set = (partition, data_set);
        self.place = target;
    }

    pub fn read(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        self.move_to(geometry, partition, data_set);
        let end = geometry.place(partition, data_set + 1);
        self.spend(self.motion.streaming_seconds(self.place, end));
        self.next_data_set = (partition, data_set + 1);
        self.place = end;
    }

    /// Puts a data set in the buffer. A short data set takes as much tape and time as a full one.
    pub fn write(&mut self, geometry: &Geometry, partition: u8, data_set: u32) {
        self.move_to(geometry, partition, data_set);
        // A scale model's data set covers more tape than its bytes would. It streams as that length
        // of a full-size tape does.
        let policy = Policy::of(geometry.media);
        let bytes_per_metre = policy.wrap_bytes / geometry.media.metres;
        if self.stream.is_none() {
            let mut stream = Stream::new(policy);
            let to_end = if self.place.wrap.is_multiple_of(2) {
                geometry.media.metres - self.place.metres
            } else {
                self.place.metres
            };
            stream.set_bytes_to_turn((to_end * bytes_per_metre).max(1.0));
            self.stream = Some(stream);
            self.idle_seconds = 0.0;
        }
        self.advance_stream(|stream, idle| {
            stream.supply(geometry.data_set_metres(partition) * bytes_per_metre, idle)
        });
        self.next_data_set = (partition, data_set + 1);
        self.place = geometry.place(partition, data_set + 1);
    }

    /// Waits for the buffer to empty.
    pub fn flush(&mut self) {
        self.advance_stream(|stream, idle| {
            stream.run(idle, 0.0, 1.0);
            stream.flush();
        });
    }

    /// Runs `work` on the stream, and gives it the host's idle time. The host must wait for any
    /// time that it takes beyond that.
    fn advance_stream(&mut self, work: impl FnOnce(&mut Stream, f64)) {
        let idle = std::mem::take(&mut self.idle_seconds);
        let Some(stream) = &mut self.stream else { return };
        let before = stream.totals().seconds;
        work(stream, idle);
        self.wait_seconds += (stream.totals().seconds - before - idle).max(0.0);
    }
}
