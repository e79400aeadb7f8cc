//! The drive's own encryption: finding out whether it has any, and setting, checking and clearing its key.

use tracing::info;
use zeroize::Zeroizing;

use super::{Tape, TapeError};
use crate::cipher::Key;
use crate::device::Transfer;
use crate::scsi::security::{
    self, AES_256_GCM, CLEAR_ON_UNLOAD, KeyData, TAPE_DATA_ENCRYPTION, mode, page, scope,
};
use crate::scsi::{self, opcode};

/// How the name of each of our keys starts. Other software's keys are left alone.
const NAME_PREFIX: &[u8] = b"tapefs ";
const MAX_PAGE_BYTES: usize = 1024;

/// What the drive says of its key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct KeyStatus {
    /// Those of encryption and decryption.
    modes: [u8; 2],
    algorithm: u8,
    /// The key instance counter, which changes whenever a key is set or cleared.
    instance: u32,
    name: Vec<u8>,
}

impl KeyStatus {
    fn parse(page: &[u8]) -> Option<Self> {
        let (fixed, descriptors) =
            security::body_of(page::STATUS, page)?.split_first_chunk::<20>()?;
        Some(Self {
            modes: [fixed[1], fixed[2]],
            algorithm: fixed[3],
            instance: scsi::number(&fixed[4..8]) as u32,
            name: KeyData::parse(descriptors)?.0.unauthenticated,
        })
    }
}

/// The index of AES-256-GCM in a capabilities page, if a host may use it with the loaded cartridge.
fn usable_algorithm(page: &[u8]) -> Option<u8> {
    const SET_BY_LIBRARY_ONLY: u8 = 2;
    const SUITS_CARTRIDGE: u8 = 0x80;
    /// Either kind of ability to encrypt or to decrypt, in software or in hardware.
    const ABLE: [u8; 2] = [1, 2];
    let (fixed, mut descriptors) =
        security::body_of(page::CAPABILITIES, page)?.split_first_chunk::<16>()?;
    if fixed[0] & 3 == SET_BY_LIBRARY_ONLY {
        return None;
    }
    loop {
        let (&[index, _, high, low], rest) = descriptors.split_first_chunk()?;
        let body;
        (body, descriptors) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        if body.get(16..20) == Some(&AES_256_GCM.to_be_bytes())
            && body[0] & SUITS_CARTRIDGE != 0
            && ABLE.contains(&(body[0] & 3))
            && ABLE.contains(&(body[0] >> 2 & 3))
        {
            return Some(index);
        }
    }
}

fn command(operation: u8, page: u16, length: usize) -> Vec<u8> {
    let length = (length as u32).to_be_bytes();
    [&[operation, TAPE_DATA_ENCRYPTION][..], &page.to_be_bytes(), &[0, 0], &length, &[0, 0]]
        .concat()
}

fn command_in(page: u16) -> Vec<u8> {
    command(opcode::SECURITY_PROTOCOL_IN, page, MAX_PAGE_BYTES)
}

impl Tape {
    /// Whether the drive can encrypt this cartridge with a key from the host.
    pub fn can_encrypt(&mut self) -> Result<bool, TapeError> {
        Ok(self.algorithm()?.is_some())
    }

    pub(super) fn algorithm(&mut self) -> Result<Option<u8>, TapeError> {
        let command = command_in(page::CAPABILITIES);
        let page = self.fetch_hint("asking about encryption", &command, MAX_PAGE_BYTES)?;
        Ok(page.and_then(|page| usable_algorithm(&page)))
    }

    pub(super) fn key_status(&mut self) -> Result<KeyStatus, TapeError> {
        const ACTION: &str = "checking the drive's key";
        let page = self.fetch(ACTION, &command_in(page::STATUS), 0, MAX_PAGE_BYTES)?;
        KeyStatus::parse(&page).ok_or(TapeError::Protocol { action: ACTION })
    }

