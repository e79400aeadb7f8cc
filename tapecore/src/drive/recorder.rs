//! The write path: records are compressed side by side, packed in order into data sets, and those
//! are encoded side by side.
//!
//! Only the caller's thread decides anything, and never by what happens to be finished, so the
//! same commands always make the same tape.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;

use super::spooler::Spooler;
use super::workers::Pending;
use crate::cartridge::Cartridge;
use crate::cartridge::memory::EndOfData;
use crate::cartridge::segment::{self, DATA_SETS_PER_SEGMENT};
use crate::codec::sldc;
use crate::recording::data_set::{self, Shape};
use crate::recording::dsit::{DSIT_BYTES, Dsit, Tally, UCI_BYTES};
use crate::recording::format::DataSetFormat;
use crate::recording::frame::{Frame, FrameKind, HEADER_BYTES};
use crate::recording::head::Head;
use crate::recording::{Address, AlignedBytes, qic};

/// How much may wait to be compressed.
const COMPRESSING_BYTES: usize = 4 << 20;

/// The most stream that a record of `length` bytes can take.
pub fn frame_bound(length: usize) -> usize {
    sldc::bound(length) + HEADER_BYTES
}

/// The data set being filled.
#[derive(Default)]
struct Filling {
    begun: Tally,
    access_point: Option<usize>,
    pieces: Vec<Bytes>,
    length: usize,
}

pub struct Recorder {
    partition_start: Address,
    uci: [u8; UCI_BYTES],
    head: Head,
    /// Of a full data set.
    format: DataSetFormat,
    /// Rows written again, since the drive last took the count.
    pub rewrites: u64,
    /// Stream bytes in a full data set.
    capacity: usize,
    usable_bytes: i64,
    /// Each with its [`frame_bound`].
    compressing: VecDeque<(Pending<Frame>, usize)>,
    compressing_bytes: usize,
    /// Counts the frame being packed; `finished` does not.
    begun: Tally,
    finished: Tally,
    filemarks: u64,
    filling: Filling,
    /// After the last data set given to the spooler.
    end: EndOfData,
    /// How many data sets there were at the last flush.
    flushed: u32,
    spooler: Spooler,
}

impl Recorder {
    /// Starts at the end of data.
    pub fn start(cartridge: &Cartridge, head: Head, partition: u8) -> io::Result<Self> {
        let end = cartridge.end(partition);
        Ok(Self {
            partition_start: cartridge.image.address(partition, 0),
            uci: cartridge.memory.identity.uci(),
            head,
            format: cartridge.geometry.data_set(),
            rewrites: 0,
            capacity: cartridge.geometry.data_set().payload_bytes() - DSIT_BYTES,
            usable_bytes: cartridge.geometry.usable_bytes(),
            compressing: VecDeque::new(),
            compressing_bytes: 0,
            begun: end.tally,
            finished: end.tally,
            filemarks: end.tally.filemarks,
            filling: Filling { begun: end.tally, ..Filling::default() },
            end,
            flushed: end.data_sets,
            spooler: Spooler::start(cartridge.store.clone())?,
        })
    }

    /// Takes one object into the buffer.
    pub fn push(&mut self, kind: FrameKind, record: &[u8]) -> io::Result<()> {
        let record = match (self.format, kind) {
            // On QIC a filemark takes a block, as a record does.
            (DataSetFormat::QicFrame, FrameKind::Filemark) => vec![0; qic::BLOCK_BYTES],
            _ => record.to_vec(),
        };
        let bound = frame_bound(record.len());
        self.compressing
            .push_back((Pending::start(record.len(), move || Frame::new(kind, record)), bound));
        self.compressing_bytes += bound;
        self.filemarks += u64::from(kind == FrameKind::Filemark);
        self.compress_down_to(COMPRESSING_BYTES)
    }

    /// Packs compressed records until no more than `bytes` are waiting.
    pub fn compress_down_to(&mut self, bytes: usize) -> io::Result<()> {
        while self.compressing_bytes > bytes
            && let Some((frame, bound)) = self.compressing.pop_front()
        {
            self.compressing_bytes -= bound;
            self.pack(frame.wait())?;
        }
        Ok(())
    }

    /// Writes all that it can without closing a data set early, so the tape is no different for it.
    pub fn drain(&mut self) -> io::Result<()> {
        self.compress_down_to(0)?;
        self.spooler.drain()
    }

