//! Readers of large files take turns, so that the tape does not go to and fro between them.
//!
//! A reader asks for its next blocks only when it has dealt with the last. In that short gap the only waiting
//! reads are other readers', and serving one costs a locate there and another back. So the large file that the
//! tape is in keeps it, for as long as its reader goes forward. The readers of other large files wait, and
//! then get whole turns of their own. A read of a small file never waits for a turn.
//!
//! One program may be reading two files alternately, as `cmp` does. Waiting for it is then in vain. After each
//! such wait, twice as many turns are given up at once.

use std::time::{Duration, Instant};

use tapefs_index::InodeNumber;

/// A smaller file is over before a turn would matter.
const MIN_FILE_BYTES: u64 = 16 << 20;
/// How long the tape waits for a reader to go on. A locate takes many times that.
const PATIENCE: Duration = Duration::from_millis(400);
/// How far ahead a read may be and still count as going on. The kernel sends reads out of order.
const SLACK_BYTES: u64 = 16 << 20;
/// A few minutes of reading, after which the others are served whatever that costs.
const MAX_TURN_BYTES: u64 = 64 << 30;
const MAX_TURNS_GIVEN_UP: u32 = 1024;

/// A read of a large file.
#[derive(Clone, Copy)]
pub struct LargeRead {
    file: InodeNumber,
    /// The offset after its last byte, and the file's size.
    end: u64,
    size: u64,
}

impl LargeRead {
    /// None if the file is small.
    pub fn new(file: InodeNumber, end: u64, size: u64) -> Option<Self> {
        (size >= MIN_FILE_BYTES).then_some(Self { file, end, size })
    }
}

struct Turn {
    file: InodeNumber,
    start: u64,
    reached: u64,
    size: u64,
    until: Instant,
}

#[derive(Default)]
pub struct Turns {
    current: Option<Turn>,
    /// How many turns are still to be given up at once, and how many were after the last wait in vain.
    to_give_up: u32,
    last_given_up: u32,
}

impl Turns {
    /// Records that the tape has answered `read`. Its file gets the turn, if that is free.
    pub fn note_served(&mut self, read: LargeRead) {
        match &mut self.current {
            Some(turn) if turn.file == read.file => turn.until = Instant::now() + PATIENCE,
            Some(turn) if Instant::now() < turn.until => {}
            _ if self.to_give_up > 0 => self.to_give_up -= 1,
            _ => {
                let LargeRead { file, end, size } = read;
                self.current = Some(Turn {
                    file,
                    start: end,
                    reached: end,
                    size,
                    until: Instant::now() + PATIENCE,
                });
            }
        }
    }

    /// Records that `read` has been asked for.
    pub fn note_asked(&mut self, read: LargeRead) {
        let Some(turn) = self.current.as_mut().filter(|turn| turn.file == read.file) else {
            return;
        };
        if read.end - turn.start.min(read.end) >= MIN_FILE_BYTES / 2 {
            self.last_given_up = 0;
        }
        if read.end.abs_diff(turn.reached) > SLACK_BYTES
            || turn.reached - turn.start > MAX_TURN_BYTES
        {
            self.current = None;
        } else if read.end > turn.reached {
            turn.reached = read.end;
            turn.until = Instant::now() + PATIENCE;
        }
    }

    /// Whether `read` must wait for the turn of another file to end.
    pub fn holds_back(&self, read: Option<LargeRead>) -> bool {
        read.zip(self.current.as_ref()).is_some_and(|(read, turn)| read.file != turn.file)
    }

    /// Called when only held reads are left. Returns how long they are still held, or else ends the turn.
    pub fn wait_until(&mut self) -> Option<Instant> {
        self.current.take_if(|turn| turn.reached >= turn.size);
        if self.current.take_if(|turn| turn.until <= Instant::now()).is_some() {
            self.last_given_up = (self.last_given_up * 2).clamp(1, MAX_TURNS_GIVEN_UP);
            self.to_give_up = self.last_given_up - 1;
        }
        self.current.as_ref().map(|turn| turn.until)
    }
}
