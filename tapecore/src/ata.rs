//! The ATA registers and commands of the Seagate STT20000A, as an adapter over any [`Device`].
//!
//! The STT20000A is an ATAPI drive: the host sends each SCSI command as a 12-byte packet, and reads
//! the result from the status and error registers.
//!
//! Time is virtual, so the BSY (busy) bit is never seen. If the real drive would finish a command
//! after releasing the bus, the DSC bit is clear for one read of the status register.

use std::io;

use crate::device::{Completion, Device, Transfer};
use crate::scsi::{Code, Sense, SenseKey, mode, opcode};

/// Bits of the status register.
pub mod status {
    /// DRDY (drive ready): the DSC bit is valid.
    pub const READY: u8 = 0x40;
    /// DSC (drive seek complete): the drive is ready for another command.
    pub const SEEK_COMPLETE: u8 = 0x10;
    /// The error register says what went wrong.
    pub const CHECK: u8 = 0x01;
}

/// Bits of the error register, whose high half is the sense key.
pub mod error {
    /// ABRT: the command was aborted.
    pub const ABORTED: u8 = 0x04;
    /// EOM: the end of the medium was reached.
    pub const END_OF_MEDIA: u8 = 0x02;
    /// ILI: a block had an illegal length.
    pub const ILLEGAL_LENGTH: u8 = 0x01;
}

/// The ATA commands that the drive knows, besides PACKET, which is [`Ata::packet`].
#[expect(missing_docs, reason = "the names are the manual's")]
pub mod command {
    pub const SOFT_RESET: u8 = 0x08;
    pub const EXECUTE_DIAGNOSTICS: u8 = 0x90;
    pub const IDENTIFY_PACKET_DEVICE: u8 = 0xa1;
    pub const STANDBY_IMMEDIATE: u8 = 0xe0;
    pub const IDLE_IMMEDIATE: u8 = 0xe1;
    pub const CHECK_POWER_MODE: u8 = 0xe5;
    pub const SLEEP: u8 = 0xe6;
    pub const SET_FEATURES: u8 = 0xef;
}

/// The registers that both host and drive write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registers {
    /// The sector count, which in ATAPI is also the interrupt reason.
    pub sector_count: u8,
    /// Reserved in ATAPI.
    pub sector_number: u8,
    /// The low byte of the cylinder, which in ATAPI is that of the byte count.
    pub cylinder_low: u8,
    /// The high byte of the cylinder, which in ATAPI is that of the byte count.
    pub cylinder_high: u8,
    /// Selects the drive.
    pub drive_head: u8,
}

/// The register values after a reset, which tell a host that this is a packet device.
const SIGNATURE: Registers = Registers {
    sector_count: 1,
    sector_number: 1,
    cylinder_low: 0x14,
    cylinder_high: 0xeb,
    drive_head: 0,
};
const DIAGNOSTICS_PASSED: u8 = 0x01;
const IDLE: u8 = status::READY | status::SEEK_COMPLETE;
/// The interrupt reason at the end of a packet command.
const COMPLETED: u8 = 0x03;
const SERIAL: &str = "TAPEFS0001";

/// The commands that clear DSC when they are accepted, and set it when they are done.
const IMMEDIATE: [u8; 8] = [
    opcode::REWIND,
    opcode::READ,
    opcode::WRITE,
    opcode::WRITE_FILEMARKS,
    opcode::SPACE,
    opcode::ERASE,
    opcode::LOAD_UNLOAD,
    opcode::LOCATE_10,
];

/// A drive as an ATA host sees it.
pub struct Ata<D> {
    device: D,
    /// The host sets these before a command, and reads them after.
    pub registers: Registers,
    status: u8,
    error: u8,
    standby: bool,
    /// The selected single-word and multi-word DMA modes.
    dma_modes: [u8; 2],
    /// How many commands have failed with the UNIT ATTENTION of a reset. None once that is cleared.
    reset_failures: Option<u8>,
}

impl<D: Device> Ata<D> {
    /// The drive as it is at power-on.
    pub fn new(device: D) -> Self {
        Self {
            device,
            registers: SIGNATURE,
            status: 0,
            error: DIAGNOSTICS_PASSED,
            standby: false,
            dma_modes: [2, 2],
            reset_failures: Some(0),
        }
    }