    /// No less than the stream bytes that have been taken and are not yet in the image.
    pub fn buffered_bytes(&self) -> u64 {
        let spooling_bytes = self.spooler.most_unwritten() * self.capacity;
        (self.compressing_bytes + self.filling.length + spooling_bytes) as u64
    }

    /// Hands everything in the buffer to the image, and returns the new end of data.
    pub fn flush(&mut self) -> io::Result<EndOfData> {
        self.compress_down_to(0)?;
        if self.filling.length > 0 {
            self.emit()?;
        }
        if self.format == DataSetFormat::QicFrame
            && std::mem::replace(&mut self.flushed, self.end.data_sets) != self.end.data_sets
        {
            let address = self.next_address();
            self.spool(Pending::Done(qic::encode_end_of_data(address)))?;
        }
        self.spooler.drain()?;
        Ok(self.end)
    }

    /// How many data sets have left the buffer.
    pub fn data_sets(&self) -> u32 {
        self.end.data_sets
    }

    /// The stream bytes left in the partition's first `data_sets`, were nothing in the buffer to
    /// compress. Negative once past them.
    pub fn room_within(&self, data_sets: u32) -> i64 {
        (i64::from(data_sets) - i64::from(self.end.data_sets)) * self.usable_bytes
            - (self.filling.length + self.compressing_bytes) as i64
    }

    /// Filemarks taken so far, buffered ones included.
    pub fn filemarks(&self) -> u64 {
        self.filemarks
    }

    /// The objects packed so far.
    pub fn tally(&self) -> Tally {
        self.finished
    }

    fn pack(&mut self, Frame { header, mut body }: Frame) -> io::Result<()> {
        if self.capacity - self.filling.length < HEADER_BYTES {
            self.emit()?;
        }
        self.filling.access_point.get_or_insert(self.filling.length);
        self.begun = header.added_to(self.begun);
        self.append(header.to_bytes().into());
        while body.len() > self.capacity - self.filling.length {
            self.append(body.split_to(self.capacity - self.filling.length));
            self.emit()?;
        }
        self.append(body);
        self.finished = self.begun;
        Ok(())
    }

    fn append(&mut self, piece: Bytes) {
        self.filling.length += piece.len();
        self.filling.pieces.push(piece);
    }

    /// Closes the data set being filled, even an empty one, and sends it on its way.
    pub fn emit(&mut self) -> io::Result<()> {
        let next = Filling { begun: self.begun, ..Filling::default() };
        let Filling { begun, access_point, mut pieces, length } =
            std::mem::replace(&mut self.filling, next);
        let dsit = Dsit {
            uci: self.uci,
            passes: self.end.passes,
            begun,
            finished: self.finished,
            access_point: access_point.unwrap_or(length) as u32,
            length: length as u32,
        };
        pieces.insert(0, dsit.to_bytes().into());

        let (address, head) = (self.next_address(), self.head);
        let (format, recorded) = match self.format {
            DataSetFormat::QicFrame => (
                self.format,
                Pending::start(length, move || qic::encode(address, &pieces.concat())),
            ),
            DataSetFormat::Rows(_) => {
                let shape =
                    Shape::holding(DSIT_BYTES + length).expect("no more than a data set is filled");
                let rewrites = head
                    .rewrites(address, shape)
                    .ok_or_else(|| io::Error::other("too many defects"))?;
                self.rewrites += rewrites.len() as u64;
                let format = DataSetFormat::Rows(
                    shape.with_rewrites(rewrites.len()).expect("the head kept to the limit"),
                );
                (
                    format,
                    Pending::start(length, move || {
                        data_set::encode_with(&head, &rewrites, address, &pieces)
                    }),
                )
            }
        };
        self.end.segment_bytes = self.spool(recorded)? + format.recorded_bytes() as u64;
        self.end.data_sets += 1;
        self.end.tally = self.finished;
        Ok(())
    }

    fn next_address(&self) -> Address {
        Address { data_set: self.end.data_sets, ..self.partition_start }
    }

    /// Sends something to be written at the end of data, and returns its offset in its file.
    fn spool(&mut self, recorded: Pending<AlignedBytes>) -> io::Result<u64> {
        let Address { partition, data_set, .. } = self.next_address();
        let offset =
            if data_set.is_multiple_of(DATA_SETS_PER_SEGMENT) { 0 } else { self.end.segment_bytes };
        self.spooler.write(
            segment::file_name(partition, data_set / DATA_SETS_PER_SEGMENT),
            offset,
            recorded,
        )?;
        Ok(offset)
    }
}
