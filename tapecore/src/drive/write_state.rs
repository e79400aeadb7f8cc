//! Whether the drive is writing, and the rule that it stays failed after a failed write.

use super::Outcome;
use super::recorder::Recorder;
use crate::scsi::Sense;

/// The state of the write path. Once a write has failed there is never a [`Recorder`] again,
/// because what the image then holds is unknown.
#[derive(Default)]
pub struct WriteState {
    /// Present from a write until the tape next moves for any other reason.
    recorder: Option<Recorder>,
    failure: Option<Sense>,
}

impl WriteState {
    pub fn recorder(&self) -> Option<&Recorder> {
        self.recorder.as_ref()
    }

    pub fn recorder_mut(&mut self) -> Option<&mut Recorder> {
        self.recorder.as_mut()
    }

    /// Fails with the sense of an earlier failed write, if there was one.
    pub fn require_no_failure(&self) -> Outcome {
        self.failure.map_or(Ok(()), Err)
    }

    pub fn start(&mut self, recorder: Recorder) {
        assert!(self.failure.is_none(), "nothing is written after a failed write");
        assert!(self.recorder.is_none(), "a second recorder would drop the first one's buffer");
        self.recorder = Some(recorder);
    }

    /// Closes the recorder, which the caller has flushed.
    pub fn finish(&mut self) {
        self.recorder = None;
    }

    /// Refuses all further writes with `sense`, and discards the buffer. The recorder's thread has
    /// ended when this returns.
    pub fn fail(&mut self, sense: Sense) {
        self.recorder = None;
        self.failure = Some(sense);
    }
}
