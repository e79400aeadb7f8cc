//! The drive's buffer while it writes: the host fills it, the tape drains it, and when it runs dry
//! the tape must stop and back up.
//!
//! An event is the buffer reaching a mark, a pause ending, or the tape reaching the end of a wrap.
//! Between events every rate is constant, so the simulation steps from one event to the next and is
//! exact. Each remedy for an underrun is a field of [`Policy`].

use super::Motion;
use crate::media::{Media, Speeds};

/// The rate of a host that takes no time at all.
const INSTANT_BYTES_PER_SECOND: f64 = 1e18;

/// A drive's buffer and how it is run. Sizes are in bytes on tape, and times in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    /// The data rate at the top speed.
    pub bytes_per_second: f64,
    /// The buffer's size.
    pub buffer_bytes: f64,
    /// The time of a reposition from the top speed. From a lower speed it is shorter in proportion.
    pub reposition_seconds: f64,
    /// After a stop, the tape waits until the buffer has this much.
    pub watermark_bytes: f64,
    /// The tape never stops, and records filler when there is no data.
    pub fillers: bool,
    /// Compression goes off while the buffer is low, so that it fills faster.
    pub switches_compression: bool,
    /// The speeds that it can slow down to. None for a drive with one speed.
    pub speeds: Option<Speeds>,
    /// The capacity of a wrap. It is infinite for a tape that never turns.
    pub wrap_bytes: f64,
    /// The pause at the end of each wrap.
    pub turnaround_seconds: f64,
}

impl Policy {
    /// Compression goes off when the buffer is down to the first share, and on again at the second.
    pub const SWITCHING_MARKS: (f64, f64) = (0.25, 0.75);

    /// A drive of one speed with no remedies, on an endless wrap.
    pub fn plain(bytes_per_second: f64, buffer_bytes: f64, reposition_seconds: f64) -> Self {
        Self {
            bytes_per_second,
            buffer_bytes,
            reposition_seconds,
            watermark_bytes: 0.0,
            fillers: false,
            switches_compression: false,
            speeds: None,
            wrap_bytes: f64::INFINITY,
            turnaround_seconds: 0.0,
        }
    }

    /// The drive that is made for `media`: it matches its speed, and restarts when half full.
    pub fn of(media: &'static Media) -> Self {
        let motion = Motion::new(media);
        let buffer_bytes = media.buffer_bytes as f64;
        Self {
            watermark_bytes: buffer_bytes / 2.0,
            speeds: Some(media.speeds),
            wrap_bytes: media.native_bytes as f64 / f64::from(media.wraps),
            turnaround_seconds: motion.turnaround_seconds(),
            ..Self::plain(media.bytes_per_second, buffer_bytes, motion.reposition_seconds())
        }
    }

    /// The rate that the drive chooses when `offered` bytes a second reach its buffer. LTO's speed
    /// matching follows the host. Travan's FastSense takes the fastest step that the host can
    /// sustain.
    pub fn rate_for(&self, offered: f64) -> f64 {
        let top = self.bytes_per_second;
        match self.speeds {
            None => top,
            Some(Speeds::DownTo(slowest)) => offered.clamp(top * slowest, top),
            Some(Speeds::Steps(steps)) => {
                top * steps.iter().rfind(|&step| top * step <= offered).unwrap_or(&steps[0])
            }
        }
    }
}

/// What a stream has done.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Totals {
    /// The elapsed time, as the host sees it.
    pub seconds: f64,
    /// The part of that time in which the mechanism was working.
    pub busy_seconds: f64,
    /// The bytes accepted from the host.
    pub host_bytes: f64,
    /// The bytes recorded, including filler.
    pub tape_bytes: f64,
    /// Times that the tape had to back up before it could go on.
    pub repositions: u64,
}

/// What the host is sending.
#[derive(Clone, Copy)]
struct Offer {
    /// In bytes a second, before compression.
    rate: f64,
    /// The ratio by which the data compresses.
    ratio: f64,
}

/// How far one step of the simulation went.
#[derive(Default)]
struct Step {
    seconds: f64,
    host_bytes: f64,
}

/// A buffer and a tape in motion.
#[derive(Clone, Debug)]
pub struct Stream {
    policy: Policy,
    /// How full the buffer is.
    level_bytes: f64,
    moving: bool,
    /// What is left of a reposition or a turnaround.
    pause_seconds: f64,
    /// The time of the reposition after the last stop. It is counted only if writing resumes.
    pending_reposition_seconds: Option<f64>,
    compressing: bool,
    bytes_to_turn: f64,
    totals: Totals,
}