    /// Reads the status register.
    pub fn status(&mut self) -> u8 {
        let status = self.status;
        if status == status::READY {
            self.status = IDLE;
        }
        status
    }

    /// Reads the error register.
    pub fn error(&self) -> u8 {
        self.error
    }

    /// Resets the drive as the SRST bit does. The tape stays where it is.
    pub fn software_reset(&mut self) {
        self.registers = SIGNATURE;
        self.status = 0;
        self.error = DIAGNOSTICS_PASSED;
        self.standby = false;
    }

    /// Resets the drive as the RESET- line does. The position, speed and error counters are lost,
    /// and the tape is loaded again.
    pub fn hardware_reset(&mut self) -> io::Result<()> {
        const RESET_COUNTERS: [u8; 3] = [opcode::LOG_SELECT, 0x02, 0x40];
        const LOAD: [u8; 5] = [opcode::LOAD_UNLOAD, 0, 0, 0, 0x01];
        self.software_reset();
        self.dma_modes = [2, 2];
        self.reset_failures = Some(0);
        for start in
            [&[opcode::REQUEST_SENSE][..], &RESET_COUNTERS, &LOAD, &[opcode::REQUEST_SENSE]]
        {
            self.device.execute(&packet_from(start), Transfer::None)?;
        }
        let default_speed = Transfer::Out(&[0, 0, mode::BUFFERED, 0]);
        self.device
            .execute(&packet_from(&[opcode::MODE_SELECT_6, 0x10, 0, 0, 4]), default_speed)
            .map(drop)
    }

    /// Writes the features and command registers. Returns the command's data, if it has any.
    pub fn command(&mut self, code: u8, features: u8) -> io::Result<Vec<u8>> {
        let was_standby = std::mem::take(&mut self.standby);
        let mut data = Vec::new();
        match code {
            command::SOFT_RESET | command::EXECUTE_DIAGNOSTICS => {
                let drive_head = self.registers.drive_head;
                self.hardware_reset()?;
                if code == command::SOFT_RESET {
                    self.status = status::SEEK_COMPLETE;
                    self.registers.drive_head = drive_head;
                }
                return Ok(data);
            }
            command::IDENTIFY_PACKET_DEVICE => data = self.identify()?,
            command::STANDBY_IMMEDIATE => self.standby = true,
            command::IDLE_IMMEDIATE | command::SLEEP => {}
            command::CHECK_POWER_MODE => {
                self.registers.sector_count = if was_standby { 0x00 } else { 0xff }
            }
            command::SET_FEATURES if self.set_feature(features) => {}
            _ => {
                self.status = status::READY | status::CHECK;
                self.error = error::ABORTED;
                self.registers.cylinder_low = SIGNATURE.cylinder_low;
                self.registers.cylinder_high = SIGNATURE.cylinder_high;
                return Ok(data);
            }
        }
        self.status = IDLE;
        self.error = 0;
        Ok(data)
    }

    /// Runs SET FEATURES. Returns false if the drive does not support the feature or its value.
    fn set_feature(&mut self, feature: u8) -> bool {
        const TRANSFER_MODE: u8 = 0x03;
        const KEEP_OR_REVERT_TO_DEFAULTS: [u8; 2] = [0x66, 0xcc];
        match (feature, self.registers.sector_count) {
            (TRANSFER_MODE, 0x00 | 0x01 | 0x08..=0x0c) => {}
            (TRANSFER_MODE, mode @ (0x10..=0x12 | 0x20..=0x22)) => {
                self.dma_modes[usize::from(mode >> 5)] = mode & 3
            }
            _ => return KEEP_OR_REVERT_TO_DEFAULTS.contains(&feature),
        }
        true
    }

