//! The write path, from records to data sets in the image. It has four stages:
//!
//! 1. Records are compressed into frames, and encrypted if a key is set, in parallel.
//! 2. The frames are packed, in order, into the open data set.
//! 3. Each closed data set is given its error correction, in parallel.
//! 4. The spooler writes the data sets, in order.
//!
//! Only the caller's thread makes decisions, and none depends on which work happens to be finished.
//! The same commands therefore always make the same tape, but for the nonces of encryption.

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
use crate::recording::frame::{Frame, FrameKind, HEADER_BYTES, MAX_ENCRYPTION_BYTES};
use crate::recording::head::Head;
use crate::recording::seal::Sealer;
use crate::recording::{Address, AlignedBytes, qic};

/// How many bytes may be waiting to be compressed.
const MAX_COMPRESSING_BYTES: usize = 4 << 20;

/// The most stream bytes that the frame of a record of `length` bytes can take.
pub fn frame_bound(length: usize, is_encrypted: bool) -> usize {
    sldc::bound(length) + HEADER_BYTES + if is_encrypted { MAX_ENCRYPTION_BYTES } else { 0 }
}

/// The data set being filled. Its fields other than `pieces` go into its [`Dsit`].
#[derive(Default)]
struct OpenDataSet {
    begun: Tally,
    access_point: Option<usize>,
    pieces: Vec<Bytes>,
    length: usize,
}

pub struct Recorder {
    partition_start: Address,
    uci: [u8; UCI_BYTES],
    head: Head,
    /// The format of a full data set.
    format: DataSetFormat,
    /// The rows rewritten since the drive last took this count.
    pub rewrites: u64,
    /// Stream bytes in a full data set.
    capacity_bytes: usize,
    usable_bytes: i64,
    /// The frames being compressed, in order, each with its [`frame_bound`].
    compressing: VecDeque<(Pending<Frame>, usize)>,
    compressing_bytes: usize,
    /// The objects packed so far, including one that is partly packed.
    begun: Tally,
    /// The objects that are completely packed.
    finished: Tally,
    filemarks: u64,
    open: OpenDataSet,
    /// The end of data after the last data set that was given to the spooler.
    end: EndOfData,
    /// How many data sets there were at the last flush.
    flushed_data_sets: u32,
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
            capacity_bytes: cartridge.geometry.data_set().payload_bytes() - DSIT_BYTES,
            usable_bytes: cartridge.geometry.usable_bytes(),
            compressing: VecDeque::new(),
            compressing_bytes: 0,
            begun: end.tally,
            finished: end.tally,
            filemarks: end.tally.filemarks,
            open: OpenDataSet { begun: end.tally, ..OpenDataSet::default() },
            end,
            flushed_data_sets: end.data_sets,
            spooler: Spooler::start(cartridge.store.clone())?,
        })
    }

    /// Takes one object into the buffer.
    pub fn push(
        &mut self,
        kind: FrameKind,
        record: &[u8],
        sealer: Option<Sealer>,
    ) -> io::Result<()> {
        let record = match (self.format, kind) {
            // On QIC a filemark takes a block, as a record does.
            (DataSetFormat::QicFrame, FrameKind::Filemark) => vec![0; qic::BLOCK_BYTES],
            _ => record.to_vec(),
        };
        let bound = frame_bound(record.len(), sealer.is_some());
        self.compressing.push_back((
            Pending::start(record.len(), move || Frame::new(kind, record, sealer)),
            bound,
        ));
        self.compressing_bytes += bound;
        self.filemarks += u64::from(kind == FrameKind::Filemark);
        self.compress_down_to(MAX_COMPRESSING_BYTES)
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

    /// Writes every full data set to the image. The open one stays open, so draining does not
    /// change what ends up on tape.
    pub fn drain(&mut self) -> io::Result<()> {
        self.compress_down_to(0)?;
        self.spooler.drain()
    }

    /// An upper bound on the stream bytes that have been accepted and are not yet in the image.
    pub fn buffered_bytes(&self) -> u64 {
        let spooling_bytes = self.spooler.max_unwritten() * self.capacity_bytes;
        (self.compressing_bytes + self.open.length + spooling_bytes) as u64
    }

    /// Hands everything in the buffer to the image, and returns the new end of data.
    pub fn flush(&mut self) -> io::Result<EndOfData> {
        self.compress_down_to(0)?;
        if self.open.length > 0 {
            self.close_data_set()?;
        }
        if self.format == DataSetFormat::QicFrame
            && std::mem::replace(&mut self.flushed_data_sets, self.end.data_sets)
                != self.end.data_sets
        {
            let address = self.next_address();
            self.spool(Pending::Done(qic::encode_end_of_data(address)))?;
        }
        assert_eq!(self.end.tally, self.begun, "a flush leaves no object in the buffer");
        self.spooler.drain()?;
        Ok(self.end)
    }

    /// How many data sets have left the buffer.
    pub fn data_sets(&self) -> u32 {
        self.end.data_sets
    }

    /// A lower bound on the stream bytes left in the partition's first `data_sets`, which assumes
    /// that the waiting records do not compress. Negative once past them.
    pub fn room_within(&self, data_sets: u32) -> i64 {
        (i64::from(data_sets) - i64::from(self.end.data_sets)) * self.usable_bytes
            - (self.open.length + self.compressing_bytes) as i64
    }

    /// The filemarks in the partition, including those in the buffer.
    pub fn filemarks(&self) -> u64 {
        self.filemarks
    }

    /// The objects packed so far.
    pub fn tally(&self) -> Tally {
        self.finished
    }

    fn pack(&mut self, Frame { header, mut body }: Frame) -> io::Result<()> {
        if self.capacity_bytes - self.open.length < HEADER_BYTES {
            self.close_data_set()?;
        }
        self.open.access_point.get_or_insert(self.open.length);
        self.begun = header.added_to(self.begun);
        self.append(header.to_bytes().into());
        while body.len() > self.capacity_bytes - self.open.length {
            self.append(body.split_to(self.capacity_bytes - self.open.length));
            self.close_data_set()?;
        }
        self.append(body);
        self.finished = self.begun;
        Ok(())
    }

    fn append(&mut self, piece: Bytes) {
        self.open.length += piece.len();
        self.open.pieces.push(piece);
    }

    /// Closes the open data set, even if it is empty, and sends it to be encoded and written.
    pub fn close_data_set(&mut self) -> io::Result<()> {
        let next = OpenDataSet { begun: self.begun, ..OpenDataSet::default() };
        let OpenDataSet { begun, access_point, mut pieces, length } =
            std::mem::replace(&mut self.open, next);
        assert!(length <= self.capacity_bytes, "the open data set is never overfilled");
        let dsit = Dsit {
            uci: self.uci,
            passes: self.end.passes,
            begun,
            finished: self.finished,
            access_point: access_point.unwrap_or(length) as u32,
            length: length as u32,
        };
        pieces.insert(0, dsit.to_bytes().into());

        let address = self.next_address();
        let head = self.head;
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

    /// Queues `recorded` to be written at the end of data, and returns its offset in its segment
    /// file.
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
