//! The pages of SECURITY PROTOCOL IN and OUT for tape data encryption.

/// The security protocol, in byte 1 of either command.
pub const TAPE_DATA_ENCRYPTION: u8 = 0x20;
/// The code of AES-256-GCM with a tag of 128 bits.
pub const AES_256_GCM: u32 = 0x0001_0014;

/// The codes of the pages. Only [`page::SET`] goes out.
pub mod page {
    pub const SUPPORTED_IN: u16 = 0x0000;
    pub const SUPPORTED_OUT: u16 = 0x0001;
    pub const CAPABILITIES: u16 = 0x0010;
    pub const KEY_FORMATS: u16 = 0x0011;
    pub const MANAGEMENT: u16 = 0x0012;
    pub const STATUS: u16 = 0x0020;
    pub const NEXT_BLOCK: u16 = 0x0021;
    pub const SET: u16 = 0x0010;
}

/// Which hosts a key is for.
pub mod scope {
    /// The host has no key of its own, and uses any that is for all.
    pub const PUBLIC: u8 = 0;
    pub const LOCAL: u8 = 1;
    pub const ALL: u8 = 2;
}

/// The modes of encryption and of decryption.
pub mod mode {
    pub const OFF: u8 = 0;
    /// For decryption this means that a plain record is refused.
    pub const ON: u8 = 2;
    /// For decryption only: both kinds of record are read.
    pub const MIXED: u8 = 3;
}

/// In byte 5 of [`page::SET`].
pub const CLEAR_ON_UNLOAD: u8 = 0x04;

/// Key-associated data (KAD): labels that are recorded with each record, and are not secret.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyData {
    /// The U-KAD, which is usually the key's name.
    pub unauthenticated: Vec<u8>,
    /// The A-KAD, which each record's tag covers.
    pub authenticated: Vec<u8>,
}

impl KeyData {
    pub const MAX_UNAUTHENTICATED_BYTES: usize = 32;
    pub const MAX_AUTHENTICATED_BYTES: usize = 12;

    /// Reads the descriptors that end a page. None if one is cut short. The flag says whether there were
    /// any of other types, such as a nonce.
    pub fn parse(mut descriptors: &[u8]) -> Option<(Self, bool)> {
        let (mut data, mut has_others) = (Self::default(), false);
        while !descriptors.is_empty() {
            let (&[kind, _, high, low], rest) = descriptors.split_first_chunk()?;
            let value;
            (value, descriptors) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
            match kind {
                // Such a length can also take in zeros that follow the page.
                0 | 1 if value.is_empty() => {}
                0 => data.unauthenticated = value.to_vec(),
                1 => data.authenticated = value.to_vec(),
                _ => has_others = true,
            }
        }
        Some((data, has_others))
    }

    /// The descriptors, with `states` as what each says of its authentication.
    pub fn descriptors(&self, states: [u8; 2]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (kind, value) in [&self.unauthenticated, &self.authenticated].into_iter().enumerate() {
            if !value.is_empty() {
                bytes.extend([kind as u8, states[kind]]);
                bytes.extend((value.len() as u16).to_be_bytes());
                bytes.extend(value);
            }
        }
        bytes
    }
}

/// What follows a page's code and length. None if it is another page. A drive may give a length that is
/// more than it sends, as mhvtl does.
pub fn body_of(code: u16, page: &[u8]) -> Option<&[u8]> {
    let (&length, rest) = page.strip_prefix(&code.to_be_bytes())?.split_first_chunk()?;
    Some(&rest[..rest.len().min(u16::from_be_bytes(length).into())])
}

/// Makes a page of these parts. They are copied only once, since one may be a key.
pub fn page_of(code: u16, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    [&[&code.to_be_bytes()[..], &(length as u16).to_be_bytes()], parts].concat().concat()
}
