//! Writing and erasing: when they are allowed, and how they fail.

use std::io::{self, ErrorKind};

use tracing::debug;

use super::player::Spot;
use super::recorder::{Recorder, frame_bound};
use super::ssc::Overwrite;
use super::{Drive, Outcome};
use crate::cartridge::OtherWriter;
use crate::cartridge::memory::EndOfData;
use crate::mechanics::Layout;
use crate::recording::dsit::Passes;
use crate::recording::frame::FrameKind;
use crate::scsi::{Code, Sense, SenseKey, TapeAlert, mode};

const OVERFLOW: Sense = Sense::new(SenseKey::VOLUME_OVERFLOW, Code::END_OF_PARTITION);

impl Drive {
    /// Writes filemarks, and then flushes if asked to.
    pub(super) fn put_filemarks(&mut self, count: u64, flush: bool) -> Outcome {
        for left in (1..=count).rev() {
            self.require_writable()?;
            self.write_object(FrameKind::Filemark, &[], left as i64)?;
        }
        if flush {
            // A flush must never report success for what an earlier failure dropped.
            self.write_state.require_no_failure()?;
            self.flush_for_host()?;
        }
        if count == 0 { Ok(()) } else { self.warn_if_near_end(0) }
    }

    /// Empties a partition, leaving a filler frame that carries its new use count.
    pub(super) fn erase_partition(&mut self, partition: u8) -> Outcome {
        self.player.empty();
        let cut = self
            .cartridge
            .prepare_to_write()
            .and_then(|()| self.cartridge.truncate_to(partition, EndOfData::default()));
        cut.map_err(|error| self.fail(&error))?;
        if partition == self.partition {
            self.start_recording()?;
            self.record(Recorder::emit)?;
        }
        self.finish_writing()
    }

    /// Makes the current position the end of data.
    pub(super) fn erase_rest(&mut self) -> Outcome {
        self.require_writable()?;
        if self.cartridge.is_worm() {
            return Err(self.refuse_overwrite());
        }
        self.finish_writing()?;
        let erases = self.object < self.cartridge.end(self.partition).tally.objects;
        self.start_recording()?;
        let end = self.cartridge.end(self.partition);
        let has_room = end.data_sets < self.cartridge.geometry.data_sets(self.partition);
        if erases && end.passes.splits > 0 && has_room {
            // An empty data set tells the tape, and not only memory, where the data now ends.
            self.record(Recorder::emit)?;
        }
        self.finish_writing()
    }

    /// Erases the whole tape and divides it anew.
    pub(super) fn repartition(&mut self, layout: Layout) -> Outcome {
        self.require_writable()?;
        self.finish_writing()?;
        if self.cartridge.is_worm() && !self.cartridge.is_blank() {
            return Err(self.refuse_overwrite());
        }
        if (self.partition, self.object) != (0, 0) {
            return Err(Sense::illegal(Code::NOT_AT_BEGINNING));
        }
        if !self.cartridge.is_blank() {
            self.require_permission(Overwrite::Format)?;
        }
        self.player.empty();
        let formatted =
            self.cartridge.prepare_to_write().and_then(|()| self.cartridge.repartition(layout));
        formatted.map_err(|error| self.fail(&error))
    }

    /// Why nothing can be written to this cartridge, if that is so.
    pub(super) fn protection(&self) -> Option<Sense> {
        let code = if !self.model.writes(self.cartridge.geometry.media) {
            Code::CANNOT_WRITE_FORMAT
        } else if self.cartridge.is_tampered() {
            Code::WORM_INTEGRITY
        } else if self.cartridge.write_obstacle().is_some() {
            Code::BACKING_FILES_UNWRITABLE
        } else if self.cartridge.is_write_protected() || self.cartridge.has_lost_memory() {
            Code::WRITE_PROTECTED
        } else {
            return None;
        };
        Some(Sense::new(SenseKey::DATA_PROTECT, code))
    }

    /// Why this drive will write nothing to its cartridge, in words, if that is so. SCSI has one
    /// bit for all of the causes.
    pub fn write_refusal(&self) -> Option<String> {
        let media = self.cartridge.geometry.media;
        Some(match self.protection()?.code {
            Code::CANNOT_WRITE_FORMAT => format!("the {} drive cannot write {media}", self.model),
            Code::WORM_INTEGRITY => "it failed the integrity check of WORM".to_owned(),
            Code::BACKING_FILES_UNWRITABLE => self.cartridge.write_obstacle()?.to_owned(),
            _ if self.cartridge.is_write_protected() => "it is write-protected".to_owned(),
            _ => "its cartridge memory is lost".to_owned(),
        })
    }

    /// The WP bit of a mode parameter header.
    pub(super) fn write_protect_bit(&self) -> u8 {
        self.protection().map_or(0, |_| mode::WRITE_PROTECT)
    }

    pub(super) fn require_writable(&mut self) -> Outcome {
        if let Some(sense) = self.protection() {
            self.alerts.raise([TapeAlert::WRITE_PROTECT]);
            return Err(sense);
        }
        self.write_state.require_no_failure()
    }

    fn refuse_overwrite(&mut self) -> Sense {
        self.alerts.raise([TapeAlert::WRITE_PROTECT, TapeAlert::WORM_OVERWRITE]);
        Sense::new(SenseKey::DATA_PROTECT, Code::WORM_OVERWRITE)
    }

