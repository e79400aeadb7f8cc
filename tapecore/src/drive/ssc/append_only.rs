//! Append-only mode, in which the drive overwrites nothing without ALLOW OVERWRITE.

use crate::drive::{Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome};
use crate::scsi::{Code, Sense, SenseKey, TapeAlert};

/// What ALLOW OVERWRITE can permit. The next command that moves or writes the tape ends it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overwrite {
    /// A write or an erase at the current position.
    Here,
    /// FORMAT MEDIUM or SET CAPACITY.
    Format,
}

impl Drive {
    pub(super) fn allow_overwrite(&mut self, command: &mut Command<'_>) -> Outcome {
        self.ssc.permitted_overwrite = None;
        if !self.ssc.settings.append_only {
            return Err(Sense::illegal(Code::ILLEGAL_OUTSIDE_APPEND_ONLY));
        }
        let is_here = command.byte(3) == self.partition && command.number(4..12) == self.object;
        self.ssc.permitted_overwrite = match command.byte(2) & 0x0f {
            0 => None,
            1 if is_here => Some(Overwrite::Here),
            1 => return Err(Sense::illegal(Code::POSITIONING_ERROR)),
            2 => Some(Overwrite::Format),
            _ => return Err(INVALID_FIELD),
        };
        Ok(())
    }

    /// Must be called before anything recorded is destroyed.
    pub(in crate::drive) fn require_permission(&mut self, overwrite: Overwrite) -> Outcome {
        if !self.ssc.settings.append_only || self.ssc.permitted_overwrite == Some(overwrite) {
            return Ok(());
        }
        self.alerts.raise([TapeAlert::WRITE_PROTECT]);
        Err(Sense::new(SenseKey::DATA_PROTECT, Code::APPEND_ONLY))
    }

    /// With a tape loaded, the mode can be entered only at the beginning of a partition, and cannot
    /// be left.
    pub(super) fn check_write_mode_change(&self, append_only: bool) -> Outcome {
        if append_only == self.ssc.settings.append_only || !self.is_ready() {
            Ok(())
        } else if !append_only {
            Err(INVALID_PARAMETER)
        } else if self.object != 0 {
            Err(Sense::illegal(Code::NOT_AT_BEGINNING))
        } else {
            Ok(())
        }
    }
}
