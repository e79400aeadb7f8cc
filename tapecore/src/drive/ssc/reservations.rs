//! Reservations, by which one host keeps the others away from the drive.
//!
//! RESERVE is the older kind, and ends when its holder disconnects or the drive is reset. A
//! persistent reservation outlasts both. A host first registers a key, and then reserves; another
//! host that has registered can preempt it by naming that key. The two kinds exclude each other.

use std::collections::BTreeMap;

use bytes::BufMut;

use crate::drive::{
    Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST,
};
use crate::scsi::opcode::{self, maintenance};
use crate::scsi::{self, Code, Sense};

const MAX_REGISTRATIONS: usize = 32;
const PARAMETER_BYTES: usize = 24;

/// The service actions of PERSISTENT RESERVE IN.
pub const READ_KEYS: u8 = 0;
pub const READ_RESERVATION: u8 = 1;
pub const REPORT_CAPABILITIES: u8 = 2;
pub const READ_FULL_STATUS: u8 = 3;

/// The service actions of PERSISTENT RESERVE OUT.
pub const REGISTER: u8 = 0;
pub const RESERVE: u8 = 1;
pub const RELEASE: u8 = 2;
pub const CLEAR: u8 = 3;
pub const PREEMPT: u8 = 4;
pub const PREEMPT_AND_ABORT: u8 = 5;
pub const REGISTER_IGNORING_KEY: u8 = 6;

/// Who may use the drive under a persistent reservation, numbered as its type.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Holder = 3,
    Registrants = 6,
}

struct Reservation {
    holder: String,
    access: Access,
}

#[derive(Default)]
pub struct Reservations {
    /// The initiator that has sent RESERVE.
    reserved_by: Option<String>,
    /// Each registered initiator's key, which is never zero.
    keys: BTreeMap<String, u64>,
    persistent: Option<Reservation>,
    /// Counts the changes to `keys`.
    generation: u32,
}

impl Reservations {
    /// Whether `command` from `initiator` must end in RESERVATION CONFLICT without being run.
    pub fn forbids(&self, initiator: &str, command: &Command<'_>) -> bool {
        let reserved_by_other = self.reserved_by.as_ref().is_some_and(|name| name != initiator);
        let kept_out = self.persistent.as_ref().is_some_and(|held| match held.access {
            Access::Holder => held.holder != initiator,
            Access::Registrants => !self.keys.contains_key(initiator),
        });
        match command.byte(0) {
            opcode::INQUIRY
            | opcode::REQUEST_SENSE
            | opcode::REPORT_LUNS
            | opcode::LOG_SENSE
            | opcode::READ_BLOCK_LIMITS
            | opcode::REPORT_DENSITY_SUPPORT => false,
            opcode::PREVENT_ALLOW_REMOVAL if command.byte(4) == 0 => false,
            opcode::MAINTENANCE_IN
                if command.byte(1) == maintenance::REPORT_SUPPORTED_OPERATION_CODES =>
            {
                false
            }
            opcode::TEST_UNIT_READY => reserved_by_other,
            opcode::PERSISTENT_RESERVE_IN | opcode::PERSISTENT_RESERVE_OUT => {
                self.reserved_by.is_some()
            }
            opcode::RESERVE_6 | opcode::RESERVE_10 => reserved_by_other || !self.keys.is_empty(),
            opcode::RELEASE_6 | opcode::RELEASE_10 => !self.keys.is_empty(),
            _ => reserved_by_other || kept_out,
        }
    }

    /// Ends the RESERVE that `initiator` sent, if it holds one.
    pub fn release_for(&mut self, initiator: &str) {
        self.reserved_by.take_if(|name| name == initiator);
    }

    /// Ends a RESERVE, whoever sent it.
    pub fn reset(&mut self) {
        self.reserved_by = None;
    }

    /// The reservation's key and type, if there is one.
    fn describe_reservation(&self) -> Vec<u8> {
        let Some(held) = &self.persistent else { return Vec::new() };
        let mut descriptor = self.keys[&held.holder].to_be_bytes().to_vec();
        descriptor.put_slice(&[0, 0, 0, 0, 0, held.access as u8, 0, 0]);
        descriptor
    }

