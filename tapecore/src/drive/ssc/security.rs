//! SECURITY PROTOCOL IN and OUT, by which a host sets a key and asks about encryption.

use std::sync::Arc;

use bytes::BufMut;
use tracing::debug;

use super::keys::Parameters;
use crate::cipher::{self, Key};
use crate::drive::read_buffer::SeekResult;
use crate::drive::reading::image_failure;
use crate::drive::{
    Command, Drive, INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST,
};
use crate::recording::frame::FrameKind;
use crate::recording::seal::{DriveKey, Seal};
use crate::scsi::security::{
    self, AES_256_GCM, CLEAR_ON_UNLOAD, KeyData, TAPE_DATA_ENCRYPTION, mode, page, scope,
};
use crate::scsi::{self, Code};

/// The protocol that lists the others.
const INFORMATION: u8 = 0x00;
/// The index of the one algorithm.
const ALGORITHM: u8 = 1;

const PAGES_IN: [u16; 7] = [
    page::SUPPORTED_IN,
    page::SUPPORTED_OUT,
    page::CAPABILITIES,
    page::KEY_FORMATS,
    page::MANAGEMENT,
    page::STATUS,
    page::NEXT_BLOCK,
];

/// What the next block is, as page 0021h says.
#[derive(Clone, Copy)]
enum NextBlock {
    Unknown = 1,
    NotRecord = 2,
    Plain = 3,
    Readable = 5,
    NeedsKey = 6,
}

impl Drive {
    pub(super) fn security_protocol_in(&mut self, command: &mut Command<'_>) -> Outcome {
        let code = command.number(2..4) as u16;
        let counts_in_sectors = command.bit(4, 7);
        let body = match (command.byte(1), code) {
            _ if counts_in_sectors => return Err(INVALID_FIELD),
            (INFORMATION, 0) => {
                let list = [0, 0, 0, 0, 0, 0, 0, 2, INFORMATION, TAPE_DATA_ENCRYPTION];
                return command.respond(&list, 6..10);
            }
            (TAPE_DATA_ENCRYPTION, _) => self.encryption_page(code)?,
            _ => return Err(INVALID_FIELD),
        };
        command.respond(&security::page_of(code, &[&body]), 6..10)
    }

    fn encryption_page(&mut self, code: u16) -> Outcome<Vec<u8>> {
        const PLAIN_KEY: u8 = 0;
        const EVERY_SCOPE: u8 = 0x07;
        Ok(match code {
            page::SUPPORTED_IN => PAGES_IN.map(u16::to_be_bytes).concat(),
            page::SUPPORTED_OUT => page::SET.to_be_bytes().into(),
            page::CAPABILITIES => self.capabilities(),
            page::KEY_FORMATS => vec![PLAIN_KEY],
            page::MANAGEMENT => vec![0, CLEAR_ON_UNLOAD, 0, EVERY_SCOPE, 0, 0, 0, 0, 0, 0, 0, 0],
            page::STATUS => self.encryption_status(),
            page::NEXT_BLOCK => self.next_block_status()?,
            _ => return Err(INVALID_FIELD),
        })
    }

    /// Whether the algorithm may be used with the cartridge that is loaded.
    fn encrypts_cartridge(&self) -> bool {
        self.is_ready() && self.model.encrypts(self.cartridge.geometry.media)
    }

    fn capabilities(&self) -> Vec<u8> {
        const HOSTS_MAY_CONFIGURE: u8 = 1;
        const SUITS_CARTRIDGE: u8 = 0x80;
        /// It authenticates, tells encrypted blocks from plain ones, and works both ways in hardware.
        const ABILITIES: u8 = 0x3a;
        /// The drive makes the nonces, and records the format of the KADs.
        const NONCES_AND_KAD_FORMAT: u8 = 0x18;
        const NO_RAW_READS: u8 = 0x02;
        let mut body = vec![HOSTS_MAY_CONFIGURE];
        body.resize(16, 0);
        let suits = if self.encrypts_cartridge() { SUITS_CARTRIDGE } else { 0 };
        body.extend([ALGORITHM, 0, 0, 20, suits | ABILITIES, NONCES_AND_KAD_FORMAT]);
        for bytes in
            [KeyData::MAX_UNAUTHENTICATED_BYTES, KeyData::MAX_AUTHENTICATED_BYTES, Key::BYTES]
        {
            body.put_u16(bytes as u16);
        }
        body.extend([NO_RAW_READS, 0, 0, 0, 0, 0, 0, 0]);
        body.put_u32(AES_256_GCM);
        body
    }

    fn encryption_status(&self) -> Vec<u8> {
        const HAS_ENCRYPTED_BLOCKS: u8 = 0x08;
        const NO_RAW_READS: u8 = 0x01;
        let (parameters, scope) = self.ssc.keys.of(self.ssc.current_initiator());
        let Parameters { encryption, decryption, key, instance, .. } = parameters;
        let algorithm = key.as_ref().map_or(0, |_| ALGORITHM);
        let mut body = vec![scope << 5 | scope, *encryption, *decryption, algorithm];
        body.put_u32(*instance);
        let has_encrypted = self.is_ready() && self.cartridge.memory.has_encrypted_records;
        body.push(NO_RAW_READS | if has_encrypted { HAS_ENCRYPTED_BLOCKS } else { 0 });
        body.push(key.as_ref().map_or(0, |key| key.data_format));
        body.resize(20, 0);
        body.extend(key.iter().flat_map(|key| key.data.descriptors([0, 0])));
        body
    }

