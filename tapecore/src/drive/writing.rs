//! Writing and erasing: when they are allowed, and how they fail.
//!
//! A write anywhere but at the end of data first truncates the partition there. Objects then
//! collect in the recorder until a flush makes them durable and records the new end of data in
//! cartridge memory. If any step fails, the drive returns to the last durable end and refuses all
//! further writes.

use std::io::{self, ErrorKind};

use tracing::debug;

use super::read_buffer::SeekResult;
use super::recorder::{Recorder, frame_bound};
use super::ssc::Overwrite;
use super::{Drive, Outcome};
use crate::cartridge::OtherWriter;
use crate::cartridge::memory::EndOfData;
use crate::mechanics::Layout;
use crate::recording::dsit::OverwriteCounts;
use crate::recording::frame::FrameKind;
use crate::scsi::{Code, Sense, SenseKey, TapeAlert, mode};

const OVERFLOW: Sense = Sense::new(SenseKey::VOLUME_OVERFLOW, Code::END_OF_PARTITION);

impl Drive {
    /// Writes filemarks, and then flushes if asked to.
    pub(super) fn append_filemarks(&mut self, count: u64, flush: bool) -> Outcome {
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

    /// Empties a Travan partition. If it is the current one, a filler frame is left to carry its
    /// new use count.
    pub(super) fn erase_partition(&mut self, partition: u8) -> Outcome {
        self.read_buffer.clear();
        self.cartridge
            .prepare_to_write()
            .and_then(|()| self.cartridge.truncate_to(partition, EndOfData::default()))
            .map_err(|error| self.fail_write(&error))?;
        if partition == self.partition {
            self.start_recording()?;
            self.with_recorder(Recorder::close_data_set)?;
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
            // An empty data set records the new end of data on the tape, as well as in memory.
            self.with_recorder(Recorder::close_data_set)?;
        }
        self.finish_writing()
    }

    /// Erases the whole tape and gives it a new layout of partitions.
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
        self.read_buffer.clear();
        let formatted =
            self.cartridge.prepare_to_write().and_then(|()| self.cartridge.repartition(layout));
        formatted.map_err(|error| self.fail_write(&error))
    }