    /// For each registered initiator: its key, whether it is the holder, and its name.
    fn describe_registrations(&self) -> Vec<u8> {
        const TARGET_PORT: u16 = 1;
        let mut descriptors = Vec::new();
        for (name, &key) in &self.keys {
            let held = self.persistent.as_ref().filter(|held| held.holder == *name);
            let identifier = transport_identifier(name);
            descriptors.put_u64(key);
            descriptors.put_u32(0);
            descriptors.put_u8(held.is_some().into());
            descriptors.put_u8(held.map_or(0, |held| held.access as u8));
            descriptors.put_u32(0);
            descriptors.put_u16(TARGET_PORT);
            descriptors.put_u32(identifier.len() as u32);
            descriptors.extend(identifier);
        }
        descriptors
    }
}

impl Drive {
    /// RESERVE and RELEASE.
    pub(super) fn reserve(&mut self, command: &mut Command<'_>) -> Outcome {
        const FOR_A_THIRD_PARTY_OR_AN_EXTENT: u8 = 0x11;
        if command.byte(1) & FOR_A_THIRD_PARTY_OR_AN_EXTENT != 0 {
            return Err(INVALID_FIELD);
        }
        let initiator = self.ssc.initiators.current();
        if matches!(command.byte(0), opcode::RESERVE_6 | opcode::RESERVE_10) {
            self.ssc.reservations.reserved_by = Some(initiator.to_owned());
        } else {
            self.ssc.reservations.release_for(initiator);
        }
        Ok(())
    }

    pub(super) fn persistent_reserve_in(&mut self, command: &mut Command<'_>) -> Outcome {
        /// No optional feature, and a mask with the two types of [`Access`].
        const CAPABILITIES: [u8; 8] = [0, 8, 0, 0x80, 1 << 3 | 1 << 6, 0, 0, 0];
        let reservations = &self.ssc.reservations;
        let body = match command.byte(1) & 0x1f {
            READ_KEYS => reservations.keys.values().flat_map(|key| key.to_be_bytes()).collect(),
            READ_RESERVATION => reservations.describe_reservation(),
            REPORT_CAPABILITIES => return command.respond(&CAPABILITIES, 7..9),
            READ_FULL_STATUS => reservations.describe_registrations(),
            _ => return Err(INVALID_FIELD),
        };
        let mut data = reservations.generation.to_be_bytes().to_vec();
        data.put_u32(body.len() as u32);
        data.extend(body);
        command.respond(&data, 7..9)
    }

    pub(super) fn persistent_reserve_out(&mut self, command: &mut Command<'_>) -> Outcome {
        let action = command.byte(1) & 0x1f;
        if command.number(5..9) != PARAMETER_BYTES as u64 {
            return Err(SHORT_PARAMETER_LIST);
        }
        let parameters = command.take(PARAMETER_BYTES)?;
        let claimed_key = scsi::number(&parameters[..8]);
        let action_key = scsi::number(&parameters[8..16]);
        // An initiator that has not registered has the key zero.
        let own_key =
            self.ssc.reservations.keys.get(self.ssc.initiators.current()).copied().unwrap_or(0);
        let registers = matches!(action, REGISTER | REGISTER_IGNORING_KEY);
        let is_entitled = action == REGISTER_IGNORING_KEY
            || claimed_key == own_key && (registers || own_key != 0);
        match action {
            _ if !is_entitled => command.conflict(),
            // The flags in byte 20 ask to register other ports too, or to persist through a power
            // cut. Neither is supported.
            _ if registers && parameters[20] != 0 => Err(INVALID_PARAMETER),
            _ if registers => self.register(action_key),
            RESERVE => self.take_reservation(command),
            RELEASE => self.release_reservation(command),
            CLEAR => {
                self.notify_other_registrants(Code::RESERVATION_PREEMPTED);
                let generation = self.ssc.reservations.generation.wrapping_add(1);
                self.ssc.reservations = Reservations { generation, ..Reservations::default() };
                Ok(())
            }
            PREEMPT | PREEMPT_AND_ABORT => self.preempt(command, action_key),
            _ => Err(INVALID_FIELD),
        }
    }

    /// Registers the current initiator. A key of zero ends its registration, and any reservation
    /// that it holds.
    fn register(&mut self, key: u64) -> Outcome {
        let initiator = self.ssc.initiators.current().to_owned();
        let keys = &mut self.ssc.reservations.keys;
        if key == 0 {
            keys.remove(&initiator);
            self.end_own_reservation();
        } else if keys.len() < MAX_REGISTRATIONS || keys.contains_key(&initiator) {
            keys.insert(initiator, key);
        } else {
            return Err(Sense::illegal(Code::REGISTRATIONS_FULL));
        }
        self.ssc.reservations.generation = self.ssc.reservations.generation.wrapping_add(1);
        Ok(())
    }

