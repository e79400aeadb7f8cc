//! Reading one log from two twins, each of which may have lost log entries that the other has.

use tapecore::{Block, Tape};

use super::scan::{LogEntry, LogScanner, Step};
use crate::tree::page::PackedPage;
use crate::{Error, Result};

/// One twin's log.
pub struct Side<'a> {
    scanner: LogScanner,
    tape: &'a mut Tape,
    /// The end of its data partition.
    end: Block,
    /// Whether the partition may once have been longer.
    is_cut_short: bool,
    /// Its next whole log entry, if that has been read.
    next: Option<(Box<LogEntry>, Vec<PackedPage>)>,
    is_done: bool,
    /// Whether there is damage after the last whole log entry that has been read.
    ends_in_damage: bool,
}

impl<'a> Side<'a> {
    pub fn new(scanner: LogScanner, tape: &'a mut Tape, end: Block, is_cut_short: bool) -> Self {
        Self { scanner, tape, end, is_cut_short, next: None, is_done: false, ends_in_damage: false }
    }

    /// Reads on to the next whole log entry, and returns its block. None at the end of the log.
    fn peek(&mut self) -> Result<Option<Block>> {
        while self.next.is_none() && !self.is_done {
            match self.scanner.step(self.tape)? {
                Some(Step::Whole(entry, pages)) => {
                    self.next = Some((entry, pages));
                    self.ends_in_damage = false;
                }
                Some(Step::Unreadable(_)) => self.ends_in_damage = true,
                None => self.is_done = true,
            }
        }
        Ok(self.next.as_ref().map(|(entry, _)| entry.header.block))
    }
}

pub struct MergedScanner<'a> {
    sides: Vec<Side<'a>>,
}

impl<'a> MergedScanner<'a> {
    pub fn new(sides: Vec<Side<'a>>) -> Self {
        Self { sides }
    }

    /// As [`LogScanner::step`]. Damage is reported only at the end, since a commit that is lost before
    /// that shows as a gap in the hash chain.
    pub fn step(&mut self) -> Result<Option<Step>> {
        let mut blocks = Vec::new();
        for side in &mut self.sides {
            blocks.extend(side.peek()?);
        }
        let Some(block) = blocks.into_iter().min() else { return Ok(self.finish()) };
        let here =
            |side: &mut Side<'_>| side.next.take_if(|(entry, _)| entry.header.block == block);
        let mut copies: Vec<_> = self.sides.iter_mut().filter_map(here).collect();
        let (entry, pages) = copies.pop().expect("one side has that block");
        if copies.iter().any(|(other, _)| other.digest != entry.digest) {
            return Err(Error::TwinDiverged);
        }
        Ok(Some(Step::Whole(entry, pages)))
    }

    /// The log is whole at its end if a side that reaches as far as any is whole there.
    fn finish(&mut self) -> Option<Step> {
        let sides = std::mem::take(&mut self.sides);
        let end = sides.iter().map(|side| side.end).max()?;
        let is_whole =
            |side: &Side<'_>| side.end == end && !side.ends_in_damage && !side.is_cut_short;
        (!sides.iter().any(is_whole)).then_some(Step::Unreadable(None))
    }
}