    fn next_block_status(&mut self) -> Outcome<Vec<u8>> {
        /// The U-KAD cannot be authenticated, and the A-KAD has not been.
        const KAD_STATES: [u8; 2] = [1, 2];
        self.require_ready()?;
        let (next, seal) = self.next_block()?;
        let mut body = self.object.to_be_bytes().to_vec();
        body.push(next as u8);
        match seal {
            Some(seal) => {
                body.extend([ALGORITHM, 0, seal.data_format]);
                body.extend(seal.data.descriptors(KAD_STATES));
            }
            None => body.extend([0; 3]),
        }
        Ok(body)
    }

    fn next_block(&mut self) -> Outcome<(NextBlock, Option<Seal>)> {
        let object = self.object;
        if object >= self.cartridge.end(self.partition).tally.objects {
            return Ok((NextBlock::NotRecord, None));
        }
        let SeekResult::Object(data_set, frame) = self.seek(|tally| tally.objects <= object)?
        else {
            return Ok((NextBlock::Unknown, None));
        };
        if !frame.header.is_encrypted {
            let is_filemark = frame.header.kind == FrameKind::Filemark;
            return Ok((if is_filemark { NextBlock::NotRecord } else { NextBlock::Plain }, None));
        }
        let body = self.reader().body(&data_set, frame).map_err(image_failure)?;
        let seal = body.and_then(|body| Seal::of(&body));
        let next = match (&seal, self.ssc.decryption_key()) {
            (None, _) => NextBlock::Unknown,
            (Some(seal), Some(key)) if seal.is_of(&key) => NextBlock::Readable,
            _ => NextBlock::NeedsKey,
        };
        Ok((next, seal))
    }

    pub(super) fn security_protocol_out(&mut self, command: &mut Command<'_>) -> Outcome {
        let is_set_page =
            command.byte(1) == TAPE_DATA_ENCRYPTION && command.number(2..4) == page::SET.into();
        if !is_set_page || command.bit(4, 7) {
            return Err(INVALID_FIELD);
        }
        cipher::forbid_core_dumps();
        let page = command.receive(6..10)?;
        if page.len() < 4 || page.len() < 4 + scsi::number(&page[2..4]) as usize {
            return Err(SHORT_PARAMETER_LIST);
        }
        let body = security::body_of(page::SET, page).ok_or(INVALID_PARAMETER)?;
        let (scope, parameters) = parse_parameters(body).ok_or(INVALID_PARAMETER)?;
        let needs_tape = parameters.clears_on_unload && !self.is_ready();
        let misfits =
            parameters.encryption == mode::ON && self.is_ready() && !self.encrypts_cartridge();
        if needs_tape || misfits {
            return Err(INVALID_PARAMETER);
        }
        debug!(scope, parameters.encryption, parameters.decryption, "setting the encryption");
        let initiator = self.ssc.current_initiator().to_owned();
        self.ssc.keys.set(&initiator, scope, parameters);
        self.read_buffer.set_key(None);
        if scope == scope::ALL {
            self.ssc.initiators.notify_others(Code::ENCRYPTION_CHANGED);
        }
        Ok(())
    }
}

/// The scope and the parameters in the body of a Set Data Encryption page. None if it is not valid, or
/// asks for what the drive lacks.
fn parse_parameters(body: &[u8]) -> Option<(u8, Parameters)> {
    const LOCK: u8 = 0x01;
    /// A supplemental key, and clearing the key with a reservation.
    const UNSUPPORTED_FLAGS: u8 = 0x0b;
    const ALLOW_RAW_READS: u8 = 2;
    let (fixed, rest) = body.split_first_chunk::<16>()?;
    let &[scope_and_lock, flags, encryption, decryption, algorithm, key_format, data_format, ..] =
        fixed;
    let scope = scope_and_lock >> 5;
    if scope > scope::ALL || scope_and_lock & LOCK != 0 {
        return None;
    }
    if scope == scope::PUBLIC || [encryption, decryption] == [mode::OFF; 2] {
        return Some((scope, Parameters::default()));
    }
    let (key, descriptors) = rest.split_at_checked(scsi::number(&fixed[14..]) as usize)?;
    let (data, has_others) = KeyData::parse(descriptors)?;
    let is_valid = [mode::OFF, mode::ON].contains(&encryption)
        && [mode::OFF, mode::ON, mode::MIXED].contains(&decryption)
        && (algorithm, key_format) == (ALGORITHM, 0)
        && flags & UNSUPPORTED_FLAGS == 0
        && flags >> 4 & 3 != ALLOW_RAW_READS
        && data_format <= 2
        && !has_others
        && data.unauthenticated.len() <= KeyData::MAX_UNAUTHENTICATED_BYTES
        && data.authenticated.len() <= KeyData::MAX_AUTHENTICATED_BYTES;
    let key = Key::from_slice(key).filter(|_| is_valid)?;
    let key = Some(Arc::new(DriveKey::new(key, data, data_format)));
    let clears_on_unload = flags & CLEAR_ON_UNLOAD != 0;
    Some((scope, Parameters { encryption, decryption, key, clears_on_unload, instance: 0 }))
}