    /// The sense that refuses every write to this cartridge, if it is protected.
    pub(super) fn write_protection(&self) -> Option<Sense> {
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

    /// Why this drive cannot write to its cartridge, as a phrase for the user. None if it can. SCSI
    /// reports all of the causes with one bit.
    pub fn write_refusal(&self) -> Option<String> {
        let media = self.cartridge.geometry.media;
        Some(match self.write_protection()?.code {
            Code::CANNOT_WRITE_FORMAT => format!("the {} drive cannot write {media}", self.model),
            Code::WORM_INTEGRITY => "it failed the integrity check of WORM".to_owned(),
            Code::BACKING_FILES_UNWRITABLE => self.cartridge.write_obstacle()?.to_owned(),
            _ if self.cartridge.is_write_protected() => "it is write-protected".to_owned(),
            _ => "its cartridge memory is lost".to_owned(),
        })
    }

    /// The WP bit of a mode parameter header.
    pub(super) fn write_protect_bit(&self) -> u8 {
        self.write_protection().map_or(0, |_| mode::WRITE_PROTECT)
    }

    pub(super) fn require_writable(&mut self) -> Outcome {
        if let Some(sense) = self.write_protection() {
            self.alerts.raise([TapeAlert::WRITE_PROTECT]);
            return Err(sense);
        }
        self.write_state.require_no_failure()
    }

    fn refuse_overwrite(&mut self) -> Sense {
        self.alerts.raise([TapeAlert::WRITE_PROTECT, TapeAlert::WORM_OVERWRITE]);
        Sense::new(SenseKey::DATA_PROTECT, Code::WORM_OVERWRITE)
    }

    /// Puts one record or filemark in the buffer. `residue` is reported if it does not fit on the
    /// tape.
    pub(super) fn write_object(&mut self, kind: FrameKind, record: &[u8], residue: i64) -> Outcome {
        if self.write_state.recorder().is_none() {
            self.start_recording()?;
        }
        let sealer = if kind == FrameKind::Filemark { None } else { self.ssc.next_sealer() };
        let needed = frame_bound(record.len(), sealer.is_some()) as i64;
        if self.room_within(self.cartridge.geometry.data_sets(self.partition), needed)? < needed {
            return Err(OVERFLOW.with_residue(residue));
        }
        if sealer.is_some() {
            self.cartridge.prepare_to_encrypt().map_err(|error| self.fail_write(&error))?;
        }
        self.with_recorder(|recorder| recorder.push(kind, record, sealer))?;
        if self.backing_disk.reserve_is_small() {
            self.with_recorder(Recorder::drain)?;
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
        let new_end = overwrites.then(|| self.end_at_position()).transpose()?;
        self.read_buffer.clear();
        let started = self.cartridge.prepare_to_write().and_then(|()| {
            if let Some(end) = new_end {
                self.cartridge.truncate_to(self.partition, end)?;
            }
            Recorder::start(&self.cartridge, self.head, self.partition)
        });
        let recorder = started.map_err(|error| self.fail_write(&error))?;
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
        let SeekResult::Object(data_set, frame) = self.seek(|tally| tally.objects <= object)?
        else {
            return Err(self.report_unreadable());
        };
        let found = data_set.found;
        let tally = frame.before;
        let passes = found.dsit.passes;
        let before = match frame.offset {
            0 => self
                .cartridge
                .image
                .find(self.partition, found.number().saturating_sub(1))
                .ok()
                .flatten(),
            _ => None,
        };
        Ok(match before {
            Some(before) if before.dsit.finished == tally => {
                EndOfData { passes, ..before.as_end() }
            }
            // The last data set kept is left with stale objects. It is this one or, if this one
            // starts exactly at the position, the one before it.
            before => EndOfData {
                tally,
                passes: OverwriteCounts { splits: passes.splits.wrapping_add(1), ..passes },
                ..before.unwrap_or(found).as_end()
            },
        })
    }

    /// Runs `step` on the recorder, if there is one. It then updates the counters, and moves the
    /// tape past the data sets that were closed. A failure is a deferred error.
    pub(super) fn with_recorder(
        &mut self,
        step: impl FnOnce(&mut Recorder) -> io::Result<()>,
    ) -> Outcome {
        let Some(recorder) = self.write_state.recorder_mut() else { return Ok(()) };
        let from = recorder.data_sets();
        let before = recorder.tally();
        let result = step(recorder);
        let counters = &mut self.counters.log;
        counters.written.host_bytes += recorder.tally().host_bytes - before.host_bytes;
        counters.written.stored_bytes += recorder.tally().stored_bytes - before.stored_bytes;
        counters.rewrites += std::mem::take(&mut recorder.rewrites);
        for data_set in from..recorder.data_sets() {
            self.mechanism.write(&self.cartridge.geometry, self.partition, data_set);
        }
        result.map_err(|error| Sense { deferred: true, ..self.fail_write(&error) })
    }

    /// Makes everything written so far durable.
    pub(super) fn flush(&mut self) -> Outcome {
        let durable = self.cartridge.end(self.partition);
        let mut end = durable;
        self.with_recorder(|recorder| recorder.flush().map(|flushed| end = flushed))?;
        if end != durable {
            self.mechanism.flush();
            self.cartridge
                .extend_to(self.partition, end)
                .map_err(|error| self.fail_write(&error))?;
        }
        Ok(())
    }

    /// A flush that the host asked for, whose failure is therefore not a deferred error.
    pub(super) fn flush_for_host(&mut self) -> Outcome {
        self.flush().map_err(|sense| Sense { deferred: false, ..sense })
    }

    /// Flushes and closes the recorder, as must be done before the tape moves for any other reason.
    pub(super) fn finish_writing(&mut self) -> Outcome {
        self.flush()?;
        self.write_state.finish();
        Ok(())
    }

    /// Handles a failed write: discards the buffer, and goes back to the last durable end of data.
    /// The residue of the returned sense is the number of objects lost. Any of them that had
    /// reached the image can still be read.
    pub(super) fn fail_write(&mut self, error: &io::Error) -> Sense {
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
        debug!(
            %error,
            %sense,
            partition = self.partition,
            lost_blocks = lost,
            "a write failed; the drive will write nothing more"
        );
        if was_recording && let Err(error) = self.cartridge.expose_unflushed(self.partition) {
            debug!(%error, "cannot search the image either; only flushed blocks can be read");
        }
        self.alerts.raise([TapeAlert::HARD_ERROR, TapeAlert::WRITE_FAILURE]);
        sense.with_residue(lost as i64)
    }
}
