//! SEND DIAGNOSTIC and READ BUFFER: the self-test, and the dump that a host fetches after an error.
//!
//! A dump is text: the drive's state and its last commands, without their data. The drive takes one
//! when it reports a medium or hardware error, and when a host asks.

use std::collections::VecDeque;

use crate::drive::{Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome};
use crate::recording::Address;
use crate::recording::data_set::{self, Shape};
use crate::scsi::{Code, Sense, SenseKey};

const HISTORY_COMMANDS: usize = 64;

const SELF_TEST_FAILED: Sense = Sense::new(SenseKey::HARDWARE_ERROR, Code(0x3e03));

/// The start of IBM's diagnostic page 80h, with the identifier that means "force a dump".
const FORCE_DUMP: [u8; 6] = [0x80, 0x00, 0x00, 0x04, 0x01, 0x60];

/// The modes of READ BUFFER, and the buffer in which LTO drives keep their dump.
const DATA: u8 = 0x02;
const DESCRIPTOR: u8 = 0x03;
const DUMP_BUFFER: u8 = 0x01;

struct PastCommand {
    block: [u8; 16],
    length: usize,
    outcome: Outcome,
    conflicted: bool,
}

#[derive(Default)]
pub struct Diagnostics {
    /// The last commands, oldest first.
    history: VecDeque<PastCommand>,
    dump: String,
}

impl Drive {
    /// Adds a command to the history, and takes a dump if it ended in a medium or hardware error.
    pub(super) fn note_command(&mut self, command: &Command<'_>, outcome: Outcome) {
        let history = &mut self.ssc.diagnostics.history;
        if history.len() == HISTORY_COMMANDS {
            history.pop_front();
        }
        history.push_back(PastCommand {
            block: std::array::from_fn(|index| command.byte(index)),
            length: command.length().min(16),
            outcome,
            conflicted: command.conflicts(),
        });
        if let Err(Sense { key: SenseKey::MEDIUM_ERROR | SenseKey::HARDWARE_ERROR, .. }) = outcome {
            self.take_dump();
        }
    }

    fn take_dump(&mut self) {
        let mut lines = vec![
            format!("drive: {} {}", self.model.vendor, self.model.product),
            format!("cartridge: {} {}", self.cartridge.geometry.media, self.cartridge.serial()),
            format!("loaded: {}", self.loaded),
            format!("position: partition {}, block {}", self.partition, self.object),
        ];
        lines.extend(self.raised_alerts().iter().map(|alert| format!("alert: {alert}")));
        for past in &self.ssc.diagnostics.history {
            let ending = match past.outcome {
                Err(sense) => sense.to_string(),
                Ok(()) if past.conflicted => "reservation conflict".to_owned(),
                Ok(()) => "good".to_owned(),
            };
            lines.push(format!("{}: {ending}", hex::encode(&past.block[..past.length])));
        }
        self.ssc.diagnostics.dump = lines.join("\n") + "\n";
    }

    pub(super) fn send_diagnostic(&mut self, command: &mut Command<'_>) -> Outcome {
        let names_a_test = command.byte(1) >> 5 != 0;
        let is_page = command.bit(1, 4);
        let is_default_test = command.bit(1, 2);
        let parameters = command.receive(3..5)?;
        match parameters {
            _ if names_a_test => Err(INVALID_FIELD),
            [] if is_default_test => self.self_test(),
            [] => Ok(()),
            _ if is_default_test || !is_page => Err(INVALID_FIELD),
            _ if parameters.starts_with(&FORCE_DUMP) => {
                self.take_dump();
                Ok(())
            }
            _ => Err(INVALID_PARAMETER),
        }
    }

    /// Passes if every channel of the head works, and a damaged data set comes back whole through
    /// error correction. The tape is not touched.
    fn self_test(&self) -> Outcome {
        const DAMAGED_BYTES: usize = 64;
        let address = Address { cartridge: 0, partition: 0, data_set: 0 };
        let shape = Shape::new(8).expect("eight rows are a shape");
        let pattern: Vec<u8> = (0..=u8::MAX).cycle().take(shape.payload_bytes()).collect();
        let mut recorded = data_set::encode(address, &[&pattern]);
        for byte in &mut recorded[..DAMAGED_BYTES] {
            *byte = !*byte;
        }
        let decoded = data_set::decode(address, shape, recorded).payload;
        let is_whole = decoded.is_some_and(|payload| payload[..] == pattern[..]);
        if is_whole && self.head.flaws.dead_channel.is_none() {
            Ok(())
        } else {
            Err(SELF_TEST_FAILED)
        }
    }

    /// Gives the dump's length, or the dump from an offset on. No other buffer exists.
    pub(super) fn read_buffer(&mut self, command: &mut Command<'_>) -> Outcome {
        let dump = (command.byte(2) == DUMP_BUFFER).then_some(self.ssc.diagnostics.dump.as_bytes());
        match command.byte(1) {
            DESCRIPTOR => {
                command.respond(&(dump.map_or(0, <[u8]>::len) as u32).to_be_bytes(), 6..9)
            }
            DATA => {
                let rest = dump.and_then(|dump| dump.get(command.number(3..6) as usize..));
                command.respond(rest.ok_or(INVALID_FIELD)?, 6..9)
            }
            _ => Err(INVALID_FIELD),
        }
    }
}
