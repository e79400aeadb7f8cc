//! The kernel's `sg_io_hdr`, which takes a command to the kernel and brings back its result.

use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::ptr::null_mut;

use super::timeouts;
use crate::device::{Completion, Transfer};
use crate::scsi::{Code, Sense, SenseKey};

pub const SENSE_BYTES: usize = 96;

/// Values of the direction field.
const NO_TRANSFER: i32 = -1;
const TO_DEVICE: i32 = -2;
const FROM_DEVICE: i32 = -3;

/// In the low four bits of the driver status: there is sense data, and the driver itself did not
/// fail.
const DRIVER_SENSE: u16 = 0x08;
const DRIVER_TIMEOUT: u16 = 0x06;
const HOST_TIMEOUT: u16 = 0x03;

/// The fields are in the kernel's order. `'a` borrows the buffers that the pointers refer to.
#[repr(C)]
pub struct Header<'a> {
    interface: i32,
    direction: i32,
    command_bytes: u8,
    max_sense_bytes: u8,
    vectors: u16,
    data_bytes: u32,
    data: *mut u8,
    command: *const u8,
    sense: *mut u8,
    timeout_milliseconds: u32,
    flags: u32,
    pack_id: i32,
    user_pointer: *mut u8,
    status: u8,
    masked_status: u8,
    message_status: u8,
    sense_bytes: u8,
    host_status: u16,
    driver_status: u16,
    residue: i32,
    duration_milliseconds: u32,
    information: u32,
    borrowed: PhantomData<&'a mut [u8]>,
}

impl<'a> Header<'a> {
    pub fn new(
        command: &'a [u8],
        data: Transfer<'a>,
        sense: &'a mut [u8; SENSE_BYTES],
    ) -> io::Result<Self> {
        if !(6..=16).contains(&command.len()) {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "a command block has 6 to 16 bytes",
            ));
        }
        let (direction, data, data_bytes) = match data {
            Transfer::In(buffer @ [_, ..]) => (FROM_DEVICE, buffer.as_mut_ptr(), buffer.len()),
            Transfer::Out(bytes @ [_, ..]) => (TO_DEVICE, bytes.as_ptr().cast_mut(), bytes.len()),
            _ => (NO_TRANSFER, null_mut(), 0),
        };
        Ok(Self {
            interface: b'S'.into(),
            direction,
            command_bytes: command.len() as u8,
            max_sense_bytes: SENSE_BYTES as u8,
            data_bytes: data_bytes as u32,
            data,
            command: command.as_ptr(),
            sense: sense.as_mut_ptr(),
            timeout_milliseconds: timeouts::seconds_for(command[0]) * 1000,
            // SAFETY: every field is a number or a raw pointer, for which zero is valid.
            ..unsafe { std::mem::zeroed() }
        })
    }

    /// The command's result. If the host adapter or the driver failed, that is an error, and
    /// whether the drive ran the command is unknown.
    pub fn completion(&self) -> io::Result<Completion> {
        let host = self.host_status;
        let driver = self.driver_status & 0x0f;
        if host == HOST_TIMEOUT || driver == DRIVER_TIMEOUT {
            let seconds = self.timeout_milliseconds / 1000;
            return Err(io::Error::new(ErrorKind::TimedOut, format!("no answer in {seconds} s")));
        }
        let sense_bytes = SENSE_BYTES.min(self.sense_bytes.into());
        // SAFETY: the buffer is borrowed, and is at least that long.
        let sense = unsafe { std::slice::from_raw_parts(self.sense, sense_bytes) }.to_vec();
        let lost_link = match host {
            0x01 | 0x04 => Some("the drive is not connected"),
            0x08 => Some("the bus was reset"),
            0x0e | 0x0f => Some("the link to the drive failed"),
            _ => None,
        };
        // Some kernels and controllers add a host status to an answer that the drive itself gave.
        let answered = match self.status {
            Completion::RESERVATION_CONFLICT | Completion::BUSY => true,
            Completion::CHECK_CONDITION => lost_link.is_none() && reports_condition(&sense),
            _ => false,
        };
        if host != 0 && !answered || ![0, DRIVER_SENSE].contains(&driver) {
            let (kind, cause) = match lost_link {
                Some(cause) => (ErrorKind::ConnectionReset, cause),
                None => (ErrorKind::Other, "the adapter failed"),
            };
            return Err(io::Error::new(
                kind,
                format!("{cause} (host status {host:02X}h, driver status {driver:02X}h)"),
            ));
        }
        let received = if self.direction == FROM_DEVICE {
            self.data_bytes.saturating_sub(self.residue.max(0) as u32) as usize
        } else {
            0
        };
        // Sense that comes with a status of GOOD must not be lost.
        let status = if self.status == Completion::GOOD && !sense.is_empty() {
            Completion::CHECK_CONDITION
        } else {
            self.status
        };
        Ok(Completion { status, sense, received })
    }
}

/// Whether it is valid sense data that reports a condition. Empty sense would pass for success.
fn reports_condition(sense: &[u8]) -> bool {
    Sense::parse(sense).is_some_and(|sense| sense != Sense::new(SenseKey::NO_SENSE, Code::NONE))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ended(change: impl FnOnce(&mut Header<'_>)) -> io::Result<Completion> {
        let mut data = [0; 100];
        let mut sense = [0x70; SENSE_BYTES];
        let mut header = Header::new(&[8, 0, 0, 0, 100, 0], Transfer::In(&mut data), &mut sense)?;
        change(&mut header);
        header.completion()
    }

    #[test]
    fn the_layout_is_the_kernels() {
        assert_eq!(size_of::<Header<'_>>(), if usize::BITS == 64 { 88 } else { 64 });
    }

    #[test]
    fn sense_and_a_residue_come_through() {
        let completion = ended(|header| {
            header.status = Completion::CHECK_CONDITION;
            header.driver_status = DRIVER_SENSE;
            header.sense_bytes = 18;
            header.residue = 30;
        });
        assert_eq!(
            completion.unwrap(),
            Completion { status: 2, sense: vec![0x70; 18], received: 70 }
        );
    }

    fn ended_with(host_status: u16, reported: Sense) -> io::Result<Completion> {
        let mut sense = [0; SENSE_BYTES];
        sense[..18].copy_from_slice(&reported.to_bytes());
        let mut header = Header::new(&[8, 0, 0, 0, 0, 0], Transfer::None, &mut sense)?;
        header.status = Completion::CHECK_CONDITION;
        header.sense_bytes = 18;
        header.host_status = host_status;
        header.completion()
    }

    #[test]
    fn valid_sense_is_believed_beside_a_host_status_unless_the_link_was_lost() {
        let filemark = Sense::new(SenseKey::NO_SENSE, Code::FILEMARK);
        for host_status in [0x07, 0x0b, 0x10, 0x13] {
            let completion = ended_with(host_status, filemark).unwrap();
            assert_eq!(Sense::parse(&completion.sense), Some(filemark));
            assert!(ended_with(host_status, Sense::new(SenseKey::NO_SENSE, Code::NONE)).is_err());
        }
        for host_status in [0x01, 0x03, 0x08, 0x0e] {
            assert!(ended_with(host_status, filemark).is_err());
        }
    }

    #[test]
    fn good_status_does_not_hide_a_failure_on_the_way() {
        for host_status in 1..0x20 {
            assert!(ended(|header| header.host_status = host_status).is_err());
        }
        assert!(ended(|header| header.driver_status = 0x04).is_err());
        let late = ended(|header| header.driver_status = 0x26).unwrap_err();
        assert_eq!(late.kind(), ErrorKind::TimedOut);
    }
}