    /// Whether the drive says that what comes next is a filemark, or the end of data.
    pub(super) fn is_before_no_record(&mut self) -> Result<bool, TapeError> {
        const NOT_A_RECORD: u8 = 2;
        let command = command_in(page::NEXT_BLOCK);
        let page = self.fetch_hint("asking about the next block", &command, MAX_PAGE_BYTES)?;
        let status =
            page.and_then(|page| security::body_of(page::NEXT_BLOCK, &page)?.get(8).copied());
        Ok(status.is_some_and(|status| status & 0x0f == NOT_A_RECORD))
    }

    /// Has the drive encrypt with `key`, and read only what is encrypted with it, until the cartridge is
    /// unloaded. Returns the status that shows it to have done so.
    pub(super) fn set_key(
        &mut self,
        algorithm: u8,
        key: &Key,
        name: &[u8],
    ) -> Result<KeyStatus, TapeError> {
        let mut name = [NAME_PREFIX, name].concat();
        name.truncate(KeyData::MAX_UNAUTHENTICATED_BYTES);
        let data = KeyData { unauthenticated: name, ..KeyData::default() };
        let fields = [CLEAR_ON_UNLOAD, mode::ON, mode::ON, algorithm];
        self.send_parameters("giving the drive its key", fields, key.bytes(), &data)?;
        let status = self.key_status()?;
        let is_as_set = status.modes == [mode::ON; 2]
            && status.algorithm == algorithm
            && status.name == data.unauthenticated;
        if is_as_set { Ok(status) } else { Err(TapeError::KeyLost) }
    }

    pub(super) fn clear_key(&mut self, algorithm: u8) -> Result<(), TapeError> {
        const ACTION: &str = "clearing the drive's key";
        self.send_parameters(
            ACTION,
            [0, mode::OFF, mode::OFF, algorithm],
            &[],
            &KeyData::default(),
        )?;
        let is_off = self.key_status()?.modes == [mode::OFF; 2];
        if is_off { Ok(()) } else { Err(TapeError::Protocol { action: ACTION }) }
    }

    /// `fields` are bytes 5 to 8 of the page: its flags, the two modes and the algorithm.
    fn send_parameters(
        &mut self,
        action: &'static str,
        fields: [u8; 4],
        key: &[u8],
        data: &KeyData,
    ) -> Result<(), TapeError> {
        let key_bytes = (key.len() as u16).to_be_bytes();
        let parts =
            [&[scope::ALL << 5][..], &fields, &[0; 9], &key_bytes, key, &data.descriptors([0, 0])];
        let page = Zeroizing::new(security::page_of(page::SET, &parts));
        let command = command(opcode::SECURITY_PROTOCOL_OUT, page::SET, page.len());
        self.execute_checked(action, &command, Transfer::Out(&page)).map(drop)
    }

    /// Clears a key that a killed tapefs has left. Under it, a plain volume would be written encrypted.
    pub(super) fn clear_abandoned_key(&mut self) -> Result<(), TapeError> {
        let command = command_in(page::STATUS);
        let page = self.fetch_hint("checking the drive's key", &command, MAX_PAGE_BYTES)?;
        match page.and_then(|page| KeyStatus::parse(&page)) {
            Some(status)
                if status.modes != [mode::OFF; 2] && status.name.starts_with(NAME_PREFIX) =>
            {
                info!("clearing a key that an earlier command left in the drive");
                self.clear_key(status.algorithm)
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_page_may_claim_more_bytes_than_it_has() {
        let page = format!("00200026 21020201 00000003 {} 00000002 6162", "00".repeat(12));
        let page = hex::decode(page.replace(' ', "")).unwrap();
        let expected = KeyStatus { modes: [2, 2], algorithm: 1, instance: 3, name: b"ab".into() };
        assert_eq!(KeyStatus::parse(&page), Some(expected.clone()));
        assert_eq!(KeyStatus::parse(&[&page[..], &[0; 100]].concat()), Some(expected));
        assert_eq!(KeyStatus::parse(&page[..20]), None);
    }
}