impl Stream {
    /// An empty buffer, with the tape at rest at the start of a wrap.
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            level_bytes: 0.0,
            moving: false,
            pause_seconds: 0.0,
            pending_reposition_seconds: None,
            compressing: true,
            bytes_to_turn: policy.wrap_bytes,
            totals: Totals::default(),
        }
    }

    /// What the stream has done so far.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Sets how many bytes are left in the current wrap.
    pub(crate) fn set_bytes_to_turn(&mut self, bytes: f64) {
        self.bytes_to_turn = bytes;
    }

    /// For `seconds`, the host offers `rate` bytes a second that compress by `ratio`. What a full
    /// buffer holds back is not made up later.
    pub fn run(&mut self, seconds: f64, rate: f64, ratio: f64) {
        let mut left = seconds;
        while left > 0.0 {
            left -= self.step(Some(Offer { rate, ratio }), left, f64::INFINITY).seconds;
        }
    }

    /// The host sends `bytes` for the tape, spread over `seconds`, and waits if the buffer fills.
    pub fn supply(&mut self, bytes: f64, seconds: f64) {
        let rate = (bytes / seconds).min(INSTANT_BYTES_PER_SECOND);
        let mut left = bytes;
        while left > bytes * 1e-12 {
            left -= self.step(Some(Offer { rate, ratio: 1.0 }), f64::INFINITY, left).host_bytes;
        }
    }

    /// The host waits for the buffer to empty, and the tape stops.
    pub fn flush(&mut self) {
        while self.level_bytes > 0.0 {
            self.step(None, f64::INFINITY, f64::INFINITY);
        }
        if self.moving {
            self.stop(self.policy.bytes_per_second);
        }
    }

    fn stop(&mut self, speed: f64) {
        let seconds = self.policy.reposition_seconds * speed / self.policy.bytes_per_second;
        self.moving = false;
        self.pending_reposition_seconds = Some(seconds);
        self.pause_seconds += seconds;
    }

    /// Advances to the next event, or to either limit if that comes first. `host` is None while the
    /// host waits for a flush.
    fn step(&mut self, host: Option<Offer>, most_seconds: f64, most_bytes: f64) -> Step {
        let Policy { buffer_bytes: full, bytes_per_second: top, .. } = self.policy;
        let Offer { rate, ratio } = host.unwrap_or(Offer { rate: 0.0, ratio: 1.0 });
        let ratio = if self.compressing { ratio } else { 1.0 };
        let offered = rate / ratio;
        let watermark = if host.is_some() { self.policy.watermark_bytes.min(full) } else { 0.0 };

        // Decide whether the tape moves, and how fast.
        if !self.moving
            && self.pause_seconds == 0.0
            && self.level_bytes >= watermark
            && self.level_bytes + offered > 0.0
        {
            self.moving = true;
            if let Some(seconds) = self.pending_reposition_seconds.take() {
                self.totals.repositions += 1;
                self.totals.busy_seconds += seconds;
            }
        }
        let speed = match self.policy.rate_for(offered) {
            _ if !self.moving || self.pause_seconds > 0.0 => 0.0,
            // A drive that could match the host's rate first drains its backlog at the top speed.
            matched if host.is_none() || self.level_bytes > 0.0 && matched == offered => top,
            matched => matched,
        };
        let inflow = if self.level_bytes >= full { offered.min(speed) } else { offered };
        let starved = self.level_bytes <= 0.0 && inflow < speed;
        if starved && !self.policy.fillers {
            self.stop(speed);
            return Step::default();
        }

        // Find the time to the next event.
        let rise = if starved { 0.0 } else { inflow - speed };
        let switch_at = match (self.policy.switches_compression, self.compressing) {
            (false, _) => 0.0,
            (true, true) => full * Policy::SWITCHING_MARKS.0,
            (true, false) => full * Policy::SWITCHING_MARKS.1,
        };
        let marks = [0.0, full, switch_at, if self.moving { full } else { watermark }];
        let reached = marks
            .map(|mark| ((mark - self.level_bytes) / rise, mark))
            .into_iter()
            .filter(|(seconds, _)| *seconds > 0.0);
        let (to_mark, mark) =
            reached.min_by(|one, other| one.0.total_cmp(&other.0)).unwrap_or((f64::INFINITY, 0.0));
        let to_turn = self.bytes_to_turn / speed;
        let pause = if self.pause_seconds > 0.0 { self.pause_seconds } else { f64::INFINITY };
        let seconds =
            most_seconds.min(most_bytes / (inflow * ratio)).min(to_mark).min(to_turn).min(pause);

        // Advance by that time.
        self.level_bytes = if seconds == to_mark {
            mark
        } else {
            (self.level_bytes + rise * seconds).clamp(0.0, full)
        };
        self.pause_seconds = (self.pause_seconds - seconds).max(0.0);
        self.bytes_to_turn -= speed * seconds;
        if seconds == to_turn || self.bytes_to_turn <= 0.0 {
            self.bytes_to_turn = self.policy.wrap_bytes;
            self.pause_seconds = self.policy.turnaround_seconds;
        }
        let has_reached_switch = if self.compressing {
            self.level_bytes <= switch_at
        } else {
            self.level_bytes >= switch_at
        };
        if self.policy.switches_compression && has_reached_switch {
            self.compressing = !self.compressing;
        }
        self.totals.seconds += seconds;
        self.totals.busy_seconds += if self.moving { seconds } else { 0.0 };
        self.totals.host_bytes += inflow * ratio * seconds;
        self.totals.tape_bytes += speed * seconds;
        Step { seconds, host_bytes: inflow * ratio * seconds }
    }
}
