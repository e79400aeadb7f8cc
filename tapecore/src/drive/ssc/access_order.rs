//! Recommended access order: a host lists runs of blocks, which SCSI calls user data segments, and
//! the drive says in which order they are quickest to read from where its head is.

use bytes::BufMut;

use crate::drive::reading::image_failure;
use crate::drive::{
    Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST,
};
use crate::mechanics::{Motion, Stretch};
use crate::scsi;

const MAX_SEGMENTS: usize = 2700;
const HEADER_BYTES: usize = 8;
/// The length of a segment's descriptor without geometry, which is the only type offered.
const DESCRIPTOR_BYTES: usize = 32;

/// What the drive is asked to do with a list.
const ESTIMATE: u8 = 1;
const REORDER_AND_ESTIMATE: u8 = 2;

/// The status of a list that the drive has worked on.
const VALID: u8 = 1;

pub struct AccessOrder {
    process: u8,
    /// The host's descriptors in the order to read them, each with the seconds needed to reach it.
    descriptors: Vec<u8>,
}

impl Drive {
    pub(super) fn offers_access_order(&self) -> bool {
        self.model.recommends_access_order() && !self.quirks.no_access_order
    }

    pub(super) fn generate_access_order(&mut self, command: &mut Command<'_>) -> Outcome {
        self.ssc.access_order = None;
        let process = command.byte(2) & 0x07;
        let segment_type = command.byte(3) & 0x07;
        if ![ESTIMATE, REORDER_AND_ESTIMATE].contains(&process) || segment_type != 0 {
            return Err(INVALID_FIELD);
        }
        let list = command.receive(6..10)?;
        if list.is_empty() {
            return Ok(());
        }
        let segments = split_segments(list)?;
        self.finish_writing()?;
        let stretches: Vec<Stretch> =
            segments.iter().map(|segment| self.stretch_of(segment)).collect::<Outcome<_>>()?;

        let motion = Motion::new(self.cartridge.geometry.media);
        let mut head = self.mechanism.head();
        let order = match process {
            REORDER_AND_ESTIMATE => motion.schedule(head, &stretches),
            _ => (0..stretches.len()).collect(),
        };
        let mut descriptors = Vec::new();
        for index in order {
            let [start, end] = stretches[index];
            descriptors.put_slice(&segments[index][..3]);
            descriptors.put_u16(motion.seek_seconds(head, start).round() as u16);
            descriptors.put_slice(&segments[index][5..]);
            head = end;
        }
        self.ssc.access_order = Some(AccessOrder { process, descriptors });
        Ok(())
    }

    /// Where reading a segment starts and ends. All of it must be recorded.
    fn stretch_of(&mut self, segment: &[u8]) -> Outcome<Stretch> {
        let partition = segment[15];
        let first = scsi::number(&segment[16..24]);
        let last = scsi::number(&segment[24..32]);
        if scsi::number(&segment[..2]) != DESCRIPTOR_BYTES as u64 - 2
            || partition >= self.cartridge.geometry.layout.partitions()
            || first > last
            || last >= self.cartridge.end(partition).tally.objects
        {
            return Err(INVALID_PARAMETER);
        }
        let recorded = self.cartridge.end(partition).data_sets;
        let unfinished = self
            .cartridge
            .image
            .last_found(partition, recorded, |dsit| dsit.finished.objects <= last);
        let last_data_set =
            unfinished.map_err(image_failure)?.map_or(0, |known| known.number() + 1);
        let data_sets = [self.data_set_of(partition, first)?, last_data_set + 1];
        Ok(data_sets.map(|data_set| self.cartridge.geometry.place(partition, data_set)))
    }

    /// Returns the ordered list from an offset on or, if bit 7 of byte 1 is set, the limits on a
    /// list.
    pub(super) fn receive_access_order(&mut self, command: &mut Command<'_>) -> Outcome {
        if command.byte(10) & 0x07 != 0 {
            return Err(INVALID_FIELD);
        }
        let mut data = Vec::new();
        if command.bit(1, 7) {
            data.put_u16(MAX_SEGMENTS as u16);
            data.put_u16(DESCRIPTOR_BYTES as u16);
        } else if let Some(order) = &self.ssc.access_order {
            let offset = command.number(2..6) as usize;
            let descriptors = order.descriptors.get(offset..).ok_or(INVALID_FIELD)?;
            data.put_slice(&[order.process, VALID, 0, 0]);
            data.put_u32(descriptors.len() as u32);
            data.put_slice(descriptors);
        } else {
            data.resize(HEADER_BYTES, 0);
        }
        command.respond(&data, 6..10)
    }
}

fn split_segments(list: &[u8]) -> Outcome<Vec<&[u8]>> {
    let (header, rest) = list.split_at_checked(HEADER_BYTES).ok_or(SHORT_PARAMETER_LIST)?;
    let descriptors =
        rest.get(..scsi::number(&header[4..]) as usize).ok_or(SHORT_PARAMETER_LIST)?;
    if !descriptors.len().is_multiple_of(DESCRIPTOR_BYTES)
        || descriptors.len() > MAX_SEGMENTS * DESCRIPTOR_BYTES
    {
        return Err(INVALID_PARAMETER);
    }
    Ok(descriptors.chunks(DESCRIPTOR_BYTES).collect())
}
