//! The writes that a volume still needs before it counts as closed.

/// What must still be written. A volume is never marked closed with a damaged index partition.
#[derive(Default)]
pub struct PendingWrites {
    has_unfinished_tail: bool,
    is_index_damaged: bool,
    is_closed: bool,
}

impl PendingWrites {
    /// Whether the log ends in something other than a whole log entry. If so, a commit must be
    /// written before any more file data.
    pub fn has_unfinished_tail(&self) -> bool {
        self.has_unfinished_tail
    }

    pub fn set_unfinished_tail(&mut self, is_unfinished: bool) {
        self.has_unfinished_tail = is_unfinished;
    }

    /// Whether the index partition must be written again, from its label on.
    pub fn is_index_damaged(&self) -> bool {
        self.is_index_damaged
    }

    pub fn set_index_damaged(&mut self, is_damaged: bool) {
        self.is_index_damaged = is_damaged;
    }

    /// Whether the index partition and cartridge memory are up to date, so that a close has
    /// nothing to write.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn mark_open(&mut self) {
        self.is_closed = false;
    }

    pub fn mark_closed(&mut self) {
        assert!(!self.is_index_damaged, "a damaged index partition is rewritten by the close");
        self.is_closed = true;
    }
}