    fn take_reservation(&mut self, command: &mut Command<'_>) -> Outcome {
        let access = requested_access(command)?;
        let holder = self.ssc.initiators.current().to_owned();
        match &self.ssc.reservations.persistent {
            Some(held) if held.holder != holder || held.access != access => command.conflict(),
            _ => {
                self.ssc.reservations.persistent = Some(Reservation { holder, access });
                Ok(())
            }
        }
    }

    fn release_reservation(&mut self, command: &Command<'_>) -> Outcome {
        if let Some(held) = &self.ssc.reservations.persistent
            && held.holder == self.ssc.initiators.current()
            && requested_access(command) != Ok(held.access)
        {
            return Err(Sense::illegal(Code::INVALID_RELEASE));
        }
        self.end_own_reservation();
        Ok(())
    }

    fn end_own_reservation(&mut self) {
        let initiator = self.ssc.initiators.current();
        let ended = self.ssc.reservations.persistent.take_if(|held| held.holder == initiator);
        if ended.is_some_and(|ended| ended.access == Access::Registrants) {
            self.notify_other_registrants(Code::RESERVATION_RELEASED);
        }
    }

    /// Removes the other initiators that have `victim_key`, and takes the reservation if that key
    /// holds it.
    fn preempt(&mut self, command: &mut Command<'_>, victim_key: u64) -> Outcome {
        if victim_key == 0 {
            return Err(INVALID_PARAMETER);
        }
        let initiator = self.ssc.initiators.current().to_owned();
        let Reservations { keys, persistent, generation, .. } = &mut self.ssc.reservations;
        if !keys.values().any(|&key| key == victim_key) {
            return command.conflict();
        }
        let mut changes_access = false;
        if let Some(held) = persistent.as_mut().filter(|held| keys[&held.holder] == victim_key) {
            let access = requested_access(command)?;
            changes_access = access != held.access;
            *held = Reservation { holder: initiator.clone(), access };
        }
        keys.retain(|name, key| {
            let is_victim = *key == victim_key && *name != initiator;
            if is_victim {
                self.ssc.initiators.notify(name, Code::REGISTRATION_PREEMPTED);
            }
            if is_victim && command.byte(1) & 0x1f == PREEMPT_AND_ABORT {
                self.ssc.initiators.allow_removal_for(name);
            }
            !is_victim
        });
        *generation = generation.wrapping_add(1);
        if changes_access {
            self.notify_other_registrants(Code::RESERVATION_RELEASED);
        }
        Ok(())
    }

    fn notify_other_registrants(&mut self, code: Code) {
        for name in self.ssc.reservations.keys.keys() {
            if name != self.ssc.initiators.current() {
                self.ssc.initiators.notify(name, code);
            }
        }
    }
}

/// Byte 2 has the scope, which must be the whole drive, and the type.
fn requested_access(command: &Command<'_>) -> Outcome<Access> {
    let types = [Access::Holder, Access::Registrants];
    types.into_iter().find(|access| *access as u8 == command.byte(2)).ok_or(INVALID_FIELD)
}

/// An initiator's name as SCSI carries it: in iSCSI's form, or with no protocol if it has no name.
fn transport_identifier(name: &str) -> Vec<u8> {
    const NO_PROTOCOL: u8 = 0x0f;
    const ISCSI_NAME: u8 = 0x05;
    const ISCSI_NAME_AND_SESSION: u8 = 0x45;
    const MIN_NAME_BYTES: usize = 20;
    let padded_bytes = (name.len() + 1).next_multiple_of(4).max(MIN_NAME_BYTES);
    let mut identifier = Vec::new();
    if name.is_empty() {
        identifier.push(NO_PROTOCOL);
    } else {
        identifier.push(if name.contains(",i,0x") { ISCSI_NAME_AND_SESSION } else { ISCSI_NAME });
        identifier.push(0);
        identifier.put_u16(padded_bytes as u16);
        identifier.put_slice(name.as_bytes());
    }
    identifier.resize(4 + padded_bytes, 0);
    identifier
}
