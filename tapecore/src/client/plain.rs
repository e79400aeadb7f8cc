//! Commands to a device that is not open as a [`Tape`](super::Tape): a changer, or a drive between
//! two cartridges.

use super::TapeError;
use crate::device::{Completion, Device, Transfer, execute_traced};
use crate::scsi::{self, Sense, SenseKey, opcode};

pub const TEST_UNIT_READY: [u8; 6] = [opcode::TEST_UNIT_READY, 0, 0, 0, 0, 0];

/// How many queued unit attentions are cleared before a command is given up.
const MAX_ATTENTIONS: usize = 8;

/// Sends a command once, and returns how many bytes came back.
pub fn execute(
    device: &mut dyn Device,
    action: &'static str,
    command: &[u8],
    data: Transfer<'_>,
) -> Result<usize, TapeError> {
    let completion = execute_traced(device, command, data)
        .map_err(|source| TapeError::Transport { action, source })?;
    match (completion.status, Sense::parse(&completion.sense)) {
        (Completion::GOOD, _)
        | (Completion::CHECK_CONDITION, Some(Sense { key: SenseKey::RECOVERED_ERROR, .. })) => {
            Ok(completion.received)
        }
        (Completion::CHECK_CONDITION, Some(sense)) => Err(TapeError::Drive { action, sense }),
        (Completion::CHECK_CONDITION, None) => Err(TapeError::Protocol { action }),
        (status, _) => Err(TapeError::Status { action, status }),
    }
}

/// Runs a command that is safe to repeat, again after any unit attention, and returns its data.
pub fn fetch(
    device: &mut dyn Device,
    action: &'static str,
    command: &[u8],
    max_bytes: usize,
) -> Result<Vec<u8>, TapeError> {
    let mut data = vec![0; max_bytes];
    let mut attentions = 0;
    loop {
        let transfer = if max_bytes == 0 { Transfer::None } else { Transfer::In(&mut data) };
        match execute(device, action, command, transfer) {
            Err(error)
                if error.has_key(SenseKey::UNIT_ATTENTION) && attentions < MAX_ATTENTIONS =>
            {
                attentions += 1;
            }
            received => {
                data.truncate(received?);
                return Ok(data);
            }
        }
    }
}

/// The serial number in INQUIRY's page 80h. None if the device has none.
pub fn serial_number(device: &mut dyn Device) -> Option<String> {
    let command = [opcode::INQUIRY, 1, 0x80, 0, 252, 0];
    parse_serial_page(&fetch(device, "reading a serial number", &command, 252).ok()?)
}

/// The text in INQUIRY's page 80h.
pub fn parse_serial_page(page: &[u8]) -> Option<String> {
    let (header, rest) = page.split_first_chunk::<4>()?;
    let serial = scsi::trim_padding(&rest[..rest.len().min(header[3].into())]).trim_ascii();
    (!serial.is_empty()).then(|| serial.escape_ascii().to_string())
}
