//! The names of SCSI commands, for the log.

use super::opcode::{self, maintenance};

/// The name that the standards give to `command`. None if it is not a command that we know.
pub(crate) fn command_name(command: &[u8]) -> Option<&'static str> {
    let name = match *command.first()? {
        opcode::MAINTENANCE_IN => maintenance_in_name(command),
        opcode::MAINTENANCE_OUT if service_action(command) == Some(maintenance::ACCESS_ORDER) => {
            "GENERATE RECOMMENDED ACCESS ORDER"
        }
        opcode::TEST_UNIT_READY => "TEST UNIT READY",
        opcode::REWIND => "REWIND",
        opcode::REQUEST_SENSE => "REQUEST SENSE",
        opcode::FORMAT_MEDIUM => "FORMAT MEDIUM",
        opcode::READ_BLOCK_LIMITS => "READ BLOCK LIMITS",
        opcode::READ => "READ",
        opcode::WRITE => "WRITE",
        opcode::SET_CAPACITY => "SET CAPACITY",
        opcode::WRITE_FILEMARKS => "WRITE FILEMARKS",
        opcode::SPACE => "SPACE",
        opcode::INQUIRY => "INQUIRY",
        opcode::MODE_SELECT_6 => "MODE SELECT (6)",
        opcode::RESERVE_6 => "RESERVE (6)",
        opcode::RELEASE_6 => "RELEASE (6)",
        opcode::ERASE => "ERASE",
        opcode::MODE_SENSE_6 => "MODE SENSE (6)",
        opcode::LOAD_UNLOAD => "LOAD UNLOAD",
        opcode::SEND_DIAGNOSTIC => "SEND DIAGNOSTIC",
        opcode::PREVENT_ALLOW_REMOVAL => "PREVENT ALLOW MEDIUM REMOVAL",
        opcode::LOCATE_10 => "LOCATE (10)",
        opcode::READ_POSITION => "READ POSITION",
        opcode::WRITE_BUFFER => "WRITE BUFFER",
        opcode::READ_BUFFER => "READ BUFFER",
        opcode::REPORT_DENSITY_SUPPORT => "REPORT DENSITY SUPPORT",
        opcode::LOG_SELECT => "LOG SELECT",
        opcode::LOG_SENSE => "LOG SENSE",
        opcode::MODE_SELECT_10 => "MODE SELECT (10)",
        opcode::RESERVE_10 => "RESERVE (10)",
        opcode::RELEASE_10 => "RELEASE (10)",
        opcode::MODE_SENSE_10 => "MODE SENSE (10)",
        opcode::PERSISTENT_RESERVE_IN => "PERSISTENT RESERVE IN",
        opcode::PERSISTENT_RESERVE_OUT => "PERSISTENT RESERVE OUT",
        opcode::ALLOW_OVERWRITE => "ALLOW OVERWRITE",
        opcode::READ_ATTRIBUTE => "READ ATTRIBUTE",
        opcode::WRITE_ATTRIBUTE => "WRITE ATTRIBUTE",
        opcode::SPACE_16 => "SPACE (16)",
        opcode::LOCATE_16 => "LOCATE (16)",
        opcode::REPORT_LUNS => "REPORT LUNS",
        opcode::SECURITY_PROTOCOL_IN => "SECURITY PROTOCOL IN",
        opcode::SECURITY_PROTOCOL_OUT => "SECURITY PROTOCOL OUT",
        opcode::MAINTENANCE_OUT => "MAINTENANCE OUT",
        opcode::INITIALIZE_ELEMENT_STATUS => "INITIALIZE ELEMENT STATUS",
        opcode::MOVE_MEDIUM => "MOVE MEDIUM",
        opcode::READ_ELEMENT_STATUS => "READ ELEMENT STATUS",
        opcode::SEARCH => "SEARCH",
        opcode::REPORT_PLACE => "REPORT PLACE",
        _ => return None,
    };
    Some(name)
}

/// Several commands share this operation code, and differ in their service action.
fn maintenance_in_name(command: &[u8]) -> &'static str {
    match (service_action(command), command.get(2).copied()) {
        (Some(maintenance::REPORT_SUPPORTED_OPERATION_CODES), _) => {
            "REPORT SUPPORTED OPERATION CODES"
        }
        (Some(maintenance::ACCESS_ORDER), _) => "RECEIVE RECOMMENDED ACCESS ORDER",
        (Some(maintenance::VENDOR_SPECIFIC), Some(maintenance::READ_END_OF_WRAP_POSITION)) => {
            "READ END OF WRAP POSITION"
        }
        _ => "MAINTENANCE IN",
    }
}

fn service_action(command: &[u8]) -> Option<u8> {
    command.get(1).map(|byte| byte & 0x1f)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_that_share_an_operation_code_are_told_apart() {
        assert_eq!(command_name(&[0xa3, 0x9d, 0]), Some("RECEIVE RECOMMENDED ACCESS ORDER"));
        assert_eq!(command_name(&[0xa3, 0x1f, 0x45]), Some("READ END OF WRAP POSITION"));
        assert_eq!(command_name(&[0xa4, 0x1d, 2]), Some("GENERATE RECOMMENDED ACCESS ORDER"));
    }

    #[test]
    fn an_unknown_or_empty_command_has_no_name() {
        assert_eq!(command_name(&[0xff, 0, 0, 0, 0, 0]), None);
        assert_eq!(command_name(&[]), None);
    }
}
