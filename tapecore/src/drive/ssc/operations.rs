//! The table of commands: which drives have each, what it needs, and what runs it.

use super::reservations;
use crate::drive::{Command, Drive, Handler, INVALID_FIELD, INVALID_OPCODE, Outcome};
use crate::scsi::opcode::{self, maintenance};

/// The precondition of a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    /// None: the command runs even while a unit attention is pending.
    Nothing,
    /// No unit attention is pending.
    Drive,
    /// No unit attention is pending, and a tape is loaded.
    Tape,
    /// As `Tape`. The command moves or writes the tape, which ends any ALLOW OVERWRITE.
    Motion,
}

pub struct Operation {
    pub code: u8,
    /// Tells apart the commands that share an operation code.
    pub service_action: Option<u8>,
    /// The command's usage map in hexadecimal: a one for each bit that has a meaning, from byte 1
    /// to the byte before the control byte. A service action's bits are left out.
    pub usage: &'static str,
    pub needs: Needs,
    pub handler: Handler,
    is_offered: fn(&Drive) -> bool,
}

impl Operation {
    /// The length of its command block.
    pub fn length(&self) -> usize {
        self.usage.len() / 2 + 2
    }

    const fn for_action(self, service_action: u8) -> Self {
        Self { service_action: Some(service_action), ..self }
    }

    const fn only_if(self, is_offered: fn(&Drive) -> bool) -> Self {
        Self { is_offered, ..self }
    }
}

const fn operation(code: u8, usage: &'static str, needs: Needs, handler: Handler) -> Operation {
    Operation { code, service_action: None, usage, needs, handler, is_offered: |_| true }
}

const fn persistent_reserve_in(action: u8) -> Operation {
    let handler = Drive::persistent_reserve_in;
    operation(opcode::PERSISTENT_RESERVE_IN, "000000000000ffff", Needs::Drive, handler)
        .for_action(action)
        .only_if(|drive| drive.model.has_persistent_reservations())
}

const fn persistent_reserve_out(action: u8) -> Operation {
    let handler = Drive::persistent_reserve_out;
    operation(opcode::PERSISTENT_RESERVE_OUT, "00ff0000ffffffff", Needs::Drive, handler)
        .for_action(action)
        .only_if(|drive| drive.model.has_persistent_reservations())
}