    pub(super) fn write_object(&mut self, kind: FrameKind, record: &[u8], residue: i64) -> Outcome {
        if self.write_state.recorder().is_none() {
            self.start_recording()?;
        }
        let needed = frame_bound(record.len()) as i64;
        if self.room_within(self.cartridge.geometry.data_sets(self.partition), needed)? < needed {
            return Err(OVERFLOW.with_residue(residue));
        }
        self.record(|recorder| recorder.push(kind, record))?;
        if self.backing_disk.reserve_is_small() {
            self.record(Recorder::drain)?;
        }
        self.object += 1;
        self.counters.bytes_written += record.len() as u64;
        Ok(())
    }

    /// Makes the current position the end of data, and opens the buffer for writing.
    fn start_recording(&mut self) -> Outcome {
        let overwrites = self.object < self.cartridge.end(self.partition).tally.objects;
        if overwrites && self.cartridge.is_worm() {
            return Err(self.refuse_overwrite());
        }
        if overwrites {
            self.require_permission(Overwrite::Here)?;
        }
        let cut = overwrites.then(|| self.end_at_position()).transpose()?;
        self.player.empty();
        let started = self.cartridge.prepare_to_write().and_then(|()| {
            cut.map_or(Ok(()), |end| self.cartridge.truncate_to(self.partition, end))?;
            Recorder::start(&self.cartridge, self.head, self.partition)
        });
        let recorder = started.map_err(|error| self.fail(&error))?;
        self.write_state.start(recorder);
        Ok(())
    }

    /// The end of data that keeps exactly what is before the current position. A data set that is
    /// only partly wanted stays as it is, and the next one's DSIT supersedes the rest of it.
    fn end_at_position(&mut self) -> Outcome<EndOfData> {
        let object = self.object;
        if object == 0 {
            return Ok(EndOfData::default());
        }
        let Spot::Object(contents, frame) = self.seek(|tally| tally.objects <= object)? else {
            return Err(self.unreadable());
        };
        let (known, tally) = (contents.known, frame.before);
        let passes = known.dsit.passes;
        let before = match frame.offset {
            0 => self
                .cartridge
                .image
                .find(self.partition, known.number().saturating_sub(1))
                .ok()
                .flatten(),
            _ => None,
        };
        Ok(match before {
            Some(before) if before.dsit.finished == tally => {
                EndOfData { passes, ..before.as_end() }
            }
            // An earlier overwrite may have begun here too, and its data set is not wanted at all.
            before => EndOfData {
                tally,
                passes: Passes { splits: passes.splits.wrapping_add(1), ..passes },
                ..before.unwrap_or(known).as_end()
            },
        })
    }

    /// Runs `step` on the recorder, if there is one, and moves the tape by what it emitted.
    pub(super) fn record(&mut self, step: impl FnOnce(&mut Recorder) -> io::Result<()>) -> Outcome {
        let Some(recorder) = self.write_state.recorder_mut() else { return Ok(()) };
        let (from, before) = (recorder.data_sets(), recorder.tally());
        let result = step(recorder);
        let counters = &mut self.counters.log;
        counters.written.host_bytes += recorder.tally().host_bytes - before.host_bytes;
        counters.written.stored_bytes += recorder.tally().stored_bytes - before.stored_bytes;
        counters.rewrites += std::mem::take(&mut recorder.rewrites);
        for data_set in from..recorder.data_sets() {
            self.mechanism.write(&self.cartridge.geometry, self.partition, data_set);
        }
        result.map_err(|error| Sense { deferred: true, ..self.fail(&error) })
    }

    /// Makes everything written so far durable.
    pub(super) fn flush(&mut self) -> Outcome {
        let durable = self.cartridge.end(self.partition);
        let mut end = durable;
        self.record(|recorder| recorder.flush().map(|flushed| end = flushed))?;
        if end != durable {
            self.mechanism.flush();
            self.cartridge.extend_to(self.partition, end).map_err(|error| self.fail(&error))?;
        }
        Ok(())
    }

    /// A flush that the command is for, so that its failure is no deferred one.
    pub(super) fn flush_for_host(&mut self) -> Outcome {
        self.flush().map_err(|sense| Sense { deferred: false, ..sense })
    }

    /// Flushes, and closes the buffer, as any other movement of the tape requires.
    pub(super) fn finish_writing(&mut self) -> Outcome {
        self.flush()?;
        self.write_state.finish();
        Ok(())
    }

    /// Drops the buffer and goes back to the end of what is durable. The residue is how many
    /// objects that loses. Those of them that had reached the image can still be read.
    pub(super) fn fail(&mut self, error: &io::Error) -> Sense {
        let code = match error.kind() {
            _ if error.get_ref().is_some_and(|inner| inner.is::<OtherWriter>()) => {
                Code::OTHER_WRITER
            }
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Code::BACKING_DISK_FULL
            }
            ErrorKind::NotFound => Code::BACKING_FILE_GONE,
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                Code::BACKING_FILES_UNWRITABLE
            }
            _ => Code::WRITE_ERROR,
        };
        let sense = Sense::new(SenseKey::MEDIUM_ERROR, code);
        let was_recording = self.write_state.recorder().is_some();
        self.write_state.fail(sense);
        self.counters.log.write_failures += 1;
        let lost = self.object.saturating_sub(self.cartridge.end(self.partition).tally.objects);
        self.object -= lost;
        debug!(%error, %sense, partition = self.partition, lost_blocks = lost, "a write failed; the drive will write nothing more");
        if was_recording && let Err(error) = self.cartridge.expose_unflushed(self.partition) {
            debug!(%error, "cannot search the image either; only flushed blocks can be read");
        }
        self.alerts.raise([TapeAlert::HARD_ERROR, TapeAlert::WRITE_FAILURE]);
        sense.with_residue(lost as i64)
    }
}