    /// The PACKET command. Returns how many bytes came in; the registers say how it ended.
    pub fn packet(&mut self, packet: &[u8; 12], data: Transfer<'_>) -> io::Result<usize> {
        let operation = packet[0];
        let was_busy = self.status == status::READY;
        let is_query = matches!(operation, opcode::INQUIRY | opcode::REQUEST_SENSE);
        // A reset fails one command with CHECK, and one more if the host does not request the
        // sense. After that the drive runs commands again.
        if self.reset_failures == Some(2) && !is_query {
            self.reset_failures = None;
        }
        let completion = match self.reset_failures {
            Some(failures) if operation != opcode::INQUIRY => {
                self.report_reset(failures, packet, data)
            }
            _ => self.device.execute(packet, data)?,
        };
        self.standby = false;
        self.registers.sector_count = COMPLETED;
        (self.status, self.error) = match Sense::parse(&completion.sense) {
            Some(sense) => (IDLE | status::CHECK, error_register(sense)),
            None if IMMEDIATE.contains(&operation) => (status::READY, 0),
            // A query is answered without waiting for the previous command to finish.
            None if was_busy && is_query => (status::READY, 0),
            None => (IDLE, 0),
        };
        Ok(completion.received)
    }

    /// Answers a command while a reset is pending. REQUEST SENSE returns the UNIT ATTENTION and
    /// clears it, and any other command fails with it.
    fn report_reset(&mut self, failures: u8, packet: &[u8; 12], data: Transfer<'_>) -> Completion {
        let is_request_sense = packet[0] == opcode::REQUEST_SENSE;
        let failures = failures + u8::from(!is_request_sense);
        self.reset_failures = (!is_request_sense).then_some(failures);
        let mut sense =
            Sense { deferred: failures == 2, ..Sense::new(SenseKey::UNIT_ATTENTION, Code::RESET) }
                .to_bytes();
        if !is_request_sense {
            return Completion { status: Completion::CHECK_CONDITION, sense, received: 0 };
        }
        let buffer = if let Transfer::In(buffer) = data { buffer } else { &mut [] };
        sense.resize(buffer.len().min(packet[4].min(20).into()), 0);
        buffer[..sense.len()].copy_from_slice(&sense);
        Completion { status: Completion::GOOD, sense: Vec::new(), received: sense.len() }
    }

    /// The reply to IDENTIFY PACKET DEVICE: the 256 words of the manual's table, low byte first.
    fn identify(&mut self) -> io::Result<Vec<u8>> {
        let mut inquiry = [b' '; 36];
        self.device
            .execute(&packet_from(&[opcode::INQUIRY, 0, 0, 0, 36]), Transfer::In(&mut inquiry))?;
        let [single_word, multi_word] = self.dma_modes.map(|mode| 0x0100 << mode | 0x0007);
        let mut words = [0u16; 256];
        let values = [
            (0, 0x81c0),
            (20, 0x4002),
            (21, 0x02d8),
            (49, 0x0f00),
            (51, 0x0200),
            (52, 0x0200),
            (53, 0x0002),
            (62, single_word),
            (63, multi_word),
            (64, 0x0003),
        ];
        for (index, value) in values {
            words[index] = value;
        }
        words[65..69].fill(0x0078);
        for (field, text) in
            [(10..20, SERIAL.as_bytes()), (23..27, &inquiry[32..]), (27..47, &inquiry[8..32])]
        {
            let mut characters = text.iter().copied();
            words[field].fill_with(|| {
                let high = characters.next().unwrap_or(b' ');
                let low = characters.next().unwrap_or(b' ');
                u16::from_be_bytes([high, low])
            });
        }
        Ok(words.iter().flat_map(|word| word.to_le_bytes()).collect())
    }
}

/// A packet that begins with `start`, and is padded with zeros.
fn packet_from(start: &[u8]) -> [u8; 12] {
    std::array::from_fn(|index| start.get(index).copied().unwrap_or(0))
}

/// The value of the error register that reports `sense`.
fn error_register(sense: Sense) -> u8 {
    let aborted = sense.deferred || sense.key == SenseKey::ILLEGAL_REQUEST;
    let flags = [
        (aborted, error::ABORTED),
        (sense.end_of_medium, error::END_OF_MEDIA),
        (sense.incorrect_length, error::ILLEGAL_LENGTH),
    ];
    flags
        .into_iter()
        .filter(|(set, _)| *set)
        .fold(sense.key.0 << 4, |register, (_, bit)| register | bit)
}
