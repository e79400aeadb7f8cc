//! REPORT SUPPORTED OPERATION CODES: the table of commands, as a host may ask for it.

use bytes::BufMut;

use super::operations::{Needs, Operation};
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::opcode;

/// The reporting options.
const ALL_COMMANDS: u8 = 0;
const BY_CODE: u8 = 1;
const BY_CODE_AND_ACTION: u8 = 2;
const BY_CODE_AND_ANY_ACTION: u8 = 3;

const NOT_SUPPORTED: u8 = 1;
const SUPPORTED: u8 = 3;
const SUPPORTED_VENDOR_SPECIFIC: u8 = 5;

const MINUTE_SECONDS: u32 = 60;
const HOUR_SECONDS: u32 = 60 * MINUTE_SECONDS;

impl Drive {
    pub(super) fn report_supported_operations(&mut self, command: &mut Command<'_>) -> Outcome {
        let with_timeouts = command.bit(2, 7);
        let data = match command.byte(2) & 0x07 {
            ALL_COMMANDS => self.list_operations(with_timeouts),
            _ => match self.requested_operation(command)? {
                Some(operation) => self.describe_operation(operation, with_timeouts),
                None => vec![0, NOT_SUPPORTED, 0, 0],
            },
        };
        command.respond(&data, 6..10)
    }

    fn list_operations(&self, with_timeouts: bool) -> Vec<u8> {
        let mut list = Vec::new();
        for operation in self.operations() {
            list.put_slice(&[operation.code, 0, 0, operation.service_action.unwrap_or(0), 0]);
            list.put_u8(
                u8::from(with_timeouts) << 1 | u8::from(operation.service_action.is_some()),
            );
            list.put_u16(operation.length() as u16);
            if with_timeouts {
                list.extend(self.timeouts_descriptor(operation));
            }
        }
        [&(list.len() as u32).to_be_bytes()[..], &list].concat()
    }

    /// The command that the host asks about, or None if the drive does not have it. The reporting
    /// option must match whether its operation code has service actions.
    fn requested_operation(&self, command: &Command<'_>) -> Outcome<Option<&'static Operation>> {
        let candidates: Vec<_> =
            self.operations().filter(|operation| operation.code == command.byte(3)).collect();
        let has_actions = candidates.first().map(|operation| operation.service_action.is_some());
        let action = match (command.byte(2) & 0x07, has_actions) {
            (BY_CODE, None | Some(false)) => 0,
            (BY_CODE_AND_ACTION, None | Some(true)) | (BY_CODE_AND_ANY_ACTION, _) => {
                command.number(4..6)
            }
            _ => return Err(INVALID_FIELD),
        };
        let has_action =
            |operation: &&Operation| u64::from(operation.service_action.unwrap_or(0)) == action;
        Ok(candidates.into_iter().find(has_action))
    }

    fn describe_operation(&self, operation: &Operation, with_timeouts: bool) -> Vec<u8> {
        let support = if operation.code >= 0xc0 { SUPPORTED_VENDOR_SPECIFIC } else { SUPPORTED };
        let mut usage = hex::decode(operation.usage).expect("the table is in hex");
        usage[0] |= operation.service_action.unwrap_or(0);
        let mut data = vec![0, u8::from(with_timeouts) << 7 | support];
        data.put_u16(operation.length() as u16);
        data.put_u8(operation.code);
        data.extend(usage);
        data.put_u8(0);
        if with_timeouts {
            data.extend(self.timeouts_descriptor(operation));
        }
        data
    }

    /// How long a host should wait for the command. The nominal time is left unspecified.
    fn timeouts_descriptor(&self, operation: &Operation) -> Vec<u8> {
        let media = self.described_media();
        let whole_tape_seconds = (media.native_bytes as f64 / media.bytes_per_second) as u32;
        let seconds = match (operation.code, operation.needs) {
            (opcode::ERASE | opcode::SEARCH, _) => whole_tape_seconds + HOUR_SECONDS,
            (opcode::FORMAT_MEDIUM | opcode::LOAD_UNLOAD, _) => 3 * HOUR_SECONDS,
            // Most of these empty the buffer first.
            (_, Needs::Tape | Needs::Motion) => HOUR_SECONDS,
            (_, Needs::Nothing | Needs::Drive) => MINUTE_SECONDS,
        };
        let mut descriptor = vec![0, 10, 0, 0, 0, 0, 0, 0];
        descriptor.put_u32(seconds);
        descriptor
    }
}