/// In order of operation code.
#[rustfmt::skip]
static ALL: &[Operation] = &[
    operation(opcode::TEST_UNIT_READY, "00000000", Needs::Tape, |_, _| Ok(())),
    operation(opcode::REWIND, "01000000", Needs::Motion, Drive::rewind),
    operation(opcode::REQUEST_SENSE, "000000ff", Needs::Nothing, Drive::request_sense),
    operation(opcode::FORMAT_MEDIUM, "030f0000", Needs::Motion, Drive::format_medium),
    operation(opcode::READ_BLOCK_LIMITS, "00000000", Needs::Drive, Drive::read_block_limits),
    operation(opcode::READ, "03ffffff", Needs::Motion, Drive::read),
    operation(opcode::WRITE, "01ffffff", Needs::Motion, Drive::write),
    operation(opcode::SET_CAPACITY, "0100ffff", Needs::Motion, Drive::set_capacity)
        .only_if(|drive| drive.model.can_set_capacity()),
    operation(opcode::WRITE_FILEMARKS, "01ffffff", Needs::Motion, Drive::write_filemarks),
    operation(opcode::SPACE, "0fffffff", Needs::Motion, Drive::space),
    operation(opcode::INQUIRY, "01ffffff", Needs::Nothing, Drive::inquiry),
    operation(opcode::MODE_SELECT_6, "100000ff", Needs::Drive, Drive::mode_select),
    operation(opcode::RESERVE_6, "00000000", Needs::Drive, Drive::reserve),
    operation(opcode::RELEASE_6, "00000000", Needs::Drive, Drive::reserve),
    operation(opcode::ERASE, "03000000", Needs::Motion, Drive::erase),
    operation(opcode::MODE_SENSE_6, "08ffffff", Needs::Drive, Drive::mode_sense),
    operation(opcode::LOAD_UNLOAD, "01000007", Needs::Drive, Drive::load_unload),
    operation(opcode::SEND_DIAGNOSTIC, "1400ffff", Needs::Drive, Drive::send_diagnostic),
    operation(opcode::PREVENT_ALLOW_REMOVAL, "00000001", Needs::Drive, Drive::prevent_removal),
    operation(opcode::LOCATE_10, "0300ffffffff00ff", Needs::Motion, Drive::locate_10),
    operation(opcode::READ_POSITION, "1f00000000000000", Needs::Tape, Drive::read_position),
    operation(opcode::READ_BUFFER, "1fffffffffffffff", Needs::Drive, Drive::read_buffer),
    operation(opcode::REPORT_DENSITY_SUPPORT, "010000000000ffff", Needs::Drive, Drive::report_density),
    operation(opcode::LOG_SELECT, "02c0000000000000", Needs::Drive, Drive::log_select),
    operation(opcode::LOG_SENSE, "00ffff00ffffffff", Needs::Drive, Drive::log_sense),
    operation(opcode::MODE_SELECT_10, "100000000000ffff", Needs::Drive, Drive::mode_select),
    operation(opcode::RESERVE_10, "0000000000000000", Needs::Drive, Drive::reserve),
    operation(opcode::RELEASE_10, "0000000000000000", Needs::Drive, Drive::reserve),
    operation(opcode::MODE_SENSE_10, "08ffff000000ffff", Needs::Drive, Drive::mode_sense),
    persistent_reserve_in(reservations::READ_KEYS),
    persistent_reserve_in(reservations::READ_RESERVATION),
    persistent_reserve_in(reservations::REPORT_CAPABILITIES),
    persistent_reserve_in(reservations::READ_FULL_STATUS),
    persistent_reserve_out(reservations::REGISTER),
    persistent_reserve_out(reservations::RESERVE),
    persistent_reserve_out(reservations::RELEASE),
    persistent_reserve_out(reservations::CLEAR),
    persistent_reserve_out(reservations::PREEMPT),
    persistent_reserve_out(reservations::PREEMPT_AND_ABORT),
    persistent_reserve_out(reservations::REGISTER_IGNORING_KEY),
    operation(opcode::ALLOW_OVERWRITE, "000fffffffffffffffffff000000", Needs::Tape, Drive::allow_overwrite)
        .only_if(|drive| drive.model.has_configuration_extension()),
    operation(opcode::READ_ATTRIBUTE, "1f000000ff00ffffffffffffff00", Needs::Tape, Drive::read_attribute),
    operation(opcode::WRITE_ATTRIBUTE, "01000000ff00ff0000ffffffff00", Needs::Tape, Drive::write_attribute),
    operation(opcode::SPACE_16, "0f0000ffffffffffffffff000000", Needs::Motion, Drive::space_16),
    operation(opcode::LOCATE_16, "3b00ffffffffffffffffff000000", Needs::Motion, Drive::locate_16),
    operation(opcode::REPORT_LUNS, "0000000000ffffffff00", Needs::Nothing, Drive::report_luns),
    operation(opcode::SECURITY_PROTOCOL_IN, "ffffff8000ffffffff00", Needs::Drive, Drive::security_protocol_in)
        .only_if(|drive| drive.model.has_encryption()),
    operation(opcode::MAINTENANCE_IN, "0087ffffffffffffff00", Needs::Drive, Drive::report_supported_operations)
        .for_action(maintenance::REPORT_SUPPORTED_OPERATION_CODES),
    operation(opcode::MAINTENANCE_IN, "80ffffffffffffffff07", Needs::Tape, Drive::receive_access_order)
        .for_action(maintenance::ACCESS_ORDER)
        .only_if(Drive::offers_access_order),
    operation(opcode::MAINTENANCE_IN, "00ff03ffffffffffff00", Needs::Tape, Drive::read_end_of_wrap_position)
        .for_action(maintenance::VENDOR_SPECIFIC)
        .only_if(|drive| drive.model.reports_wrap_positions() && !drive.quirks.no_wrap_positions),
    operation(opcode::MAINTENANCE_OUT, "0007070000ffffffff00", Needs::Tape, Drive::generate_access_order)
        .for_action(maintenance::ACCESS_ORDER)
        .only_if(Drive::offers_access_order),
    operation(opcode::SECURITY_PROTOCOL_OUT, "ffffff8000ffffffff00", Needs::Drive, Drive::security_protocol_out)
        .only_if(|drive| drive.model.has_encryption()),
    operation(opcode::SEARCH, "00ffffff180000ffff00", Needs::Motion, Drive::search)
        .only_if(|drive| !drive.quirks.hardware || drive.model.is_storagetek()),
    operation(opcode::REPORT_PLACE, "01ffffffffffffffffff", Needs::Tape, Drive::report_place)
        .only_if(|drive| !drive.quirks.hardware && !drive.quirks.no_report_place),
];

impl Drive {
    /// The commands that this drive has.
    pub(super) fn operations(&self) -> impl Iterator<Item = &'static Operation> {
        ALL.iter().filter(|operation| (operation.is_offered)(self))
    }

    pub(super) fn operation_for(&self, command: &Command<'_>) -> Outcome<&'static Operation> {
        let mut refusal = INVALID_OPCODE;
        for operation in self.operations().filter(|operation| operation.code == command.byte(0)) {
            if operation.service_action.is_none_or(|action| action == command.byte(1) & 0x1f) {
                return Ok(operation);
            }
            refusal = INVALID_FIELD;
        }
        Err(refusal)
    }
}
